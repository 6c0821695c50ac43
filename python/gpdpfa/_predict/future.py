"""What is known of the steps to be forecast."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gpdpfa._checks import whole
from gpdpfa._data.axis import Axis, following
from gpdpfa._data.covariates import Covariate, continued, from_table, numeric_names, season
from gpdpfa._data.observations import Data
from gpdpfa._data.spacing import DAY
from gpdpfa._data.validation import check_exposure
from gpdpfa._types import Array

FEWEST_CYCLES = 3


@dataclass(frozen=True)
class Future:
    steps: pd.Index
    exposure: Array
    covariates: tuple[Covariate, ...]
    leads: Array  # Steps since the last observed one

    @classmethod
    def after(cls, data: Data, horizon: int, exposure: Any, covariates: Any) -> Self:
        steps = following(data.step_labels, whole("horizon", horizon, 1, 1_000_000))
        ahead = check_exposure(last_exposure(data) if exposure is None else exposure, steps)
        if exposure is None:
            ahead = ahead * _is_open(data, steps)
        given = (
            []
            if covariates is None
            else from_table(covariates, steps, numeric_names(data.covariates))
        )
        return cls(
            steps,
            ahead,
            continued(data.covariates, data.step_labels, steps, given),
            _leads(data, horizon),
        )

    @classmethod
    def of_batch(cls, data: Data, more: Data) -> Self:
        exposure = more.given_exposure * more.step_coverage
        return cls(more.step_labels, exposure, more.covariates, _leads(data, more.n_steps))


def _is_open(data: Data, steps: pd.Index) -> Array:
    """False at a time of the day or the week that has come several times, and never had a
    record."""
    is_open = np.ones(len(steps), bool)
    labels = data.step_labels[-data.lengths[-1] :]
    observed = data.observed[-len(labels) :]
    axis = Axis(labels)
    for period in axis.calendar_periods() if observed.any() and not observed.all() else ():
        if FEWEST_CYCLES * period <= len(labels) and period * (axis.width or 0) <= 7 * DAY:
            fitted = season(period, labels, data.lengths[-1:])
            records = np.bincount(fitted.codes, observed, period)
            # Among many random gaps, a phase can lack records by chance.
            if np.median(records[records > 0]) >= FEWEST_CYCLES - 1:
                is_open &= records[continued([fitted], labels, steps, [])[0].codes] > 0
    return is_open


def last_exposure(data: Data) -> float:
    return float(data.given_exposure[data.given_exposure > 0][-1:].sum() or 1)


def _leads(data: Data, horizon: int) -> Array:
    return np.asarray(data.n_steps - data.last_observed_steps().max(initial=0) + np.arange(horizon))
