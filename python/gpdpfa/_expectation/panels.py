"""Runs of features over a window, with the levels that their filters give at any cells.

There are three kinds of offset: each factor at its mean level, all following the total, and each
on its own course. Cells are given as two lists, or as a column of steps and a row of features.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from gpdpfa._expectation.filters import FOREVER, discounted, discounted_at, levels
from gpdpfa._posterior.loadings import Loadings, is_range
from gpdpfa._types import Array

MEMORIES = (0.5, 1.5, 4, 12, 40, 150, FOREVER)  # In steps
# For each kind of offset: its memories, and its prior in average steps. The factors' offset can
# all but vanish for a while, so a few counts must not move its level far.
KINDS = ((MEMORIES, 0.05), (MEMORIES, 0.05), ((12, 40, FOREVER), 5.0))
# Features whose counts in a step lie between these share weights. Those with none are apart.
SIZES = (0.03, 0.5, 10)
N_GROUPS = len(SIZES) + 2
SIZE_MEMORY = 40


def _with_lags_made_up(found: list[Array]) -> list[Array]:
    """An average lags a rise or a fall, by about half its lead on the next longer one."""
    return found + [a * np.sqrt(np.clip(a / b, 0.25, 4)) for a, b in pairwise(found[1:4])]


def _at(table: Array, steps: Array, columns: Array) -> Array:
    """`table[steps, columns]`. Whole rows are many times quicker to take."""
    if steps.ndim == 1 or not is_range(columns[0], table.shape[1]):
        return np.asarray(table[steps, columns])
    return table if is_range(steps[:, 0], len(table)) else table[steps[:, 0]]


class Panel(ABC):
    def __init__(self, n_kinds: int, both_sides: bool) -> None:
        self.n_kinds, self.both_sides = n_kinds, both_sides

    @abstractmethod
    def _counts_at(self, steps: Array, columns: Array) -> list[Array]:
        """Their discounted sums, for each memory."""

    @abstractmethod
    def _offsets_at(self, kind: int, memory: float, steps: Array, columns: Array) -> Array: ...

    @abstractmethod
    def _mean_offsets(self, kind: int) -> Array: ...

    def levels(self, steps: Array, columns: Array) -> tuple[list[list[Array]], Array]:
        """For each kind of offset and each memory, from the other steps; and the cells' groups."""
        counts = dict(zip(MEMORIES, self._counts_at(steps, columns), strict=True))
        found = [
            levels(
                [counts[memory] for memory in memories],
                [self._offsets_at(kind, memory, steps, columns) for memory in memories],
                prior * self._mean_offsets(kind)[columns] + 1e-100,
            )
            for kind, (memories, prior) in enumerate(KINDS[: self.n_kinds])
        ]
        sizes = found[0][MEMORIES.index(SIZE_MEMORY)] * self._mean_offsets(0)[columns]
        if not self.both_sides:
            found[0] = _with_lags_made_up(found[0])
        return found, np.where(counts[FOREVER] > 1e-9, 1 + np.digitize(sizes, SIZES), 0)


class DensePanel(Panel):
    def __init__(self, counts: Array, offsets: Sequence[Array], both_sides: bool) -> None:
        super().__init__(len(offsets), both_sides)
        self.counts, self.offsets = counts, offsets

    def levels_since(self, starts: Array, steps: Array, columns: Array) -> list[Array]:
        """The first kind's forward levels, with all before `starts` forgotten."""

        def sums(values: Array, memory: float) -> Array:
            table = discounted(values, memory, both_sides=False)
            faded = table[starts, columns] * np.exp((starts - steps) / memory)
            return np.maximum(_at(table, steps, columns) - faded, 0)

        counts, offsets = ([sums(x, m) for m in MEMORIES] for x in (self.counts, self.offsets[0]))
        return _with_lags_made_up(
            levels(counts, offsets, KINDS[0][1] * self._mean_offsets(0)[columns] + 1e-100)
        )

    def _counts_at(self, steps: Array, columns: Array) -> list[Array]:
        return [_at(discounted(self.counts, m, self.both_sides), steps, columns) for m in MEMORIES]

    def _offsets_at(self, kind: int, memory: float, steps: Array, columns: Array) -> Array:
        return _at(discounted(self.offsets[kind], memory, self.both_sides), steps, columns)

    def _mean_offsets(self, kind: int) -> Array:
        offsets = self.offsets[kind]
        return np.asarray(offsets.sum(axis=0) / np.maximum((offsets > 0).sum(axis=0), 1))


class SparsePanel(Panel):
    """A discounted offset is the loadings times the discounted course, so zeros cost nothing."""

    def __init__(
        self,
        counts: sparse.csc_array,
        sums: Callable[[int, float], Array],
        loadings: Sequence[Loadings],
        both_sides: bool,
    ) -> None:
        super().__init__(len(loadings), both_sides)
        self.counts, self.sums, self.loadings = counts, sums, loadings

    def _counts_at(self, steps: Array, columns: Array) -> list[Array]:
        return list(discounted_at(self.counts, steps, columns, MEMORIES, self.both_sides))

    def _offsets_at(self, kind: int, memory: float, steps: Array, columns: Array) -> Array:
        return self.loadings[kind].at(self.sums(kind, memory), steps, columns) + 1e-100

    def _mean_offsets(self, kind: int) -> Array:
        return self.loadings[kind].rates(self.sums(kind, 0))
