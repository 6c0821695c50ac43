"""Long lists of positions, which NumPy's `unique` and `argsort` are slow at."""

import numpy as np

from gpdpfa._types import Array


def distinct(positions: Array) -> tuple[Array, Array]:
    """The distinct positions, or rows of them, in order; and each one's place among those."""
    if positions.ndim == 1:
        is_used = np.bincount(positions) > 0
        return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[positions]
    places = np.zeros(len(positions), np.int64)
    firsts = places[:0]
    for column in positions.T:
        keys = places * (column.max(initial=0) + 1) + column
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return positions[firsts], places


def in_order(keys: Array) -> Array:
    """A stable `argsort` of keys that are not negative. Plain numbers sort several times sooner."""
    if int(keys.max(initial=0)) * len(keys) >= 2**62:
        return np.argsort(keys, kind="stable")
    return np.sort(keys.astype(np.int64) * len(keys) + np.arange(len(keys))) % max(len(keys), 1)
