"""The reader of logs and long tables."""

import re
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import switch
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.reading import Reading
from gpdpfa._data.rows import Rows
from gpdpfa._reading.assembly import assemble, assemble_rows
from gpdpfa._reading.formats.rows import as_label, folded
from gpdpfa._reading.formats.source import Source, open_source
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Names, Options, checked, listed
from gpdpfa._reading.table.body import data_rows
from gpdpfa._reading.table.copies import copied_rows
from gpdpfa._reading.table.counts import parse_counts
from gpdpfa._reading.table.covariates import parse_covariates
from gpdpfa._reading.table.labels import BLANK, LabelReader
from gpdpfa._reading.time.parts import joined
from gpdpfa._reading.time.times import TimeReader, Times
from gpdpfa._types import Array

FEW_PAIRS = 6  # So few may mirror each other by chance.
_COUNT_NAME = re.compile(r"[ny]|counts?|qty|quantity|units|freq(uency)?|(num|n)_\w+|\w+_count")


def _features(
    columns: Sequence[LabelReader], names: Sequence[str], n_rows: int
) -> tuple[pd.Index, Array]:
    if not columns:
        return pd.Index(["count"]), np.zeros(n_rows, np.int64)
    levels, by_level = zip(*(column.finish() for column in columns), strict=True)
    codes = by_level[0]
    if len(columns) == 1:
        return levels[0], codes
    for level, own in zip(levels[1:], by_level[1:], strict=True):
        codes = pd.factorize(codes * len(level) + own, sort=True)[0]
    examples = np.zeros(codes.max() + 1, np.int64)
    examples[codes] = np.arange(n_rows)
    return pd.MultiIndex(levels, [own[examples] for own in by_level], names=names), codes


def _without_direction(
    labels: pd.MultiIndex, codes: Array, log: Log
) -> tuple[pd.MultiIndex, Array]:
    log.reading.undirected = True
    n_rows = np.bincount(codes)
    mirrors = labels.get_indexer(labels.swaplevel())
    if len(labels) > FEW_PAIRS and (mirrors >= 0).all() and (n_rows[mirrors] == n_rows).all():
        log.warn(
            "each pair has as many rows in both orders; if they repeat each other, the counts are "
            "doubled"
        )
    nodes = labels.levels[0].union(labels.levels[1])
    ends = np.sort([nodes.get_indexer(labels.get_level_values(end)) for end in (0, 1)], axis=0)
    pairs, places = np.unique(ends[0] * len(nodes) + ends[1], return_inverse=True)
    merged = pd.MultiIndex([nodes, nodes], divmod(pairs, len(nodes)), names=labels.names)
    return merged, places[codes]


def _chosen(labels: pd.Index, options: Options) -> Array:
    """In a log, `columns` and `drop` name features, by any of their labels."""

    def named(option: str) -> Array:
        wanted = [as_label(name) for name in listed(options.get(option))]
        levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
        if unknown := [name for name in wanted if not any(name in level for level in levels)]:
            raise ValueError(
                f"{option} (--{option}) names {unknown[0]!r}, which is not among the features"
            )
        return np.any([level.isin(wanted) for level in levels], axis=0)

    kept = (named("columns") if options.get("columns") is not None else True) & ~named("drop")
    if not kept.any():
        raise ValueError("columns and drop (--columns, --drop) leave no feature")
    return np.asarray(kept)


def _chosen_cells(
    counts: Array, codes: Array, labels: pd.Index, options: Options
) -> tuple[sparse.coo_array, pd.Index]:
    """Rows x the chosen features, and their labels."""
    rows = np.arange(len(codes))
    if options.get("columns") is None and options.get("drop") is None:
        return sparse.coo_array((counts, (rows, codes)), (len(rows), len(labels))), labels
    kept = _chosen(labels, options)
    rows = rows[kept[codes]]
    places = (rows, (np.cumsum(kept) - 1)[codes[rows]])
    labels = labels[kept].remove_unused_levels() if labels.nlevels > 1 else labels[kept]
    return sparse.coo_array((counts[rows], places), (len(codes), len(labels))), labels


def _grouped(cells: sparse.coo_array, times: Times, column: LabelReader) -> tuple[Rows, Array]:
    """The events that belong together, in order of time; and the first event of each row."""
    labels, codes = column.finish(warns_of_twins=False)
    if BLANK in labels:
        line = times.lines[np.argmax(codes == labels.get_loc(BLANK))]
        raise ValueError(f"{times.place} {line} has no {column.name!r}, so it belongs to no row")
    if (is_blank := np.isnan(cells.data)).any():
        raise ValueError(
            f"{times.place} {times.lines[cells.row[np.argmax(is_blank)]]} has no count, and "
            "missing cells cannot be combined with rows (--row)"
        )
    firsts = np.unique(codes, return_index=True)[1]
    if (differs := times.values != times.values[firsts[codes]]).any():
        event = int(np.argmax(differs))
        raise ValueError(
            f"the events of {column.name} {labels[codes[event]]!r} are at different times: "
            f"{times.describe(firsts[codes[event]])}, and {times.describe(event)}; give each row "
            "one time, and a label of its own"
        )
    order = np.argsort(times.values[firsts], kind="stable")
    places = (np.argsort(order)[codes[cells.row]], cells.col)
    X = sparse.csr_array((cells.data.astype(np.int64), places), (len(labels), cells.shape[1]))
    return Rows(X, np.zeros(0, int), labels[order].rename(column.name)).with_cells(X), firsts[order]


