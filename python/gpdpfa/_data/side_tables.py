"""Lines up the tables beside X: by label where both have labels, and otherwise by position."""

from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._data.axis import as_dates
from gpdpfa._data.frames import as_pandas
from gpdpfa._data.labels import as_text, is_default
from gpdpfa._types import Array


def lined_up(table: Any, name: str, steps: pd.Index, features: pd.Index | None = None) -> Any:
    table = as_pandas(table, index_dates=True)
    if not isinstance(table, pd.Series | pd.DataFrame):
        return table
    if (rows := _places(table.index, steps, name, "row", "steps")) is not None:
        table = table.iloc[rows]
    if features is not None and table.ndim == 2:
        columns = _places(table.columns, features, name, "column", "features")
        table = table if columns is None else table.iloc[:, columns]
    return table


def _places(own: pd.Index, wanted: pd.Index, name: str, part: str, axis: str) -> Array | None:
    if is_default(own) or own.equals(wanted):
        return None
    dates, wanted_dates = as_dates(own), as_dates(wanted)
    if is_dated := dates is not None and wanted_dates is not None:
        assert dates is not None and wanted_dates is not None
        keys = [
            x if dates.tz and wanted_dates.tz else x.tz_localize(None)
            for x in (dates, wanted_dates)
        ]
    else:  # As text, since a reader's labels are text where a table's may be numbers.
        keys = [pd.Index(map(as_text, x)) for x in (own, wanted)]
    places = keys[0].get_indexer(keys[1]) if keys[0].is_unique else np.full(len(wanted), -1)
    if (places >= 0).all():
        return np.asarray(places)
    if is_default(wanted) or keys[0].equals(keys[1]):
        return None
    if keys[0].is_unique and (is_dated or (places >= 0).any()):
        raise ValueError(
            f"{name} need{'s' * (name[-1] != 's')} a {part} for each of the {len(wanted)} {axis}, "
            f"but there is none for {as_text(wanted[np.argmax(places < 0)])}; to pair them by "
            "position, drop the labels"
        )
    warn(f"the {part} labels of {name} are not those of the {axis}, so they are paired by position")
    return None
