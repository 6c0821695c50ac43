"""Rows that come after a fit, read as the fitted ones were."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._data import alignment
from gpdpfa._data.axis import as_dates
from gpdpfa._data.conversion import as_dataset, series_as_matrix
from gpdpfa._data.covariates import numeric_names
from gpdpfa._data.dataset import Dataset, counted
from gpdpfa._data.labels import as_text
from gpdpfa._data.observations import Data
from gpdpfa._data.rows import Rows
from gpdpfa._data.validation import prepare
from gpdpfa._estimators.row_input import on_steps, sequel_to
from gpdpfa._posterior.rows import NO_STEP
from gpdpfa._reading.dated_rows import dates_in_index, nearest_steps
from gpdpfa._reading.time.sequel import NothingNewError
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.settings import Prior
from gpdpfa._types import Array


def as_matrix(X: Any, prior: Prior) -> Any:
    if not prior.is_series:
        return X
    X = series_as_matrix(X)
    if X.shape[1:] != (1,):
        raise ValueError(f"GPAR fits one series, but X has shape {X.shape}; use Model")
    return X


def as_batch(fit: Fit, X: Any, **given: Any) -> Data:
    """One that is only looked at."""
    every = sequel_to(fit.data, skips_fitted_times=False)
    try:
        X, given = on_steps(as_matrix(X, fit.prior), None, every, given)
    except NothingNewError:
        raise ValueError("all the rows of X lie before the fitted steps") from None
    return as_separate_steps(fit, X, **given)


def as_separate_steps(fit: Fit, X: Any, **given: Any) -> Data:
    """Each row of X is one, whatever its date."""
    more = _prepared(fit, X, binary=fit.prior.binary and is_binary_by_request(fit), **given)
    if fit.prior.binary:
        _require_ones(more.counts, more.step_labels, more.feature_labels)
    return more


def as_batch_to_learn(fit: Fit, X: Any, **given: Any) -> Data:
    """It may have several features even after the fit of one series."""
    more = _prepared(fit, X, binary=is_binary_by_request(fit), **given)
    if fit.prior.binary:
        _require_ones(more.counts, more.step_labels, more.feature_labels)
    elif fit.prior.takes_ones:
        rows = more.as_rows()
        _require_ones(rows.X, rows.labels, more.feature_labels, "row ")
    return replace(more, is_log=more.is_log or fit.prior.rows)


def with_later_rows(fit: Fit, X: Any, times: Any, **given: Any) -> Data | None:
    """The fitted data and what X adds to them, or None if that is nothing."""
    fitted = fit.data
    every = sequel_to(fitted, skips_fitted_times=True)
    X = as_matrix(X, fit.prior)
    try:
        dated, given = on_steps(X, times, every, given, dates_are_times=fit.prior.rows)
    except NothingNewError:
        _warn_of_old_rows(fitted, np.shape(X)[0])
        return None
    more = as_batch_to_learn(fit, dated, **given)
    if dated is not X and fitted.reading.last_time is not None:
        if more.reading.old_rows:
            _warn_of_old_rows(fitted, more.reading.old_rows)
        if more.step_labels[0] == fitted.step_labels[-1]:
            return joined(fit, alignment.with_covariates(fitted, more, learns=True), rejoins=True)
    new = alignment.without_fitted_steps(fitted, more)
    return (
        None if new is None else joined(fit, alignment.as_next_steps(fitted, new, learns=True)[0])
    )


def _warn_of_old_rows(fitted: Data, n_rows: int) -> None:
    warn(
        f"X overlaps the fitted steps, which end at {as_text(fitted.step_labels[-1])}: "
        f"{counted(n_rows, 'row')} no later than the last one fitted, and left out"
    )


def as_new_rows(fit: Fit, X: Any, times: Any) -> Rows:
    """With the fitted features, and each with the fitted step that is nearest to its time."""
    if isinstance(X, pd.Series):
        X = X.to_frame().T
    if isinstance(X, Dataset) and X.rows is not None:
        own = X.steps[X.rows.steps] if times is None else times
        X, times = Dataset(X.rows.X, X.rows.labels, X.features), own
    elif times is None and as_dates(fit.data.step_labels) is not None:
        times = dates_in_index(X)
    found = as_dataset(X)
    # Each row stands in for a step, and a feature that the rows lack is zero in them.
    rows = _prepared(fit, replace(found, is_log=True), binary=False, exposure=1)
    if rows.gaps.nnz or not rows.observed.all():
        raise ValueError("missing cells cannot be combined with rows: leave such rows out of X")
    cells = with_fitted_features(fit, rows).counts[:, : fit.data.n_features].tocsr()
    if fit.prior.takes_ones:
        _require_ones(cells, found.steps, fit.data.feature_labels, "row ")
    steps = np.full(rows.n_steps, NO_STEP)
    if times is not None:
        steps = nearest_steps(times, rows.n_steps, fit.data.step_labels)
    return Rows(cells, steps, found.steps)


def _prepared(fit: Fit, X: Any, *, binary: bool, exposure: Any = None, **given: Any) -> Data:
    return prepare(
        X,
        binary=binary,
        numeric=numeric_names(fit.data.covariates),
        exposure=_fitted_exposure(fit.data) if exposure is None else exposure,
        **given,
    )


def _require_ones(cells: Any, rows: pd.Index, features: pd.Index, kind: str = "") -> None:
    if cells.data.max(initial=0) > 1:
        row, feature = divmod(int(cells.argmax()), cells.shape[1])
        raise ValueError(
            f"X has {cells.max()} at {kind}{as_text(rows[row])}, in "
            f"{as_text(features[feature])!r}, but the fit saw only 0 and 1 and so is "
            "binary: pass X > 0 (fit with --binary), or for counts fit again with "
            "likelihood='poisson' (--likelihood poisson)"
        )


def is_binary_by_request(fit: Fit) -> bool:
    return fit.prior.takes_ones and not fit.settings["likelihood"].is_chosen


def as_next_steps(fit: Fit, X: Any, **given: Any) -> tuple[Data, Array]:
    """A batch that is only looked at, and the step that each of its rows became."""
    more, steps = alignment.as_next_steps(fit.data, as_batch(fit, X, **given))
    return with_fitted_features(fit, more), steps


def with_fitted_features(fit: Fit, more: Data) -> Data:
    _, more = alignment.with_shared_features(fit.data, more, grow=False, tensor=fit.prior.tensor)
    return more


def joined(fit: Fit, more: Data, *, rejoins: bool = False, places: Array | None = None) -> Data:
    """The fitted data, and then the batch.

    With `rejoins`, the first new step is the rest of the last fitted one. With `places`, each step
    goes there, in place of any fitted one.
    """
    fitted, more = alignment.with_shared_features(
        fit.data, more, grow=True, tensor=fit.prior.tensor
    )
    data = fitted.followed_by(more)
    data = data.with_step_rejoined(fitted.n_steps, fit.prior.binary) if rejoins else data
    if places is not None:
        rows = np.arange(max(fitted.n_steps, places.max() + 1))
        rows[places] = fitted.n_steps + np.arange(len(places))
        data = data.take_steps(rows)
    if data.reading.skips_are_zeros and data.is_log and data.n_steps > fitted.n_steps > 1:
        # What a partial last bin lacked has now passed without a record.
        is_closed = np.arange(data.n_steps) == fitted.n_steps - 1
        data = replace(data, coverage=np.where(is_closed & data.observed, 1, data.coverage))
    if data.reading.last_time is not None:
        reading = replace(data.reading, last_time=alignment.last_time(data, more))
        data = replace(data, reading=reading)
    return data


def refuse_placeholders(fitted: Data, more: Data) -> None:
    """For a batch that came without a mask. Cross-validation gives the mask to `fit` alone."""
    n_known = np.bincount(np.append(more.counts.indices, more.gaps.indices), minlength=more.n_steps)
    fewest = {None: 0, "steps": 1, "cells": more.n_features}[fitted.masked_zeros]
    if (n_known[more.observed] < fewest).any():
        raise ValueError(
            f"the fit had its missing {fitted.masked_zeros} as zeros under a mask, and X has such "
            "zeros but no mask: put NaN in X, or pass missing=, which is False if all were "
            "observed, and in cross-validation takes metadata routing"
        )


def _fitted_exposure(fitted: Data) -> float:
    low = fitted.given_exposure.min()
    high = fitted.given_exposure.max()
    if low < high:
        raise ValueError(
            f"the model was fitted with an exposure from {low:g} to {high:g}, so new steps need "
            "theirs: pass exposure="
        )
    return float(high)
