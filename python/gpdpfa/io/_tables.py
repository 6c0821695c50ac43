"""Readers of event logs, wide tables and single series."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import one_of, warn
from gpdpfa._data.dataset import Dataset
from gpdpfa._types import Array
from gpdpfa.io._calendar import Bins, make_bins
from gpdpfa.io._numbers import may_be_count, parse_counts, remark_columns
from gpdpfa.io._options import Options, checked
from gpdpfa.io._rows import clean, folded
from gpdpfa.io._source import Source, open_source
from gpdpfa.io._times import TimeReader

_TOTALS = {"total", "totals", "grand total", "sum", "all"}


@dataclass
class Cells:
    """Non-zero and unobserved (NaN) cells, by their row in the column of times."""

    rows: list[Array] = field(default_factory=list)
    features: list[Array] = field(default_factory=list)
    counts: list[Array] = field(default_factory=list)

    def add(self, rows: Array, features: Array, counts: Array) -> None:
        kept = counts != 0
        self.rows.append(rows[kept])
        self.features.append(features[kept])
        self.counts.append(counts[kept])

    def to_dataset(self, bins: Bins, labels: pd.Index, options: Options) -> Dataset:
        steps = bins.steps[np.concatenate(self.rows)]
        shape = (len(bins.labels), len(labels))
        X = sparse.csr_array(
            (np.concatenate(self.counts), (steps, np.concatenate(self.features))), shape
        )
        absent = np.bincount(bins.steps, minlength=shape[0]) == 0
        absent &= options["gaps"] == "missing"
        missing: Any = absent if absent.any() else None
        if (blank := np.isnan(X.data)).any():
            cells = sparse.csr_array((blank, X.indices, X.indptr), shape, copy=True)
            whole_steps = sparse.csr_array(absent[:, None]) @ sparse.csr_array(
                np.ones((1, shape[1]), bool)
            )
            missing = cells + whole_steps
            X.data[blank] = 0
            X.eliminate_zeros()
        return Dataset(X.astype(np.int64), bins.labels, labels, missing, bins.unit)


def _without_totals(table: Source, column: int) -> Iterator[pd.DataFrame]:
    for chunk in table.chunks:
        chunk = chunk.dropna(how="all")
        if len(chunk) and folded(chunk[column].iloc[-1]).rstrip(":") in _TOTALS:
            warn(f"line {chunk.index[-1]} holds totals, so it is left out")
            chunk = chunk.iloc[:-1]
        yield chunk


def _label(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # A column of whole numbers turns to floats where it has a blank.
    return ("" if pd.isna(value) else clean(value)) or "(blank)"


def _feature_codes(columns: pd.DataFrame, known: dict[tuple[str, ...], int]) -> Array:
    if columns.shape[1] == 0:
        return np.full(len(columns), known.setdefault(("count",), 0))
    codes = np.zeros(len(columns), np.int64)
    for _, column in columns.items():
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    examples = columns.iloc[np.unique(codes, return_index=True)[1]].itertuples(
        index=False, name=None
    )
    numbers = [known.setdefault(tuple(map(_label, row)), len(known)) for row in examples]
    return np.array(numbers, np.int64)[codes]


def _warn_of_twins(labels: Sequence[tuple[str, ...]]) -> None:
    seen: dict[str, tuple[str, ...]] = {}
    for label in labels:
        if (twin := seen.setdefault("\0".join(label).casefold(), label)) != label:
            pair = " and ".join(repr(" / ".join(parts)) for parts in (twin, label))
            return warn(f"the features {pair} differ only in letter case, and are kept apart")
    return None


def read_events(
    source: Any,
    time: str,
    features: str | Sequence[str] = (),
    count: str | None = None,
    **options: Unpack[Options],
) -> Dataset:
    """A log with a row for each event, or a long table with a `count` column.

    Each combination of the `features` columns is one feature; with none, the result is a single
    series. Steps without a row are zeros, unless `gaps="missing"`.
    """
    options = checked(options, gaps="zero")
    names = [features] if isinstance(features, str) else list(features)
    times, cells, size = TimeReader(options), Cells(), 0
    known: dict[tuple[str, ...], int] = {}
    with open_source(source, [time, *names, *([count] if count else [])], options) as table:
        at, columns = table.column(time), [table.column(name) for name in names]
        counted = [table.column(count)] if count else []
        for chunk in _without_totals(table, at):
            times.add(chunk[at])
            counts = np.ones(len(chunk))
            if counted:
                counts = parse_counts(
                    chunk[counted], [count], options.get("thousands"), table.separator
                )
            cells.add(
                size + np.arange(len(chunk)), _feature_codes(chunk[columns], known), counts.ravel()
            )
            size += len(chunk)
        bins = make_bins(times.finish(), options, is_log=True)
    # Sorted, so that the order of the rows makes no difference.
    ordered = sorted(known)
    _warn_of_twins(ordered)
    places = np.argsort([known[label] for label in ordered])
    cells.features = [places[codes] for codes in cells.features]
    several = pd.MultiIndex.from_tuples(ordered, names=names) if len(names) > 1 else None
    labels = pd.Index([label[0] for label in ordered]) if several is None else several
    return cells.to_dataset(bins, labels, options)


def read_table(
    source: Any, time: str | None = None, *, time_in: str = "rows", **options: Unpack[Options]
) -> Dataset:
    """A wide table, with a row for each time, or with `time_in="columns"`, for each feature.

    `time` names the column of labels, by default the first. Blank cells and absent times are
    unobserved, unless `gaps="zero"`.
    """
    by_column = one_of("time_in", time_in, ("rows", "columns")) == "columns"
    options = checked(options, gaps="missing")
    with open_source(source, [time] if time else [], options) as table:
        if len(table.names) == 1 and not time:
            return _read_lone_column(table, options)
        at = table.column(time) if time else _label_column(table, by_column)
        columns = [i for i in range(len(table.names)) if i != at]
        return _read_wide(table, at, columns, by_column=by_column, options=options)


def _label_column(table: Source, by_column: bool) -> int:
    """The first column in use, unless only a later one can hold the labels."""
    names = [clean(name) for name in table.names]
    chunk = table.first_chunk()
    cells = [clean(cell) for cell in chunk.iloc[0]] if len(chunk) else names
    used = [i for i, (name, cell) in enumerate(zip(names, cells, strict=True)) if name or cell]
    if by_column:
        fitting = [i for i in used if not re.search(r"\d", names[i])]
    else:
        fitting = [i for i in used if re.match(r"\d+[-/.]\d+[-/.]\d|\d{4}-\d\d$", cells[i])]
    at = (fitting or used or [0])[0]
    if table.header_line and re.fullmatch(r"\d[\d\-/.: T]*", names[at]):
        raise ValueError(
            f"line {table.header_line} has {names[at]!r} over the labels, which looks like data: "
            "add a header that names the columns"
        )
    return at


def read_series(
    source: Any, time: str | None = None, value: str | None = None, **options: Unpack[Options]
) -> Dataset:
    """One column of counts, for `GPAR`. In a file with only that column, each row is a step."""
    if value is None:
        dataset = read_table(source, time, **options)
        if len(dataset.features) > 1:
            raise ValueError(
                f"name the series with value=; the columns are {list(dataset.features[:20])}"
            )
        return dataset
    options = checked(options, gaps="missing")
    with open_source(source, [value, *([time] if time else [])], options) as table:
        at, column = table.column(time) if time else 0, table.column(value)
        if at == column:
            return _read_lone_column(table, options)
        return _read_wide(table, at, [column], by_column=False, options=options)


def _read_lone_column(table: Source, options: Options) -> Dataset:
    """Each line of the first column is a step, and a blank line is an unobserved one."""
    name, chunks, first = table.names[0], table.chunks, table.header_line + 1
    if table.header_line and clean(name).isdigit():
        chunks = chain([pd.DataFrame([[name]], [table.header_line], dtype=object)], chunks)
        name, first = "count", table.header_line
    numbered = (pd.DataFrame({0: chunk.index - first, 1: chunk[0]}) for chunk in chunks)
    source = Source(["step", name], numbered, table.header_line, table.separator)
    options = options | {"every": options.get("every") or 1, "time_unit": "step"}
    return _read_wide(source, 0, [1], by_column=False, options=options)


def _count_columns(table: Source, columns: list[int]) -> tuple[list[int], list[int]]:
    """Those that hold a feature's counts, and those that hold remarks."""
    named = [i for i in columns if clean(table.names[i])]
    remarks = remark_columns(table.first_chunk()[named])
    if len(remarks) == len(named):
        remarks = []  # The first of them then gets an error that names its line.
    if remarks:
        shown = ", ".join(repr(clean(table.names[i])) for i in remarks[:10])
        warn(
            f"left out, for holding words and no count: {shown}; if they name the features, "
            "read the file as a log (read_events, or --feature)"
        )
        named = sorted(set(named) - set(remarks))
    if len(named) > 1 and folded(table.names[named[-1]]) in _TOTALS - {"all"}:
        warn(f"the column {table.names[named.pop()]!r} holds totals, so it is left out")
    if not named:
        raise ValueError("there is no named column of counts")
    return named, remarks


