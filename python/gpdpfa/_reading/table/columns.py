"""What each column of a wide table is: its labels, a feature's counts, or neither."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._reading.formats.rows import as_label, clean, folded
from gpdpfa._reading.formats.source import Source
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options, listed
from gpdpfa._reading.table.counts import remark_columns
from gpdpfa._reading.time.parts import role_of

_INDEX_NAME = re.compile(r"|unnamed: \d+|index|level_0|__index_level_\d__|#|row|id|no\.?|x|\.\.\.1")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d|\d{4}-\d\d$|\d{4}[- ]?[QW]\d")
_PART_OF_A_DATE = re.compile(
    r"(iso|epi|mmwr)?[ _]?(year|quarter|month|week|day|hour|weekday|day.?of.?week)"
)


@dataclass(frozen=True)
class Columns:
    counts: list[int]
    remarks: list[int]  # They must hold no count, further down either.
    unnamed: list[int]  # They must stay empty.


def _is_row_index(table: Source, rows: pd.DataFrame, column: int) -> bool:
    """As pandas or R write it: distinct whole numbers under no name of their own."""
    name = folded(table.names[column]) if clean(table.names[column]) != "#" else "#"
    if not _INDEX_NAME.fullmatch(name):
        return False
    numbers = pd.to_numeric(rows[column], errors="coerce").dropna()
    if name in {"#", "row", "id", "no", "no.", "x"}:
        return (
            len(numbers) > 2
            and np.array_equal(numbers, numbers.iloc[0] + np.arange(len(numbers)))
            and numbers.iloc[0] in {0, 1}
        )
    return (
        len(numbers) > 0 and bool((numbers % 1 == 0).all()) and (column == 0 or numbers.is_unique)
    )


def label_columns(table: Source, by_column: bool, log: Log) -> list[int]:
    """The first column in use, unless only a later one can hold the labels."""
    names = [clean(name) for name in table.names]
    chunk = table.first_chunk()
    rows = [[as_label(cell) for cell in chunk.iloc[i]] for i in range(min(len(chunk), 3))] or [
        names
    ]
    used = [i for i, name in enumerate(names) if name or any(row[i] for row in rows)]
    if by_column:
        fitting = [
            i
            for i in used
            if not re.search(r"\d", names[i]) or _INDEX_NAME.fullmatch(folded(names[i]))
        ]
        worded = [i for i in fitting if i in remark_columns(chunk[fitting])]
        is_repeated = len(worded) > 1 and not chunk[worded[0]].is_unique
        fitting = worded or fitting
        if is_repeated:  # As with a province and its country
            return worded
    else:
        fitting = [i for i in used if any(_DATE.match(row[i]) for row in rows)]
        parts = [
            i for i in used if _PART_OF_A_DATE.fullmatch(folded(names[i])) and role_of(names[i])
        ]
        if not fitting and len(parts) > 1 and "year" in {role_of(names[i]) for i in parts}:
            log.note(f"the time is read from the columns {[names[i] for i in parts]}")
            return parts
        if not fitting and used and parts and _is_row_index(table, chunk, used[0]):
            fitting = parts
    at = (fitting or used or [0])[0]
    if table.header_line and re.fullmatch(r"\d[\d\-/.: T]*", names[at]):
        raise ValueError(
            f"line {table.header_line} has {names[at]!r} over the labels, which looks like data: "
            "add a header that names the columns"
        )
    return [at]


def count_columns(
    table: Source,
    taken: Sequence[int],
    first_rows: pd.DataFrame,
    options: Options,
    by_column: bool,
    log: Log,
) -> Columns:
    """Among those that are not `taken` for labels or covariates."""
    dropped = {table.column(name) for name in listed(options.get("drop"))} | set(taken)
    if options.get("columns") is not None:
        chosen = dict.fromkeys(table.column(name) for name in listed(options.get("columns")))
        if not (kept := [i for i in chosen if i not in dropped]):
            raise ValueError("columns (--columns) leaves no column of counts")
        return Columns(kept, [], [])
    columns = [i for i in range(len(table.names)) if i not in dropped]

    def leave_out(unwanted: list[int], why: str) -> None:
        if unwanted and len(unwanted) < len(columns):
            shown = ", ".join(repr(clean(table.names[i])) for i in unwanted[:10])
            log.warn(f"left out, {why.format(shown)}")
            columns[:] = sorted(set(columns) - set(unwanted))

    leave_out(
        [i for i in {*columns[:2], *columns[-1:]} if _is_row_index(table, first_rows, i)],
        "as a row index: the column {}",
    )
    named = [i for i in columns if clean(table.names[i])]
    remarks = remark_columns(first_rows[named])
    if len(remarks) == len(named):
        remarks = []  # The first of them then gets an error that names its line.
    leave_out(
        remarks,
        "for holding words and no count: {}; if they name the features, read the file as a "
        "log (read_events, or --feature)",
    )
    if by_column:
        leave_out(
            [
                i
                for i in columns
                if clean(table.names[i]) and not re.search(r"\d", clean(table.names[i]))
            ],
            "for being headed by no time: {}",
        )
    else:
        leave_out(
            [
                i
                for i in columns
                if _PART_OF_A_DATE.fullmatch(folded(table.names[i]))
                and _is_calendar(first_rows[i], table.names[i])
            ],
            "as parts of the time: {}; time= (--time) takes several columns, and columns= "
            "(--columns) keeps them as counts",
        )
    if not (named := [i for i in columns if clean(table.names[i])]):
        raise ValueError("there is no named column of counts")
    return Columns(named, remarks, [i for i in columns if not clean(table.names[i])])


def _is_calendar(column: pd.Series, name: object) -> bool:
    """Rather than counts under a name such as "day": it steps by one, or returns to its start."""
    numbers = pd.to_numeric(column, errors="coerce").dropna().to_numpy()
    low, high = {"year": (1500, 2200), "quarter": (1, 4), "month": (1, 12), "week": (0, 53)}.get(
        role_of(name) or "", (0, 31)
    )
    steady = np.mean(np.isin(np.diff(numbers), [-1, 0, 1])) > 0.6 if len(numbers) > 1 else False
    return bool(steady and numbers.min() >= low and numbers.max() <= high)
