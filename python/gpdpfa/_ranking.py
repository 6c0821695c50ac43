"""The largest values of a stream, so that no array of them all need exist."""

import numpy as np

from gpdpfa._types import Array


class TopN:
    """The `n` largest values so far in each of some lists, in order. Ties go to the lower key."""

    def __init__(self, n: int, n_lists: int = 1, above: float = 0) -> None:
        """Only a value `above` that is a candidate."""
        self.n = n
        self.bars = np.full(n_lists, np.nextafter(above, np.inf))  # What it takes to get in
        self.lists = self.keys = self.ranks = np.zeros(0, int)
        self.values = np.zeros(0)
        self.details: list[Array] = []

    def add(self, lists: Array | int, keys: Array | int, values: Array, *details: Array) -> None:
        """All are broadcast together. The `details` are carried along."""
        columns = np.broadcast_arrays(lists, keys, values, *details)
        contends = columns[2] >= self.bars[columns[0]]
        columns = tuple(column[contends] for column in columns)
        self.details = self.details or [column[:0] for column in columns[3:]]
        # A thin slice first raises the bars, and most of the rest is then never sorted.
        stride = len(columns[0]) // max(4 * self.n * len(self.bars), 1)
        if stride > 1:
            is_first = np.arange(len(columns[0])) % stride == 0
            self._merge([column[is_first] for column in columns])
            contends = ~is_first & (columns[2] >= self.bars[columns[0]])
            columns = tuple(column[contends] for column in columns)
        self._merge(list(columns))

    def _merge(self, new: list[Array]) -> None:
        old = [self.lists, self.keys, self.values, *self.details]
        columns = [np.append(*pair) for pair in zip(old, new, strict=True)]
        lists, keys, values = columns[:3]
        order = np.lexsort((keys, -values, lists))
        ranks = 1 + np.arange(len(order)) - np.searchsorted(lists[order], lists[order])
        kept = order[ranks <= self.n]
        self.ranks = ranks[ranks <= self.n]
        self.lists, self.keys, self.values, *self.details = (column[kept] for column in columns)
        is_last = self.ranks == self.n
        self.bars[self.lists[is_last]] = self.values[is_last]
