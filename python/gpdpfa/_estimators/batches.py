"""Rows that come after a fit, read as the fitted ones were."""

from typing import Any

from gpdpfa._checks import warn
from gpdpfa._data import alignment
from gpdpfa._data.conversion import series_as_matrix
from gpdpfa._data.covariates import numeric_names
from gpdpfa._data.observations import Data
from gpdpfa._data.validation import prepare
from gpdpfa._predict.future import last_exposure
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
    names = numeric_names(fit.data.covariates)
    return prepare(as_matrix(X, fit.prior), binary=fit.prior.binary, numeric=names, **given)


def as_next_steps(fit: Fit, X: Any, **given: Any) -> tuple[Data, Array]:
    """A batch that is only looked at, and the step that each of its rows became."""
    more, steps = alignment.as_next_steps(fit.data, as_batch(fit, X, **given), fill=True)
    return with_fitted_features(fit, more), steps


def with_fitted_features(fit: Fit, more: Data) -> Data:
    _, more = alignment.with_shared_features(fit.data, more, grow=False, tensor=fit.prior.tensor)
    return more


def warn_of_omitted(fit: Fit, exposure: Any) -> None:
    if exposure is None and (fit.data.given_exposure != 1).any():
        warn(
            "the model was fitted with an exposure, and this call has none, so it is taken as 1 "
            f"(the last fitted step has {last_exposure(fit.data):g}); pass exposure="
        )
