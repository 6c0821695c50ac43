"""CSV that a spreadsheet opens without running anything."""

import codecs
import io

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from gpdpfa._data.labels import as_text


def _inert(label: object) -> str:
    text = as_text(label).encode("utf-8", "replace").decode()
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def _column(values: pd.Series) -> pa.Array:
    if values.dtype.kind in "iuf":
        return pa.array(values)
    codes, distinct = pd.factorize(values)  # A missing label has the code -1.
    return pa.array([*map(_inert, distinct), ""]).take(codes % (len(distinct) + 1))


def to_csv(table: pd.DataFrame) -> bytes:
    file = io.BytesIO()
    csv.write_csv(pa.table({name: _column(values) for name, values in table.items()}), file)
    content = file.getvalue()
    # Excel takes UTF-8 for a Windows code page unless it is marked.
    return content if content.isascii() else codecs.BOM_UTF8 + content
