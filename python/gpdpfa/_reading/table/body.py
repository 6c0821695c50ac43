"""The rows of a table that hold data: not its units, its totals or its footer."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gpdpfa._reading.formats.rows import as_label
from gpdpfa._reading.formats.source import Source
from gpdpfa._reading.formats.workbook import NO_VALUE
from gpdpfa._reading.log import Log
from gpdpfa._reading.table.counts import is_remark, may_be_count
from gpdpfa._reading.table.totals import is_total

LONGEST_FOOTER = 60
_SUMMARIES = {"all", "average", "mean", "median", "min", "max"}
_WORD = re.compile(r"[^\W\d_]{3,}")
# What a time can hold in the way of words
_OF_A_TIME = re.compile(
    r"(?i:(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun|week)[a-z]*)"
    r"|[A-Z]{2,3}T|UTC"
)


def data_rows(
    table: Source,
    labels: Sequence[int],
    used: Sequence[int],
    log: Log,
    *,
    labels_are_times: bool = True,
) -> Iterator[pd.DataFrame]:
    """`labels` and `used` are columns: those that name a row, and the others that will be read."""
    held: pd.DataFrame | None = None
    beside = [*labels[1:], *used]
    for chunk in table.chunks:
        chunk = chunk.dropna(how="all") if table.header_line == 0 else chunk
        chunk = _without_blanks(chunk, [*labels, *used])
        if table.is_workbook:
            _refuse_formulas(chunk[[*labels, *used]])
        if held is None:
            chunk = _without_units(chunk, [*labels, *used] if labels_are_times else used, log)
        if labels_are_times:
            chunk = _without_totals(chunk, labels, log)
        if held is not None and len(held):  # A footer may begin in one chunk and end in the next.
            chunk = pd.concat([held, chunk])
        end = len(chunk)
        least = max(len(chunk) - LONGEST_FOOTER, 0)
        while end > least and _is_note(chunk.iloc[end - 1], labels[0], beside, labels_are_times):
            end -= 1
        held = chunk.iloc[end:]
        yield chunk.iloc[:end]
    if held is not None and len(held):
        text = next(filter(None, map(as_label, held.iloc[0])), "")
        log.warn(f"from line {held.index[0]} on is a footer, so it is left out: {text[:40]!r}")


def _without_blanks(chunk: pd.DataFrame, columns: Sequence[int]) -> pd.DataFrame:
    """Rows that have something only in columns which are not read."""
    rows = np.arange(len(chunk))
    for column in columns:
        cells = chunk[column].iloc[rows]
        if not len(
            rows := rows[
                (
                    cells.isna()
                    | (cells.astype(object).isin([""]) if cells.dtype.kind == "O" else False)
                ).to_numpy()
            ]
        ):
            return chunk
    return chunk.drop(chunk.index[rows])


def _refuse_formulas(cells: pd.DataFrame) -> None:
    for cell in pd.unique(cells.to_numpy().ravel()):
        if cell.startswith(NO_VALUE):
            raise ValueError(
                f"the cell {cell.removeprefix(NO_VALUE)} has a formula with no stored value: open "
                "the workbook in a spreadsheet and save it, or leave the column out with "
                "drop= (--drop)"
            )


def _is_note(row: pd.Series, label: int, beside: Sequence[int], labels_are_times: bool) -> bool:
    """A mistyped time is none: it is no sentence, or has counts or a feature beside it."""
    text = as_label(row[label])
    others = [cell for cell in map(as_label, row[list(beside)]) if cell and cell != text]
    if not labels_are_times:
        return not others and bool(re.search(r":|^[*#]|(\w+\W+){4}", text))
    if not text:  # Then a sentence in one other cell
        return len(others) == 1 and bool(re.search(r"^\w+: |(\w+ +){5}", others[0]))
    words = _WORD.findall(re.sub(r"(?<=\d) ?[(\[].*[)\]]$", "", text))  # Less a zone's name
    if all(map(_OF_A_TIME.fullmatch, words)) and not re.fullmatch(r"[-*#_= ]{2,}", text):
        return False
    if others:  # Its commas have cut it up.
        return not any(map(may_be_count, others)) and bool(re.search(r"[^\W\d]: ", text))
    return not text.isalnum() or text.lower() in {"note", "notes", "source", "sources"}


def _without_units(chunk: pd.DataFrame, columns: Sequence[int], log: Log) -> pd.DataFrame:
    """Under the header, rows of words with no number, where the next row has one."""

    def is_words(row: int) -> bool:
        cells = [cell for cell in map(as_label, chunk.iloc[row][list(columns)]) if cell]
        has_number = any(
            re.search(r"^\W*\d|\d\d", cell) for cell in [*cells[:1], *(c[:2] for c in cells)]
        )
        return not has_number and any(re.search(r"[#%(\[]", c) or is_remark(c) for c in cells)

    start = next((row for row in range(min(len(chunk), 4)) if not is_words(row)), 0)
    if not start or not any(
        re.search(r"\d", as_label(c)) for c in chunk.iloc[start][list(columns)]
    ):
        return chunk
    for line in chunk.index[:start]:
        log.warn(f"line {line} holds units or remarks and no count, so it is left out")
    return chunk.iloc[start:]


def _without_totals(chunk: pd.DataFrame, labels: Sequence[int], log: Log) -> pd.DataFrame:
    totals = np.zeros(len(chunk), bool)
    for label in (label for label in labels if chunk[label].dtype.kind == "O"):
        # Most times begin and end with a digit, which spares a long log the closer look.
        texts = [
            x
            for x in pd.unique(chunk[label].to_numpy(object))
            if type(x) is str and (x[:1] > "9" or "9" < x[-1:] != "Z")
        ]
        words = {word for word in set(" ".join(texts).split()) if not word[0].isdigit()}
        marks = set(filter(is_total, words))
        if marks or _SUMMARIES.intersection(map(str.lower, words)):
            named = [x for x in texts if x.strip().lower() in _SUMMARIES or marks & set(x.split())]
            totals |= chunk[label].isin(named).to_numpy()
    if not totals.any():
        return chunk
    log.warn(
        f"line {chunk.index[np.argmax(totals)]} holds totals, so it is left out, with any like it"
    )
    return chunk[~totals]
