"""Lines up the tables beside X: by label where both have labels, and otherwise by position."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._data.axis import Axis, as_dates
from gpdpfa._data.frames import as_pandas
from gpdpfa._data.labels import are_years, as_text, is_default, respelled
from gpdpfa._data.spacing import DAY
from gpdpfa._types import Array


def lined_up(
    table: Any,
    name: str,
    steps: pd.Index,
    features: pd.Index | None = None,
    *,
    values: Collection[str] = (),
) -> Any:
    """`values` names columns that are not to be taken for the table's times."""
    table = as_pandas(table, index_dates=True)
    if not isinstance(table, pd.Series | pd.DataFrame):
        return table
    if table.ndim == 2 and table.shape[1] > 1 and as_dates(table.index) is None:
        table = _indexed_by_time(table, steps, values)
    if features is not None and table.shape[1:] == (1,) and len(features) > 1:
        table = table.iloc[:, 0]
    if (rows := places_of(table.index, steps, name, "steps")) is not None:
        table = table.iloc[rows]
    if features is not None and table.ndim == 2:
        columns = places_of(table.columns, features, name, "features")
        table = table if columns is None else table.iloc[:, columns]
    return table


def _indexed_by_time(table: pd.DataFrame, steps: pd.Index, values: Collection[str]) -> pd.DataFrame:
    for place, (name, column) in enumerate(table.items()):
        if str(name) not in values and _are_times_of(times := pd.Index(column), steps):
            return table.iloc[:, np.arange(table.shape[1]) != place].set_axis(times)
    return table


def _are_times_of(column: pd.Index, steps: pd.Index) -> bool:
    if column.dtype.kind in "iu":
        is_named = str(column.name).casefold() in {"year", str(steps.name).casefold()}
        is_numbered = steps.dtype.kind in "iu" and not is_default(steps)
        return is_named and is_numbered and column.is_unique
    if as_dates(column) is None or not column.is_unique:
        return False
    # Beside finer steps, the name of a month is a label.
    is_month = isinstance(column[0], str) and len(column[0]) < len("2024-01-31")
    return not is_month or (Axis(steps).width or 0) > 7 * DAY


def places_of(own: pd.Index, wanted: pd.Index, name: str, axis: str) -> Array | None:
    """Where a table has each wanted label; None if it goes by position."""
    part = "row" if axis == "steps" else "column"
    # A slice of a table without labels has none, unless the wanted ones are numbers too.
    is_slice = isinstance(own, pd.RangeIndex) and own.step == 1 and not are_years(own)
    if is_default(own) or own.equals(wanted) or (is_slice and wanted.dtype.kind not in "iu"):
        return None
    dates = as_dates(own)
    wanted_dates = as_dates(wanted)
    if dates is not None and wanted_dates is not None:
        keys = [
            x if dates.tz and wanted_dates.tz else x.tz_localize(None)
            for x in (dates, wanted_dates)
        ]
    else:  # As text, since a reader's labels are text where a table's may be numbers.
        keys = [pd.Index(map(as_text, x)) for x in (respelled(own, wanted), wanted)]
    places = keys[0].get_indexer(keys[1]) if keys[0].is_unique else np.full(len(wanted), -1)
    if (places >= 0).all():
        return np.asarray(places)
    if is_default(wanted) or keys[0].equals(keys[1]):
        return None
    fault = (
        f"there is none for {as_text(wanted[np.argmax(places < 0)])}"
        if keys[0].is_unique
        else f"there are several for {as_text(own[np.argmax(keys[0].duplicated())])}"
    )
    raise ValueError(
        f"{name} need{'s' * (name[-1] != 's')} a {part} for each of the {len(wanted)} {axis}, but "
        f"{fault}; to pair them by position, drop the labels"
    )
