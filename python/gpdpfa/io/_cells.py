"""From a reader's cells to a `Dataset`: corrections, running totals, bins and gaps."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.axis import working_days
from gpdpfa._data.covariates import BLANK
from gpdpfa._data.dataset import Dataset, counted
from gpdpfa._data.labels import as_text
from gpdpfa._machine import chunks, require_memory
from gpdpfa._types import Array
from gpdpfa.io._calendar import Bins, make_bins
from gpdpfa.io._coverage import Coverage, measure_coverage
from gpdpfa.io._notes import note, settle
from gpdpfa.io._options import Options
from gpdpfa.io._sequel import NothingNewError, Sequel
from gpdpfa.io._times import Times
from gpdpfa.io._totals import without_totals


@dataclass
class Cells:
    """By their row in the column of times. NaN is unobserved."""

    rows: list[Array] = field(default_factory=list)
    features: list[Array] = field(default_factory=list)
    counts: list[Array] = field(default_factory=list)
    covariates: list[pd.DataFrame] = field(default_factory=list)

    def add(self, rows: Array, features: Array, counts: Array) -> None:
        kept = counts != 0
        self.rows.append(rows[kept])
        self.features.append(features[kept])
        self.counts.append(counts[kept])


def assemble(
    cells: Cells,
    times: Times,
    labels: pd.Index,
    options: Options,
    *,
    is_log: bool,
    has_counts: bool = True,
) -> Dataset:
    """Without `has_counts` the rows are single events or words, which are never totals."""
    distinct = every_time = np.sort(pd.unique(times.values))
    sequel = options.get("every")
    if isinstance(sequel, Sequel):
        distinct = distinct[distinct > sequel.last_time]
        if len(distinct) == 0:
            raise NothingNewError
        if old := int((times.values <= sequel.last_time).sum()):
            note(
                f"{counted(old, 'row')} no later than those already fitted left out", warning=False
            )
        bins = sequel.bins(times, distinct)
        coverage = sequel.coverage(
            distinct,
            bins,
            counts_records=options["gaps"] == "missing" and has_counts,
            are_dates=times.are_dates,
        )
    else:
        bins = make_bins(times, distinct, options, is_log=is_log)
        coverage = measure_coverage(times, distinct, bins, gaps=str(options["gaps"]), is_log=is_log)
        seen = coverage.by_step > 0
        settle(
            records_per_step=float(
                np.median(
                    coverage.records[seen & (coverage.records > 0)]
                    / coverage.by_step[seen & (coverage.records > 0)]
                )
            )
        )
    settle(last_time=int(distinct[-1]))
    rows, features, counts = (
        np.concatenate(parts) if len(parts) > 1 else parts[0]
        for parts in (cells.rows, cells.features, cells.counts)
    )
    if not has_counts:
        if len(distinct) < len(every_time):
            counts = counts * (times.values[rows] >= distinct[0])
        X = sparse.csr_array(
            (counts.astype(np.int64), (bins.steps[rows], features)), (len(bins.labels), len(labels))
        )
        return _with_gaps(X, None, coverage, bins, labels, cells, is_log)

    moments = np.searchsorted(every_time, times.values)[rows]
    blank, shape = np.isnan(counts), (len(every_time), len(labels))
    if options.get("cumulative"):
        records = _differences(moments, features, counts, every_time, labels, options, is_log)
    else:
        records = sparse.csr_array((np.nan_to_num(counts), (moments, features)), shape)
        records = sparse.csr_array(
            records + sparse.csr_array((counts[blank], (moments[blank], features[blank])), shape)
        )
    records, labels = without_totals(records[len(every_time) - len(distinct) :], labels, options)
    if options.get("cumulative") is None:
        _warn_if_cumulative(records)
    into_bins = sparse.csr_array(
        (
            np.ones(len(distinct)),
            (np.searchsorted(bins.edges, distinct, side="right") - 1, np.arange(len(distinct))),
        ),
        (len(bins.labels), len(distinct)),
    )
    blanks = into_bins @ sparse.csr_array(
        (np.isnan(records.data) * 1.0, records.indices, records.indptr), records.shape
    )
    records.data = np.nan_to_num(records.data)
    X = sparse.csr_array(into_bins @ records).astype(np.int64)
    return _with_gaps(
        X, sparse.coo_array(blanks) if blanks.nnz else None, coverage, bins, labels, cells, is_log
    )


def _with_gaps(
    X: sparse.csr_array,
    blanks: sparse.coo_array | None,
    coverage: Coverage,
    bins: Bins,
    labels: pd.Index,
    cells: Cells,
    is_log: bool,
) -> Dataset:
    """`blanks` counts each cell's records that have no value."""
    X.sum_duplicates()
    X.eliminate_zeros()
    part, absent = coverage.by_step, coverage.by_step == 0
    missing: Any = absent if absent.any() else None
    unseen = None
    if blanks is not None:
        shares = blanks.data / coverage.records[blanks.row]

        def at(chosen: Array, values: Array) -> sparse.csr_array:
            return sparse.csr_array(
                (values[chosen], (blanks.row[chosen], blanks.col[chosen])), X.shape
            )

        if (whole := shares >= 1).any():
            steps = sparse.csr_array(absent[:, None]) @ sparse.csr_array(
                np.ones((1, X.shape[1]), bool)
            )
            missing = at(whole, whole) + steps
        if not whole.all():
            unseen = at(~whole, shares)
            note(
                f"{counted(unseen.nnz, 'cell')} lack some of their records; the counts that "
                "were seen "
                "are kept, and a fit draws the rest",
                warning=False,
            )
    is_partial = (part > 0) & (part < 1)
    return Dataset(
        X,
        bins.labels,
        labels,
        missing,
        bins.unit,
        coverage=np.where(is_partial, part, 1) if is_partial.any() else None,
        unseen=unseen,
        covariates=_covariates(cells, bins),
        is_log=is_log,
    )


