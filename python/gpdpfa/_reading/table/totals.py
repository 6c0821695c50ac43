"""Features that only add up the others, known by their names and by their sums."""

import re

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.labels import as_text
from gpdpfa._reading.formats.rows import folded
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options
from gpdpfa._types import Array

_WORDS = (
    r"(?:sub|grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal|totalt|итого|всего|合计|合計"
)
_NAMED = re.compile(rf"(?:{_WORDS}):?")
_HINTED = re.compile(rf"(?:.*[\W_])?(?:{_WORDS}|all|overall|world|both|national)(?:[\W_].*)?")
FEWEST_COINCIDENCES = 4  # Distinct non-zero sums, for a feature whose name says nothing


def is_total(label: object) -> bool:
    return bool(_NAMED.fullmatch(folded(label)))


def not_totals(
    records: sparse.csr_array,
    blanks: sparse.csr_array,
    labels: pd.Index,
    options: Options,
    log: Log,
) -> Array:
    """A mask over the features of times x features. Those that were chosen by name all stay."""
    every = np.ones(len(labels), bool)
    if len(labels) < 2 or options.get("columns") is not None:
        return every
    columns = sparse.csc_array(records + blanks * np.nan if blanks.nnz else records)
    dropped = np.zeros(len(labels), bool)
    if isinstance(labels, pd.MultiIndex):
        for level, codes in zip(labels.levels, labels.codes, strict=True):
            into_levels = sparse.eye_array(len(level), format="csr")[codes]
            dropped |= _find(sparse.csc_array(columns @ into_levels), level, by_runs=False)[codes]
    else:
        dropped = _find(columns, labels, by_runs=True)
    if not dropped.any() or dropped.all():
        return every
    shown = ", ".join(repr(as_text(label)) for label in labels[dropped][:5])
    log.warn(
        f"left out, since each holds totals: {shown}{' and more' * int(dropped.sum() > 5)}; "
        "columns= (--columns) names the features to keep"
    )
    log.reading.totals = [as_text(label) for label in labels[dropped]]
    return ~dropped


def _find(columns: sparse.csc_array, labels: pd.Index, *, by_runs: bool) -> Array:
    values = sparse.csc_array(
        (np.nan_to_num(columns.data), columns.indices, columns.indptr), columns.shape
    )
    sums = values.sum(axis=0)
    complete = np.ones(columns.shape[0], bool)
    complete[columns.indices[np.isnan(columns.data)]] = False
    # A total is among the largest, unless it is one of many subtotals.
    largest = np.argsort(-sums, kind="stable")[:2000]
    hinted = [i for i in largest if _HINTED.fullmatch(folded(labels[i]))]
    found = np.zeros(len(labels), bool)
    found[[i for i in hinted if is_total(labels[i])]] = len(labels) > 1

    def adds_up(total: int, parts: Array) -> bool:
        own = values[:, [total]].toarray()[complete, 0]
        evidence = len(np.unique(own[own > 0])) >= (2 if total in hinted else FEWEST_COINCIDENCES)
        return bool(
            evidence
            and (sums[parts] > 0).sum() >= 2
            and np.array_equal(own, values[:, parts].sum(axis=1)[complete])
        )

    running = np.concatenate([[0], np.cumsum(complete @ values)])
    for i in largest[:200] if by_runs else []:  # The sum of the features just before or after it
        size = running[i + 1] - running[i]
        start, stop = np.searchsorted(running, [running[i] - size, running[i + 1] + size])
        before = running[start] == running[i] - size and adds_up(i, np.arange(start, i))
        found[i] |= before or (
            stop < len(running)
            and running[stop] == running[i + 1] + size
            and adds_up(i, np.arange(i + 1, stop))
        )
    for i in [*largest[:2], *hinted[:20]]:
        others = np.flatnonzero(~found & (np.arange(len(labels)) != i))
        found[i] |= adds_up(i, others)
    return found
