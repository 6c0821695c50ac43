"""From a reader's cells to a `Dataset`: corrections, running totals, bins and gaps."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.dataset import Dataset, counted
from gpdpfa._data.rows import Rows, with_narrow_indices
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options, listed
from gpdpfa._reading.table.covariates import by_step
from gpdpfa._reading.table.running_totals import differences, warn_if_cumulative
from gpdpfa._reading.table.totals import not_totals
from gpdpfa._reading.time.bins import Bins, make_bins
from gpdpfa._reading.time.coverage import Coverage, measure_coverage
from gpdpfa._reading.time.sequel import NothingNewError, Sequel
from gpdpfa._reading.time.times import Times
from gpdpfa._types import Array


def assemble(
    cells: sparse.coo_array,
    times: Times,
    labels: pd.Index,
    options: Options,
    log: Log,
    *,
    is_log: bool,
    has_counts: bool = True,
    covariates: pd.DataFrame | None = None,
) -> Dataset:
    """`cells` and `covariates` have a row for each of the times. NaN is unobserved, and a log's
    stored zero is a record. Without `has_counts` the rows are single events."""
    distinct = np.sort(pd.unique(times.values))
    new, bins, coverage = _binned(times, distinct, options, log, is_log, has_counts)
    if has_counts:
        records, blanks = _by_time(cells, times, distinct, labels, options, log, is_log)
        records, blanks, labels = _without_totals(records[new:], blanks[new:], labels, options, log)
        into_bins = _into_bins(distinct[new:], bins)
        X = (into_bins @ records).astype(np.int64)
        found = _with_gaps(X, sparse.coo_array(into_bins @ blanks), coverage, bins, labels, log)
    else:
        counts = cells.data * (times.values[cells.row] >= distinct[new]) if new else cells.data
        places = (bins.steps[cells.row], cells.col)
        X = sparse.csr_array((counts.astype(np.int64), places), (len(bins.labels), len(labels)))
        found = _with_gaps(X, sparse.coo_array(X.shape), coverage, bins, labels, log)
    return _with_covariates(replace(found, is_log=is_log), covariates, bins, options, log)


def assemble_rows(
    rows: Rows,
    times: Times,
    labels: pd.Index,
    options: Options,
    log: Log,
    *,
    is_log: bool = True,
    covariates: pd.DataFrame | None = None,
) -> Dataset:
    """The same for rows that are kept, and whose steps are yet to be found."""
    distinct = np.sort(pd.unique(times.values))
    new, bins, coverage = _binned(times, distinct, options, log, is_log, has_counts=False)
    rows = replace(rows, steps=bins.steps).take(np.flatnonzero(times.values >= distinct[new]))
    X = rows.sums(len(bins.labels))
    found = _with_gaps(X, sparse.coo_array(X.shape), coverage, bins, labels, log)
    return _with_covariates(replace(found, is_log=True, rows=rows), covariates, bins, options, log)


def _with_covariates(
    found: Dataset, covariates: pd.DataFrame | None, bins: Bins, options: Options, log: Log
) -> Dataset:
    return replace(
        found,
        covariates=None if covariates is None else by_step(covariates, bins, log),
        numeric=tuple(map(str, listed(options.get("numeric")))),
    )


def _by_time(
    cells: sparse.coo_array,
    times: Times,
    distinct: Array,
    labels: pd.Index,
    options: Options,
    log: Log,
    is_log: bool,
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Distinct times x features: the counts, and the share of the rows that are blank."""
    moments = np.searchsorted(distinct, times.values)
    places = (moments[cells.row], cells.col)
    shape = (len(distinct), len(labels))
    if not options.get("cumulative"):
        records = sparse.csr_array((np.nan_to_num(cells.data), places), shape)
        rows_by_time = None if is_log else np.bincount(moments)
        return records, _blank_shares(np.isnan(cells.data), places, shape, rows_by_time)
    records = differences(*places, cells.data, distinct, labels, options, is_log, log)
    blanks = sparse.csr_array(
        (np.isnan(records.data) * 1.0, records.indices, records.indptr), shape, copy=True
    )
    blanks.eliminate_zeros()
    records.data = np.nan_to_num(records.data)
    return records, blanks


def _without_totals(
    records: sparse.csr_array,
    blanks: sparse.csr_array,
    labels: pd.Index,
    options: Options,
    log: Log,
) -> tuple[sparse.csr_array, sparse.csr_array, pd.Index]:
    """Totals and running totals show only before the times are binned."""
    kept = not_totals(records, blanks, labels, options, log)
    if not kept.all():
        records = records[:, kept]
        blanks = blanks[:, kept]
        labels = labels[kept].remove_unused_levels() if labels.nlevels > 1 else labels[kept]
    if options.get("cumulative") is None:
        warn_if_cumulative(records, log)
    return records, blanks, labels


def _into_bins(distinct: Array, bins: Bins) -> sparse.csr_array:
    steps = np.searchsorted(bins.edges, distinct, side="right") - 1
    return sparse.csr_array(
        (np.ones(len(steps)), (steps, np.arange(len(steps)))), (len(bins.labels), len(steps))
    )


def _binned(
    times: Times, distinct: Array, options: Options, log: Log, is_log: bool, has_counts: bool
) -> tuple[int, Bins, Coverage]:
    """And first, how many of the distinct times an earlier file has covered."""
    sequel = options.get("every")
    gaps = str(options["gaps"])
    log.reading.last_time = int(distinct[-1])
    if not isinstance(sequel, Sequel):
        if sequel is not None or (is_log and not has_counts):
            log.reading.dated_by = "start"
        bins = make_bins(times, distinct, options, log, is_log=is_log)
        is_rebinned = is_log or sequel is not None  # A table's own spacing leaves no bin partial.
        coverage = measure_coverage(
            times, distinct, bins, log, gaps=gaps, is_log=is_log, is_rebinned=is_rebinned
        )
        seen = (coverage.by_step > 0) & (coverage.records > 0)
        log.reading.records_per_step = float(
            np.median(coverage.records[seen] / coverage.by_step[seen])
        )
        return 0, bins, coverage
    new = sequel.first_new(times, distinct)
    if new == len(distinct):
        raise NothingNewError
    if old := int((times.values < distinct[new]).sum()):
        log.reading.old_rows = old
        log.note(f"left out, as no later than the last one fitted: {counted(old, 'row')}")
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
    blanks: sparse.coo_array,
    coverage: Coverage,
    bins: Bins,
    labels: pd.Index,
    log: Log,
) -> Dataset:
    """`blanks` counts each cell's records that have no value."""
    X.sum_duplicates()
    X.eliminate_zeros()
    part = coverage.by_step
    absent = coverage.by_step == 0
    missing: Any = absent if absent.any() else None
    unseen = None
    if blanks.nnz:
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
            log.note(
                f"{counted(unseen.nnz, 'cell')} lack some of their records; the counts that "
                "were seen are kept, and a fit draws the rest"
            )
    is_partial = (part > 0) & (part < 1)
    return Dataset(
        with_narrow_indices(X),
        bins.labels,
        labels,
        missing,
        bins.unit,
        coverage=np.where(is_partial, part, 1) if is_partial.any() else None,
        unseen=unseen,
    )
