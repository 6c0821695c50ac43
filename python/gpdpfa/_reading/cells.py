"""From a reader's cells to a `Dataset`: corrections, running totals, bins and gaps."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.dataset import Dataset, counted
from gpdpfa._reading.notes import note, settle
from gpdpfa._reading.options import Options, listed
from gpdpfa._reading.table.covariates import by_step
from gpdpfa._reading.table.running_totals import differences, warn_if_cumulative
from gpdpfa._reading.table.totals import not_totals
from gpdpfa._reading.time.bins import Bins, make_bins
from gpdpfa._reading.time.coverage import Coverage, measure_coverage
from gpdpfa._reading.time.sequel import NothingNewError, Sequel
from gpdpfa._reading.time.times import Times
from gpdpfa._types import Array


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

    def drop_rows(self, dropped: Array) -> None:
        if not dropped.any():
            return
        rows, features, counts = map(np.concatenate, (self.rows, self.features, self.counts))
        kept, numbers = ~dropped[rows], np.cumsum(~dropped) - 1
        self.rows, self.features, self.counts = (
            [numbers[rows[kept]]],
            [features[kept]],
            [counts[kept]],
        )
        if self.covariates:
            self.covariates = [pd.concat(self.covariates)[~dropped]]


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
    distinct = np.sort(pd.unique(times.values))
    new, bins, coverage = _binned(times, distinct, options, is_log, has_counts)
    rows, features, counts = (
        np.concatenate(parts) if len(parts) > 1 else parts[0]
        for parts in (cells.rows, cells.features, cells.counts)
    )
    if not has_counts:
        if new:
            counts = counts * (times.values[rows] >= distinct[new])
        shape = (len(bins.labels), len(labels))
        X = sparse.csr_array((counts.astype(np.int64), (bins.steps[rows], features)), shape)
        return _with_covariates(
            _with_gaps(X, None, coverage, bins, labels, is_log), cells, bins, options
        )

    # Totals and running totals show only before the times are binned.
    moments = np.searchsorted(distinct, times.values)
    places, shape = (moments[rows], features), (len(distinct), len(labels))
    if options.get("cumulative"):
        records = differences(*places, counts, distinct, labels, options, is_log)
        blanks = sparse.csr_array(
            (np.isnan(records.data) * 1.0, records.indices, records.indptr), shape, copy=True
        )
        blanks.eliminate_zeros()
        records.data = np.nan_to_num(records.data)
    else:
        records = sparse.csr_array((np.nan_to_num(counts), places), shape)
        blanks = _blank_shares(
            np.isnan(counts), places, shape, None if is_log else np.bincount(moments)
        )
    kept = not_totals(records[new:], blanks[new:], labels, options)
    if not kept.all():
        records, blanks, labels = records[:, kept], blanks[:, kept], labels[kept]
        labels = labels.remove_unused_levels() if labels.nlevels > 1 else labels
    if options.get("cumulative") is None:
        warn_if_cumulative(records)
    steps = np.searchsorted(bins.edges, distinct[new:], side="right") - 1
    into_bins = sparse.csr_array(
        (np.ones(len(steps)), (steps, np.arange(new, len(distinct)))),
        (len(bins.labels), len(distinct)),
    )
    X, unseen = (into_bins @ records).astype(np.int64), sparse.coo_array(into_bins @ blanks)
    found = _with_gaps(X, unseen if unseen.nnz else None, coverage, bins, labels, is_log)
    return _with_covariates(found, cells, bins, options)


def _with_covariates(found: Dataset, cells: Cells, bins: Bins, options: Options) -> Dataset:
    numeric = tuple(map(str, listed(options.get("numeric"))))
    return replace(found, covariates=by_step(cells.covariates, bins), numeric=numeric)


def _binned(
    times: Times, distinct: Array, options: Options, is_log: bool, has_counts: bool
) -> tuple[int, Bins, Coverage]:
    """And first, how many of the distinct times an earlier file has covered."""
    sequel, gaps = options.get("every"), str(options["gaps"])
    settle(last_time=int(distinct[-1]))
    if not isinstance(sequel, Sequel):
        if sequel is not None or (is_log and not has_counts):
            settle(dated_by="start")
        bins = make_bins(times, distinct, options, is_log=is_log)
        is_rebinned = is_log or sequel is not None  # A table's own spacing leaves no bin partial.
        coverage = measure_coverage(
            times, distinct, bins, gaps=gaps, is_log=is_log, is_rebinned=is_rebinned
        )
        seen = (coverage.by_step > 0) & (coverage.records > 0)
        settle(records_per_step=float(np.median(coverage.records[seen] / coverage.by_step[seen])))
        return 0, bins, coverage
    new = sequel.first_new(times, distinct)
    if new == len(distinct):
        raise NothingNewError
    if old := int((times.values < distinct[new]).sum()):
        settle(old_rows=old)
        note(
            f"left out, as no later than the last one fitted: {counted(old, 'row')}", warning=False
        )
    bins = sequel.bins(times, distinct[new:])
    by_records = gaps == "missing" and has_counts
    return (
        new,
        bins,
        sequel.coverage(distinct[new:], bins, counts_records=by_records, are_dates=times.are_dates),
    )


def _blank_shares(
    blank: Array, places: tuple[Array, Array], shape: tuple[int, int], rows_by_time: Array | None
) -> sparse.csr_array:
    """Of each time and feature's rows. A wide table's zeros are not among `places`."""
    shares = sparse.coo_array((np.ones(blank.sum()), (places[0][blank], places[1][blank])), shape)
    shares.sum_duplicates()
    if rows_by_time is not None:
        shares.data /= rows_by_time[shares.row]
    elif shares.nnz:
        shares.data /= sparse.csr_array((np.ones(len(blank)), places), shape)[
            shares.row, shares.col
        ]
    return shares.tocsr()


def _with_gaps(
    X: sparse.csr_array,
    blanks: sparse.coo_array | None,
    coverage: Coverage,
    bins: Bins,
    labels: pd.Index,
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

        if (whole := shares > 1 - 1e-9).any():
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
        is_log=is_log,
    )