def read_events(
    source: Any,
    time: Names,
    features: Names = (),
    count: str | None = None,
    *,
    row: str | None = None,
    undirected: bool = False,
    **options: Unpack[Options],
) -> Dataset:
    """A log with a row for each event, or a long table with a `count` column.

    Each combination of the `features` columns is one feature; with none, the result is a single
    series. Steps without a row are zeros, unless `gaps="missing"`. With `undirected`, the two
    columns are the ends of a link, and (a, b) and (b, a) are one feature.

    `row` names the column that says which events belong together, such as a basket's number. They
    must have one time.

    Returns
    -------
    Dataset, whose `X` is a sparse matrix of shape (steps, features)
    """
    log = Log(reading=Reading(gaps=options.get("gaps")))
    options = checked(
        options,
        gaps="zero",
        refused=() if count or not options.get("cumulative") else ["cumulative"],
    )
    when = listed(time)
    names = listed(features)
    extras = listed(options.get("covariates"))
    if switch("undirected", undirected) and (len(names) != 2 or options.get("cumulative")):
        raise ValueError(
            "undirected (--undirected) needs two feature columns, and no running totals"
        )
    if row is not None and options.get("cumulative"):
        raise ValueError("row (--row) cannot be combined with running totals (--cumulative)")
    times = TimeReader(options, log)
    amounts: list[Array] = []
    covariates: list[pd.DataFrame] = []
    with open_source(source, [*when, *names, *listed(count), *listed(row)], options, log) as table:
        at, named, counted, beside, grouped = (
            [table.column(name) for name in group]
            for group in (when, names, listed(count), extras, listed(row))
        )
        columns = [
            LabelReader(name, log, is_workbook=table.is_workbook) for name in [*names, *listed(row)]
        ]
        unread = {} if counted else _numeric_columns(table, {*at, *named, *beside, *grouped})
        for chunk in data_rows(table, at, [*named, *counted, *beside, *grouped], log):
            times.add(joined(chunk[at], when, options.get("time_format"), log))
            for labels, place in zip(columns, [*named, *grouped], strict=True):
                labels.add(chunk[place])
            if counted:
                amounts.append(parse_counts(chunk[counted], [count], options, table.separator, log))
            if beside:
                covariates.append(parse_covariates(chunk[beside], options, table.separator))
        parsed = times.finish()
        found, codes = _features(columns[: len(names)], names, len(parsed.values))
        counts = np.concatenate(amounts).ravel() if counted else np.ones(len(codes), np.int8)
        may_have_copies = counted and row is None  # Two baskets may well be alike.
        kept = np.ones(len(codes), bool)
        if may_have_copies:
            kept = ~copied_rows(parsed, counts, codes, log)
        if undirected:
            found, codes = _without_direction(found, codes, log)
        cells, found = _chosen_cells(counts[kept], codes[kept], found, options)
        described = pd.concat(covariates)[kept] if covariates else None
        if row is not None:
            rows, firsts = _grouped(cells, parsed, columns[-1])
            described = None if described is None else described.iloc[firsts]
            result = assemble_rows(
                rows, parsed.take(firsts), found, options, log, covariates=described
            )
        else:
            result = assemble(
                cells,
                parsed.take(kept),
                found,
                options,
                log,
                is_log=True,
                has_counts=bool(counted),
                covariates=described,
            )
    # A long table has one row for each step and feature, and most of those are there.
    is_long = result.X.nnz == len(codes) > max(np.prod(result.shape) / 2, 2 * len(found))
    if suspects := [name for name, is_named in unread.items() if is_named or is_long]:
        log.warn(
            f"each row counts as one event; if the column {suspects[0]!r} holds counts, name it "
            f"with count= (--count)"
        )
    return log.attached_to(result)


def _numeric_columns(table: Source, used: set[int]) -> dict[str, bool]:
    """The unused columns that begin with counts other than ones, and whether their names say so."""
    found = {}
    rows = table.first_chunk()[:200]
    for i in sorted(set(range(len(table.names))) - used):
        numbers = pd.to_numeric(pd.Series(map(as_label, rows[i]), dtype=object), errors="coerce")
        is_serial = (numbers.diff()[1:] == 1).all()
        if (
            (numbers >= 0).all()
            and (numbers % 1 == 0).all()
            and (numbers != 1).any()
            and not is_serial
        ):
            found[as_label(table.names[i])] = bool(_COUNT_NAME.fullmatch(folded(table.names[i])))
    return found