def _read_wide(
    table: Source, at: int, columns: list[int], *, by_column: bool, options: Options
) -> Dataset:
    named, remarks = _count_columns(table, columns)
    names = [clean(table.names[i]) for i in named]
    unnamed = [i for i in columns if not clean(table.names[i])]
    times = TimeReader(options, "column" if by_column else "line")
    cells, size = Cells(), 0
    row_labels: list[str] = []
    for chunk in _without_totals(table, at):
        for i in unnamed:
            if any(map(clean, chunk[i])):
                raise ValueError(f"column {i + 1} has values but no name in the header")
        for i in remarks:
            if any(map(may_be_count, chunk[i])):
                raise ValueError(f"the column {table.names[i]!r} mixes remarks and counts")
        counts = parse_counts(chunk[named], names, options.get("thousands"), table.separator)
        if options["gaps"] == "zero":
            counts = np.nan_to_num(counts)
        rows, places = np.nonzero(counts)
        if by_column:
            cells.add(places, size + rows, counts[rows, places])
            row_labels += map(_label, chunk[at])
        else:
            cells.add(size + rows, places, counts[rows, places])
            times.add(chunk[at])
        size += len(chunk)
    if by_column and size:
        times.add(pd.Series(names, np.add(named, 1), dtype=object))
    parsed = times.finish()
    repeats = np.flatnonzero(pd.Index(parsed.values).duplicated())
    if repeats.size and options.get("every") is None:
        raise ValueError(
            f"{parsed.describe(repeats[0])} for the second time: pass every= (--every) to add such "
            "rows up, or for a log, name its columns (read_events, or --time and --feature)"
        )
    bins = make_bins(parsed, options, is_log=False)
    return cells.to_dataset(bins, pd.Index(row_labels if by_column else names), options)
