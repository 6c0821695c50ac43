"""What is known of the steps to be forecast."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gpdpfa._checks import whole
from gpdpfa._data.axis import following
from gpdpfa._data.covariates import Covariate, continued, from_table
from gpdpfa._data.observations import Data
from gpdpfa._data.validation import check_exposure
from gpdpfa._types import Array


@dataclass(frozen=True)
class Future:
    steps: pd.Index
    exposure: Array
    covariates: tuple[Covariate, ...]
    leads: Array  # Steps since the last observed one

    @classmethod
    def after(cls, data: Data, horizon: int, exposure: Any, covariates: Any) -> Self:
        steps = following(data.step_labels, whole("horizon", horizon, 1, 1_000_000))
        ahead = check_exposure(last_exposure(data) if exposure is None else exposure, horizon)
        given = [] if covariates is None else from_table(covariates, steps)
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


def last_exposure(data: Data) -> float:
    return float(data.given_exposure[data.given_exposure > 0][-1:].sum() or 1)


def recent_steps(data: Data) -> Array:
    """The observed ones of the last sequence."""
    steps = np.flatnonzero(data.observed)
    return steps[steps >= data.n_steps - data.lengths[-1]]


def _leads(data: Data, horizon: int) -> Array:
    return np.asarray(data.n_steps - recent_steps(data).max(initial=0) + np.arange(horizon))
