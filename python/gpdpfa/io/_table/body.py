"""The rows of a table that hold data: not its units, its totals or its footer."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gpdpfa.io._formats.rows import as_label
from gpdpfa.io._formats.source import Source
from gpdpfa.io._formats.workbook import NO_VALUE
from gpdpfa.io._notes import note
from gpdpfa.io._table.counts import may_be_count
from gpdpfa.io._table.totals import is_total

LONGEST_MARGIN = 60  # Rows of units, or of a footer
_STARTS_AS_TIME = re.compile(
    r"\[?-?\d+([-/.:T ]\s?\w|$|[WQM]\d)"
    r"|[A-Za-z]{1,9}[.,]?[-/ ]?([A-Za-z]{3,9} )?\d[\d ,:/-]*($|[AP]M|GMT|UTC)"
)


def data_rows(
    table: Source, labels: Sequence[int], used: Sequence[int], *, labels_are_times: bool = True
) -> Iterator[pd.DataFrame]:
    """`labels` and `used` are columns: those that name a row, and the others that will be read."""
    held: pd.DataFrame | None = None
    is_first = True
    for chunk in table.chunks:
        chunk = chunk.dropna(how="all") if table.header_line == 0 else chunk
        if table.is_workbook:
            _refuse_formulas(chunk[[*labels, *used]])
        if is_first and len(chunk):
            chunk, is_first = _without_units(chunk, labels[0], used, labels_are_times), False
        if labels_are_times:
            chunk = _without_totals(chunk, labels)
        # A footer may begin in one chunk and end in the next.
        if held is not None and len(held):
            chunk = pd.concat([held, chunk])
        end = len(chunk)
        while end > max(len(chunk) - LONGEST_MARGIN, 0) and _is_note(
            chunk.iloc[end - 1], labels[0], used, labels_are_times
        ):
            end -= 1
        held = chunk.iloc[end:]
        yield chunk.iloc[:end]
    if held is not None and len(held):
        text = next(filter(None, map(as_label, held.iloc[0])), "")
        note(f"from line {held.index[0]} on is a footer, so it is left out: {text[:40]!r}")


def _refuse_formulas(cells: pd.DataFrame) -> None:
    for cell in pd.unique(cells.to_numpy().ravel()):
        if cell.startswith(NO_VALUE):
            raise ValueError(
                f"the cell {cell.removeprefix(NO_VALUE)} has a formula with no stored value: "
                "open the "
                "workbook in a spreadsheet and save it, or leave the column out with drop= (--drop)"
            )


def _is_note(row: pd.Series, label: int, used: Sequence[int], labels_are_times: bool) -> bool:
    """A mistyped time is none: it has counts or a feature beside it."""
    text = as_label(row[label])
    if labels_are_times and (not isinstance(row[label], str | None) or _STARTS_AS_TIME.match(text)):
        return False
    cells = [cell for cell in map(as_label, row) if cell]
    is_prose = bool(re.search(r"\w\W* \W*\w|:$|^[-*#_=]{2}", " ".join(cells))) or text in {
        "Notes",
        "Source",
    }
    beside = [cell for cell in map(as_label, row[list(used)]) if cell and cell != text]
    if not labels_are_times:
        return not beside and bool(re.search(r":|^[*#]|(\w+\W+){4}", text))
    return is_prose and (
        not beside or (not any(map(may_be_count, beside)) and bool(re.search(r":| ", text)))
    )


def _without_units(
    chunk: pd.DataFrame, label: int, used: Sequence[int], labels_are_times: bool
) -> pd.DataFrame:
    """Under the header, rows of words where the next rows have numbers or times."""
    start = 0
    while start < min(len(chunk) - 1, 3):
        row = chunk.iloc[start]
        cells = [as_label(cell) for cell in row[[label, *used] if labels_are_times else list(used)]]
        if not any(cells) or any(
            re.match(r"[-+<\[]?\d+($|[-/.,:\d ]|[WQM]\d)", cell) for cell in cells
        ):
            break
        if labels_are_times and _STARTS_AS_TIME.match(cells[0]):
            break
        if not labels_are_times and not all(
            re.search(r"[A-Za-z]{3}|[#%]", c) and not may_be_count(c) for c in cells if c
        ):
            break
        start += 1
    below = chunk.iloc[start] if start else None
    if below is None or not any(re.search(r"\d", as_label(cell)) for cell in below[[label, *used]]):
        return chunk
    for line in chunk.index[:start]:
        note(f"line {line} holds units or remarks and no count, so it is left out")
    return chunk.iloc[start:]


def _without_totals(chunk: pd.DataFrame, labels: Sequence[int]) -> pd.DataFrame:
    totals = np.zeros(len(chunk), bool)
    for label in labels:
        if chunk[label].dtype.kind == "O":
            # No time ends as these words do, which spares a long log the closer look.
            texts = [
                x
                for x in pd.unique(chunk[label].to_numpy(object))
                if type(x) is str and ((x[-1:] > "9" and x[-1] != "Z") or x[:1] > "9")
            ]
            named = [
                x for x in texts if x.strip().lower() == "all" or any(map(is_total, x.split()))
            ]
            totals |= chunk[label].isin(named).to_numpy() if named else False
    if totals.any():
        note(
            f"line {chunk.index[np.argmax(totals)]} holds totals, so it is left out, with any "
            "like it"
        )
    return chunk[~totals] if totals.any() else chunk
