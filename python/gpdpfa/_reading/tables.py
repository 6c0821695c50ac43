"""Readers of wide tables and single series."""

from dataclasses import replace
from itertools import chain
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import one_of
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.reading import Reading
from gpdpfa._reading.assembly import assemble
from gpdpfa._reading.formats.rows import as_label, clean
from gpdpfa._reading.formats.source import Source, open_source
from gpdpfa._reading.limits import NoRowsError
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Names, Options, checked, listed
from gpdpfa._reading.table.body import data_rows
from gpdpfa._reading.table.columns import Columns, count_columns, label_columns
from gpdpfa._reading.table.copies import copied_rows
from gpdpfa._reading.table.counts import may_be_count, parse_counts
from gpdpfa._reading.table.covariates import parse_covariates
from gpdpfa._reading.table.labels import tell_of_twins
from gpdpfa._reading.time.parts import joined
from gpdpfa._reading.time.times import TimeReader, Times
from gpdpfa._types import Array


def read_table(
    source: Any, time: Names | None = None, *, time_in: str = "rows", **options: Unpack[Options]
) -> Dataset:
    """A wide table, with a row for each time, or with `time_in="columns"`, for each feature.

    `time` names the column or columns of labels, by default the first. Blank cells and absent
    times are unobserved, unless `gaps="zero"`.

    Returns
    -------
    Dataset, whose `X` is a sparse matrix of shape (steps, features)
    """
    by_column = one_of("time_in", time_in, ("rows", "columns")) == "columns"
    log = Log(reading=Reading(gaps=options.get("gaps")))
    options = checked(options, gaps="missing", refused=["covariates", "numeric"] * by_column)
    with open_source(source, listed(time), options, log, is_wide=True) as table:
        if len(table.names) == 1 and not time:
            return _read_lone_column(table, options, log)
        at = [table.column(name) for name in listed(time)] or label_columns(table, by_column, log)
        return _read_wide(table, at, options, log, by_column=by_column)


def read_series(
    source: Any, time: Names | None = None, value: str | None = None, **options: Unpack[Options]
) -> Dataset:
    """One column of counts, for `GPAR`. In a file with only that column, each row is a step.

    Returns
    -------
    Dataset, whose `X` is a sparse matrix of shape (steps, 1)
    """
    if value is None:
        dataset = read_table(source, time, **options)
        if len(dataset.features) > 1:
            raise ValueError(
                f"name the series with value=; the columns are {list(dataset.features[:20])}"
            )
        return dataset
    log = Log(reading=Reading(gaps=options.get("gaps")))
    options = checked(options, gaps="missing", refused=["columns"])
    with open_source(source, [value, *listed(time)], options, log) as table:
        at = [table.column(name) for name in listed(time)] or label_columns(table, False, log)
        if at == [table.column(value)]:
            return _read_lone_column(table, options, log)
        return _read_wide(table, at, options | {"columns": [value]}, log)


def _read_lone_column(table: Source, options: Options, log: Log) -> Dataset:
    """Each line of the first column is a step, and a blank line is an unobserved one."""
    name = table.names[0]
    chunks = table.chunks
    first = table.header_line + 1
    if table.header_line and clean(name).isdigit():
        chunks = chain([pd.DataFrame([[name]], [table.header_line], dtype=object)], chunks)
        name = "count"
        first = table.header_line
    numbered = (pd.DataFrame({0: chunk.index - first, 1: chunk[0]}) for chunk in chunks)
    source = replace(table, names=["", name], chunks=numbered)
    options = options | {"every": options.get("every") or 1, "time_unit": "step", "columns": [name]}
    found = _read_wide(source, [0], options, log)
    log.reading.last_time = None  # A later file numbers its lines anew.
    return log.attached_to(found)


def _read_wide(
    table: Source, at: list[int], options: Options, log: Log, *, by_column: bool = False
) -> Dataset:
    beside = [table.column(name) for name in listed(options.get("covariates"))]
    dropped = {*at, *(table.column(name) for name in listed(options.get("drop")))}
    used = [table.column(name) for name in listed(options.get("columns"))] or range(
        len(table.names)
    )
    chunks = data_rows(
        table, at, [i for i in used if i not in dropped], log, labels_are_times=not by_column
    )
    first = next((chunk for chunk in chunks if len(chunk)), None)
    if first is None:
        raise NoRowsError
    columns = count_columns(table, at + beside, first, options, by_column, log)
    names = [clean(table.names[i]) for i in columns.counts]
    times = TimeReader(options, log, "column" if by_column else "line")
    blocks: list[sparse.csr_array] = []
    covariates: list[pd.DataFrame] = []
    row_labels: list[str] = []
    digests: list[Array] = []
    for chunk in chain([first], chunks):
        _check_others(table, chunk, columns)
        counts = parse_counts(chunk[columns.counts], names, options, table.separator, log)
        if options["gaps"] == "zero" and not options.get("cumulative"):
            counts = np.nan_to_num(counts)
        blocks.append(sparse.csr_array(counts))
        if by_column:
            row_labels += map(_row_label, chunk[at].itertuples(index=False, name=None))
        else:
            digests.append(_digests(counts))
            time_names = [table.names[i] for i in at]
            times.add(joined(chunk[at], time_names, options.get("time_format"), log))
        if beside:
            covariates.append(parse_covariates(chunk[beside], options, table.separator))
    cells = sparse.vstack(blocks, format="csr")
    del blocks
    if by_column:
        times.add(pd.Series(names, np.add(columns.counts, 1), dtype=object))
        cells = cells.T
    parsed = times.finish()
    is_copy = np.zeros(len(parsed.values), bool)
    if not by_column:
        is_copy = copied_rows(parsed, np.concatenate(digests), None, log)
    if is_copy.any():
        cells = cells[~is_copy]
        parsed = parsed.take(~is_copy)
    if options.get("every") is None or options.get("cumulative"):
        _refuse_repeats(parsed)
    labels = row_labels if by_column else names
    tell_of_twins(labels, log)
    found = assemble(
        cells.tocoo(copy=False),
        parsed,
        pd.Index(labels),
        options,
        log,
        is_log=False,
        covariates=pd.concat(covariates)[~is_copy] if covariates else None,
    )
    return log.attached_to(found)


def _row_label(cells: tuple[object, ...]) -> str:
    return " / ".join(filter(None, map(as_label, cells))) or "(blank)"


def _digests(counts: Array) -> Array:
    """A number for each row, which differs where the rows do."""
    hashes = pd.util.hash_array(counts.ravel()).reshape(counts.shape)
    return np.asarray(hashes @ pd.util.hash_array(np.arange(counts.shape[1]) + 1))


def _check_others(table: Source, chunk: pd.DataFrame, columns: Columns) -> None:
    for i in columns.unnamed:
        if any(map(as_label, chunk[i])):
            raise ValueError(
                f"column {i + 1} has values but no name in the header: name it, or choose the "
                "others with columns= (--columns)"
            )
    for i in columns.remarks:
        if any(map(may_be_count, chunk[i])):
            raise ValueError(
                f"the column {table.names[i]!r} mixes remarks and counts; drop= (--drop) "
                "leaves it out"
            )


def _refuse_repeats(times: Times) -> None:
    """The hour that daylight saving repeats is none: its two rows add up."""
    instants = times.values if times.offsets is None else times.values - times.offsets
    if (repeats := np.flatnonzero(pd.Index(instants).duplicated())).size:
        raise ValueError(
            f"{times.describe(repeats[0])} for the second time: pass every= (--every) to add such "
            "rows up, name all the columns of the time, or for a log, name its columns "
            "(read_events, or --time and --feature)"
        )
