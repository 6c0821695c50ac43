"""Gamma filters: discounted counts over discounted offsets, always without the step itself."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from gpdpfa._sampling import core
from gpdpfa._types import Array

FOREVER = 1e9  # As a memory, in steps
PRIOR_COUNT = 0.1  # Keeps a level above zero


def discounted(values: Array, memory: float, both_sides: bool) -> Array:
    """Row t sums the rows before t, and with `both_sides` those after it. Neighbours weigh 1."""
    rows = values.reshape(len(values), -1)
    return core.discounted(rows, np.exp(-1 / memory), both_sides).reshape(values.shape)


def discounted_at(
    counts: sparse.csc_array, steps: Array, columns: Array, both_sides: bool
) -> Callable[[float], Array]:
    """`discounted(counts, memory)[steps, columns]` for any memory, at the cost of the non-zeros."""
    span = counts.shape[0] + 1
    owners = np.repeat(np.arange(counts.shape[1]), np.diff(counts.indptr))
    # An empty cell at each end gives every query a neighbour.
    keys = np.concatenate([[-span], owners * span + counts.indices, [counts.shape[1] * span]])
    values, wanted = np.concatenate([[0.0], counts.data, [0.0]]), columns * span + steps

    def distance(first: Array, second: Array) -> Array:
        return np.where(first // span == second // span, abs(second - first), np.inf)

    later = np.searchsorted(keys, wanted)
    sides = [(1, later - 1), (-1, later + (keys[later] == wanted))][: 1 + both_sides]
    gaps, reaches = distance(keys[:-1], keys[1:]), [distance(keys[i], wanted) - 1 for _, i in sides]

    def sums(memory: float) -> Array:
        total = np.zeros(wanted.shape)
        for (way, nearest), reach in zip(sides, reaches, strict=True):
            # Each running sum is its count plus the last sum, faded: a bidiagonal system.
            bands = [np.ones(len(keys)), np.append(-np.exp(-gaps[::way] / memory), 0)]
            running = solve_banded((1, 0), bands, values[::way], check_finite=False)[::way]
            total += running[nearest] * np.exp(-reach / memory)
        return total

    return sums


def levels(counts: Sequence[Array], offsets: Sequence[Array], prior: Array) -> list[Array]:
    """From sums for each memory, the longest last. Each level leans on the next by the offset
    `prior`, which decides where a short memory has seen nothing."""
    level = np.where(
        offsets[-1] > prior * 1e-9, (counts[-1] + PRIOR_COUNT) / (offsets[-1] + prior), 1
    )
    result = [level]
    for count, offset in zip(counts[-2::-1], offsets[-2::-1], strict=True):
        result.append((count + prior * result[-1]) / (offset + prior))
    return result[::-1]
