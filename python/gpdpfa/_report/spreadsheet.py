"""CSV that a spreadsheet opens without running anything."""

import csv

import pandas as pd

from gpdpfa._data.labels import as_text


def _inert(label: object) -> str:
    text = as_text(label)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def to_csv(table: pd.DataFrame) -> bytes:
    safe = table.copy()
    for name, column in table.items():
        if column.dtype.kind not in "iuf":
            codes, distinct = pd.factorize(column)  # A missing label has the code -1.
            safe[name] = pd.Index([*map(_inert, distinct), ""], dtype=object)[codes]
    text = safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Excel takes UTF-8 for a Windows code page unless it is marked.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")
