"""A matrix with a time for each row, binned as a log is."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._data.axis import as_dates, starts_of
from gpdpfa._data.conversion import as_dataset, check_counts, place_of
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.frames import as_pandas
from gpdpfa._data.labels import are_years, is_default
from gpdpfa._data.rows import Rows
from gpdpfa._reading.assembly import assemble_rows
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options, checked
from gpdpfa._reading.time.times import TimeReader, Times
from gpdpfa._types import Array


def dates_in_index(X: Any) -> pd.Index | None:
    """Those of a frame or a series."""
    X = as_pandas(X, index_dates=True)
    if not isinstance(X, pd.DataFrame | pd.Series):
        return None
    dates = as_dates(X.index)
    if dates is None:
        return X.index if are_years(X.index) else None
    return X.index if isinstance(X.index, pd.PeriodIndex) else dates


def repeated_dates(X: Any) -> pd.Index | None:
    dates = dates_in_index(X)
    return None if dates is None or dates.hasnans or dates.is_unique else dates


def read_times(times: Any, n_rows: int, options: Options, log: Log) -> Times:
    """`times` has a value for each row of a matrix."""
    times = as_pandas(times)
    if np.ndim(times) != 1:
        raise ValueError(f"times must be a list with a time for each row of X, not {times!r:.60}")
    if len(times) != n_rows:
        raise ValueError(
            f"times needs a time for each of the {n_rows:,} rows of X, not {len(times):,}"
        )
    reader = TimeReader(options, log, "times: row")
    reader.add(pd.Series(times).reset_index(drop=True))
    return reader.finish()


def binned(X: Any, times: Any, every: Any, *, is_index: bool) -> tuple[Dataset, Array]:
    """And the rows of X that it has: all, unless `every` is a `Sequel`. With `is_index`, the times
    are those of X's own index."""
    log = Log()
    options = checked({"every": every}, gaps="missing")
    found = as_matrix_of_rows(X)
    numbers = pd.RangeIndex(len(found.steps))
    parsed = read_times(times, len(numbers), options, log)
    keeps_beat = is_index and _keep_a_beat(parsed)
    result = with_times(replace(found, steps=numbers), parsed, options, log, keeps_beat=keeps_beat)
    assert result.rows is not None
    kept = result.rows.labels.to_numpy()
    has_labels = not (is_index or is_default(found.steps))
    labels = found.steps[kept] if has_labels else numbers[: len(kept)]
    return replace(result, rows=replace(result.rows, labels=labels)), kept


def as_matrix_of_rows(X: Any) -> Dataset:
    """Checked, with the rows in place of steps."""
    found = as_dataset(X)
    if found.rows is not None:
        raise ValueError("X has rows with times of their own, so pass no others")
    check_counts(found, binary=False)
    blanks = np.flatnonzero(np.isnan(found.X.data))
    if len(blanks) or found.missing is not None:
        place = f" at {place_of(found, blanks[0])}" if len(blanks) else ""
        raise ValueError(
            f"X has a missing cell{place}, and missing cells cannot be combined with rows that "
            "have times: leave such rows out"
        )
    return found


def with_times(
    found: Dataset, times: Times, options: Options, log: Log, *, keeps_beat: bool = False
) -> Dataset:
    """`found` has the rows in place of steps."""
    rows = Rows(found.X, np.zeros(0, int), found.steps).with_cells(found.X)
    result = assemble_rows(rows, times, found.features, options, log, is_log=not keeps_beat)
    return log.attached_to(result)


def nearest_steps(times: Any, n_rows: int, steps: pd.Index) -> Array:
    """For each time, the step that it lies in, or else the first or the last."""
    parsed = read_times(times, n_rows, {}, Log())
    if parsed.are_dates != (as_dates(steps) is not None):
        raise ValueError(
            f"{parsed.describe(0)}, which is not a time like those of the fitted steps"
        )
    return np.maximum(np.searchsorted(starts_of(steps), parsed.values, side="right") - 1, 0)


def _keep_a_beat(times: Times) -> bool:
    """As the hours of a table do, which are then its steps."""
    gaps = np.diff(np.unique(times.values))
    return bool(len(gaps) and gaps.min() >= 60 and np.mean(gaps == gaps.min()) > 0.5)
