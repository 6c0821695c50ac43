"""Gamma filters: discounted counts over discounted offsets, always without the step itself."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from gpdpfa._posterior.loadings import is_range
from gpdpfa._sampling import core
from gpdpfa._types import Array

FOREVER = 1e9  # As a memory, in steps
PRIOR_COUNT = 0.1  # Keeps a level above zero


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
    """`discounted(counts, memory)[steps, columns]` for each memory, at the non-zeros' cost."""
    steps, columns = np.broadcast_arrays(steps, columns)
    keys = (columns.astype(np.int64) * counts.shape[0] + steps).ravel()
    order = np.argsort(keys, kind="stable")
    sums = core.discounted_at(
        counts.sorted_indices().T,
        steps.ravel()[order],
        columns.ravel()[order],
        np.exp(-1 / np.array(memories)),
        both_sides,
    )
    if not is_range(order, len(order)):
        sums[:, order] = sums.copy()
    return sums.reshape(len(memories), *steps.shape)


def levels(counts: Sequence[Array], offsets: Sequence[Array], prior: Array) -> list[Array]:
    """From sums for each memory, the longest last. Each level leans on the next by the offset
    `prior`, which decides where a short memory has seen nothing."""
    level = np.where(
        offsets[-1] > prior * 1e-9, (counts[-1] + PRIOR_COUNT) / (offsets[-1] + prior), 1
    )
    result = [level]
    for count, offset in zip(counts[-2::-1], offsets[-2::-1], strict=True):
        level = prior * level
        level += count
        level /= offset + prior
        result.append(level)
    return result[::-1]
