"""The arguments of a call whose X may have a time for each row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._data.conversion import series_as_matrix
from gpdpfa._data.covariates import as_table
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.frames import as_pandas
from gpdpfa._data.labels import as_text
from gpdpfa._data.observations import Data
from gpdpfa._reading import dated_rows
from gpdpfa._reading.time.sequel import Sequel
from gpdpfa._types import Array


def on_steps(
    X: Any, times: Any, every: Any, beside: Mapping[str, Any], *, dates_are_times: bool = False
) -> tuple[Any, dict[str, Any]]:
    """X with its rows binned, if they have times, and the tables beside it by step.

    Dates in X's index are such times if they repeat, if `every` is given, or if `dates_are_times`.
    """
    is_index = times is None
    if is_index and beside.get("lengths") is None:
        are_times = dates_are_times or not isinstance(every, Sequel | None)
        times = dated_rows.dates_in_index(X) if are_times else dated_rows.repeated_dates(X)
    if times is None:
        if not isinstance(every, Sequel | None):
            raise ValueError("every bins the rows by their times, so it needs times=")
        return X, dict(beside)
    if beside.get("lengths") is not None:
        raise ValueError("lengths cannot be combined with times: the rows make one sequence")
    X = series_as_matrix(X)
    found, kept = dated_rows.binned(X, times, every, is_index=is_index)
    return found, {name: _by_step(name, table, X, found, kept) for name, table in beside.items()}


def sequel_to(fitted: Data, *, skips_fitted_times: bool) -> Sequel:
    """As `every`, it makes the bins go on from the fitted ones."""
    last_time = fitted.reading.last_time if skips_fitted_times else None
    return Sequel(fitted.step_labels, fitted.unit, last_time, fitted.reading.records_per_step, None)


def _by_step(name: str, table: Any, X: Any, found: Dataset, kept: Array) -> Any:
    """A table with a value for each row gets one for each step. Any other stays as it is."""
    assert found.rows is not None
    if table is None or (name != "covariates" and np.ndim(table) != 1):
        return table
    frame = as_table(table) if name == "covariates" else pd.Series(as_pandas(table)).to_frame()
    if len(frame) != X.shape[0] or _is_labelled_by_step(frame, X):
        return table
    frame = frame.iloc[kept]
    steps = found.rows.steps
    firsts = _first_rows(steps, len(found.steps))
    if name == "exposure":
        return np.bincount(steps, frame.iloc[:, 0].to_numpy(float))[steps[firsts]]
    for label, column in frame.items():
        codes = pd.factorize(column)[0]
        if (differs := codes != codes[firsts[steps]]).any():
            row = int(np.argmax(differs))
            what = f"the covariate {label!r}" if name == "covariates" else name
            raise ValueError(
                f"{what} belongs to steps, but rows {kept[firsts[steps[row]]]} and {kept[row]} of "
                f"X differ in it, and both lie in {as_text(found.steps[steps[row]])}"
            )
    by_step = frame.iloc[firsts].reset_index(drop=True)
    return by_step if name == "covariates" else by_step.iloc[:, 0].to_numpy()


def _is_labelled_by_step(table: pd.DataFrame, X: Any) -> bool:
    """It may have as many rows as X by chance."""
    is_like_x = isinstance(X, pd.DataFrame) and table.index.equals(X.index)
    return not is_like_x and dated_rows.dates_in_index(table) is not None and table.index.is_unique


def _first_rows(steps: Array, n_steps: int) -> Array:
    """Of each step, or where it has none, of the last one before it that has."""
    used, firsts = np.unique(steps, return_index=True)
    return np.asarray(firsts[np.searchsorted(used, np.arange(n_steps), side="right") - 1])
