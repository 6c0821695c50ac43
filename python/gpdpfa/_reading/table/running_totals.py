"""Running totals: noticing them, and taking their differences."""

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text
from gpdpfa._data.spacing import working_days
from gpdpfa._machine import chunks, require_memory
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options
from gpdpfa._types import Array


def differences(
    moments: Array,
    features: Array,
    counts: Array,
    distinct: Array,
    labels: pd.Index,
    options: Options,
    is_log: bool,
    log: Log,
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
    log.note(
        "the running totals are differenced; the first time, and any after a gap, are unobserved"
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
        log.note(f"{counted(len(falls), 'fall')} in the running totals taken as {rule}")
        rises[rises < 0] = 0 if rule == "zero" else np.nan
    return sparse.csr_array(rises)


def warn_if_cumulative(records: sparse.csr_array, log: Log) -> None:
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
        rises += (changes > 0).sum()
        falls += (changes < 0).sum()
    if rises >= 8 and falls <= 0.03 * rises:
        log.warn(
            "the counts hardly ever fall, so they may be running totals: if so pass "
            "cumulative=True "
            "(--cumulative), and if not, cumulative=False (--not-cumulative)"
        )