def _covariates(cells: Cells, bins: Bins) -> pd.DataFrame | None:
    """A step has the label of most of its rows."""
    if not cells.covariates:
        return None
    table, result = pd.concat(cells.covariates, ignore_index=True), {}
    for name, column in table.items():
        codes, levels = pd.factorize(column.replace("", BLANK))
        votes = sparse.csr_array(
            (np.ones(len(codes)), (bins.steps, codes)), (len(bins.labels), len(levels))
        )
        if mixed := int((np.diff(votes.indptr) > 1).sum()):
            note(
                f"{name!r} has several labels in {counted(mixed, bins.unit)}, which take the "
                "commonest"
            )
        chosen = pd.Series(
            levels[
                np.where(
                    np.diff(votes.indptr) > 0, votes.argmax(axis=1), np.bincount(codes).argmax()
                )
            ]
        )
        numbers = pd.to_numeric(chosen, errors="coerce")
        result[name] = numbers if (numbers.notna() | (chosen == BLANK)).all() else chosen
    return pd.DataFrame(result)


def _differences(
    moments: Array,
    features: Array,
    counts: Array,
    distinct: Array,
    labels: pd.Index,
    options: Options,
    is_log: bool,
) -> sparse.csr_array:
    """A rise is known only between two records that follow each other."""
    require_memory({"the running totals": 40.0 * len(distinct) * len(labels)})
    totals = sparse.coo_array((counts, (moments, features)), (len(distinct), len(labels))).toarray()
    if is_log:  # Before its first row a feature stands at zero, and later it is only unreported.
        listed = np.zeros(totals.shape, bool)
        listed[moments, features] = True
        totals[~listed & np.logical_or.accumulate(listed)] = np.nan
    rises = np.diff(totals, axis=0, prepend=np.nan)
    gaps = np.diff(distinct)
    if options["gaps"] == "missing" and len(gaps) and not working_days(distinct):
        rises[1 + np.flatnonzero(gaps > 1.4 * np.median(gaps))] = np.nan
    note(
        "the running totals are differenced; the first time, and any after a gap, are unobserved",
        warning=False,
    )
    if (falls := np.argwhere(rises < 0)).size:
        row, column = falls[0]
        rule = options.get("negative") or "error"
        when = (
            as_text(pd.Timestamp(distinct[row], unit="s")) if distinct[-1] > 1e6 else distinct[row]
        )
        if rule == "error":
            raise ValueError(
                f"the running total of {as_text(labels[column])!r} falls by "
                f"{-rises[row, column]:.0f} at {when}: "
                "for such negative corrections, pass negative='zero' or 'missing' (--negative)"
            )
        note(f"{counted(len(falls), 'fall')} in the running totals taken as {rule}", warning=False)
        rises[rises < 0] = 0 if rule == "zero" else np.nan
    return sparse.csr_array(rises)


def _warn_if_cumulative(records: sparse.csr_array) -> None:
    """Counts that grow still fall now and then by chance; running totals all but never do."""
    if records.shape[0] < 6:
        return
    columns = sparse.csc_array(records)
    largest = np.argsort(-np.diff(columns.indptr), kind="stable")[
        next(chunks(200, records.shape[0]), slice(0))
    ][:200]
    rises = falls = 0
    for column in columns[:, largest].toarray().T:
        values = column[column > 0]
        changes = np.diff(values)
        rises, falls = rises + (changes > 0).sum(), falls + (changes < 0).sum()
    if rises >= 12 and falls <= 0.03 * rises:
        note(
            "the counts hardly ever fall, so they may be running totals: if so pass "
            "cumulative=True "
            "(--cumulative), and if not, cumulative=False (--not-cumulative)"
        )
