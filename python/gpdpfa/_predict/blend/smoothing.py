"""Exponentially weighted sums over steps, which always leave out the step itself."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from gpdpfa._posterior.loadings import is_range
from gpdpfa._sampling import core
from gpdpfa._types import Array

FOREVER = 1e9  # As a memory, in steps


def discounted(values: Array, memory: float, both_sides: bool) -> Array:
    """Row t sums the rows before t, and with `both_sides` those after it. Neighbours weigh 1."""
    rows = values.reshape(len(values), -1)
    return core.discounted(rows, np.exp(-1 / memory), both_sides).reshape(values.shape)


def discounted_at(
    counts: sparse.csc_array,
    steps: Array,
    columns: Array,
    memories: Sequence[float],
    both_sides: bool,
) -> Array:
    """`discounted(counts, memory)[steps, columns]` for each memory, at the non-zeros' cost. The
    cells are two lists, and may lie in the step after the last."""
    n_steps, n_columns = counts.shape
    counts = counts if counts.has_sorted_indices else counts.sorted_indices()
    order = np.argsort(columns.astype(np.int64) * (n_steps + 1) + steps, kind="stable")
    sums = core.discounted_at(
        sparse.csr_array((counts.data, counts.indices, counts.indptr), (n_columns, n_steps + 1)),
        steps[order],
        columns[order],
        np.exp(-1 / np.array(memories)),
        both_sides,
    )
    if not is_range(order, len(order)):
        sums[:, order] = sums.copy()
    return sums


def with_next_step(values: Array) -> Array:
    """With one more row, of zeros: the origin of a forecast."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))])


def running_sums(values: Array) -> Array:
    """Row t sums the rows before it; the last row sums all."""
    return np.cumsum(np.pad(values, ((1, 0), (0, 0))), axis=0)


def centred_level(counts: Array, offsets: Array, width: int) -> Array:
    """Counts over offsets in the `width` steps around each step, or the nearest such window."""
    width = min(width, len(counts))
    first = np.clip(np.arange(len(counts)) - width // 2, 0, len(counts) - width)
    count, offset = (s[first + width] - s[first] for s in map(running_sums, (counts, offsets)))
    return np.asarray(count.clip(0) / np.maximum(offset, 1e-9 * offsets.mean(axis=0) + 1e-100))
