"""Rows that come after a fit, read as the fitted ones were."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpdpfa._data import alignment
from gpdpfa._data.conversion import series_as_matrix
from gpdpfa._data.covariates import numeric_names
from gpdpfa._data.labels import as_text
from gpdpfa._data.observations import Data
from gpdpfa._data.validation import prepare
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
    return as_wider_batch(fit, as_matrix(X, fit.prior), **given)


def as_wider_batch(fit: Fit, X: Any, *, exposure: Any = None, **given: Any) -> Data:
    """It may have several features even after the fit of one series."""
    more = prepare(
        X,
        binary=is_binary_by_request(fit),
        numeric=numeric_names(fit.data.covariates),
        exposure=_fitted_exposure(fit.data) if exposure is None else exposure,
        **given,
    )
    if fit.prior.binary and more.counts.data.max(initial=0) > 1:
        step, feature = divmod(int(more.counts.argmax()), more.n_features)
        raise ValueError(
            f"X has {more.counts.max()} at {as_text(more.step_labels[step])}, in "
            f"{as_text(more.feature_labels[feature])!r}, but the fit saw only 0 and 1 and so is "
            "binary: pass X > 0 (fit with --binary), or for counts fit again with "
            "likelihood='poisson' (--likelihood poisson)"
        )
    return more


def is_binary_by_request(fit: Fit) -> bool:
    return fit.prior.binary and not fit.settings["likelihood"].is_chosen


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
