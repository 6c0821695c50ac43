"""Tables of Polars, Arrow and their kin, as pandas."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa


def as_pandas(table: Any, *, index_dates: bool = False) -> Any:
    """Anything else comes back as it is.

    With `index_dates`, a lone column of dates is the index.
    """
    if isinstance(table, pd.DataFrame | pd.Series):
        return _with_numpy_dates(table)
    if type(table).__module__.partition(".")[0] in {
        "pandas",
        "numpy",
        "scipy",
        "builtins",
        "gpdpfa",
        "pathlib",
    }:
        return table
    if type(table).__module__.startswith("pyarrow") and getattr(
        getattr(table, "schema", None), "pandas_metadata", None
    ):  # Its index is stored.
        register_pandas_types()
        table = table.to_pandas(integer_object_nulls=True)
        dates = table.select_dtypes(["datetime", "datetimetz"]).columns
        return table.set_index(dates[0]) if index_dates and len(dates) == 1 else table
    found = nw.from_native(table, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.Series):
        return _column(found)
    if not isinstance(found, nw.DataFrame):
        return table
    frame = pd.DataFrame({name: _column(found[name]) for name in found.columns})
    dates = [name for name, kind in found.schema.items() if kind in (nw.Date, nw.Datetime)]
    if index_dates and len(dates) == 1:
        return frame.set_index(pd.DatetimeIndex(frame.pop(dates[0])))
    return frame


def _with_numpy_dates(table: Any) -> Any:
    """pandas can hold dates in Arrow's types too, which lack most of its calendar."""
    if _are_arrow_dates(table.index.dtype):
        table = table.set_axis(_as_numpy_dates(table.index))
    if isinstance(table, pd.Series):
        if not _are_arrow_dates(table.dtype):
            return table
        return pd.Series(_as_numpy_dates(table), table.index, name=table.name)
    if any(map(_are_arrow_dates, set(table.dtypes))):
        table = table.copy(deep=False)
        for place in np.flatnonzero(table.dtypes.map(_are_arrow_dates)):
            table.isetitem(place, _as_numpy_dates(table.iloc[:, place]))
    return table


def _are_arrow_dates(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and dtype.kind == "M"


def _as_numpy_dates(values: Any) -> pd.DatetimeIndex:
    arrow = pa.array(values.array)
    return pd.DatetimeIndex(arrow.to_pandas(date_as_object=False), name=values.name)


def register_pandas_types() -> None:
    """Arrow reads periods as plain numbers until pandas has converted one."""
    pa.array(pd.period_range("2000", periods=1, freq="Y"))


def _column(series: nw.Series[Any]) -> pd.Series:
    # As NumPy arrays, a dictionary's nulls turn into labels, and nested columns gain an axis.
    if series.dtype in (nw.Categorical, nw.Enum, nw.Unknown) or series.dtype.is_nested():
        return pd.Series(series.to_list(), name=series.name, dtype=object)
    if series.dtype.is_integer() and series.null_count():  # Floats would round large identifiers.
        return pd.Series(series.to_list(), dtype=str(series.dtype), name=series.name)
    if zone := getattr(series.dtype, "time_zone", None):
        instants = pd.to_datetime(series.dt.timestamp("us").to_numpy(), unit="us", utc=True)
        return pd.Series(instants.tz_convert(zone), name=series.name)
    return pd.Series(series.to_numpy(), name=series.name)
