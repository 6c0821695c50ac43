"""A tensor's combinations with the largest rates, by branch and bound: few are ever looked at."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpdpfa._posterior.loadings import Loadings
from gpdpfa._types import Array

MOST_BRANCHES = 64  # That are expanded together


class CombinationSearch:
    """A rate is the sum over terms of a weight times one loading from each mode. The modes are
    fixed in turn, and those still open are bounded by their largest loadings."""

    def __init__(self, modes: Sequence[Loadings], excluded: Array, by: int | None) -> None:
        """`excluded` are rows of codes. With `by`, each label of that mode has its own leaders."""
        self.order = sorted(range(len(modes)), key=lambda m: m != by)
        self.is_grouped = by is not None
        self.modes = [modes[m] for m in self.order]
        self.excluded = set(map(tuple, excluded[:, self.order].tolist()))
        peaks = np.array([mode.peaks() for mode in self.modes])
        self.open_bounds = [peaks[depth + 1 :].prod(axis=0) for depth in range(len(modes))]

    def leaders(self, weights: Array, n: int) -> Iterator[Array]:
        """For each group, up to `n` rows of codes."""
        first = self.modes[0]
        for label in range(first.n_features if self.is_grouped else 1):
            best = _Best(n)
            if self.is_grouped:
                start = np.array([[label]])
                self._expand(start, weights * first[start[0]].toarray().T, best)
            else:
                self._expand(np.zeros((1, 0), int), weights[None], best)
            codes = np.array([codes for _, codes in best.found], np.intp)
            yield codes.reshape(-1, len(self.modes))[:, np.argsort(self.order)]

    def _expand(self, starts: Array, weights: Array, best: "_Best") -> None:
        """`starts` are rows of codes for the first modes, and `weights` their terms so far."""
        depth = starts.shape[1]
        mode = self.modes[depth]
        bounds = mode.rates(weights * self.open_bounds[depth]).ravel()
        order = np.flatnonzero(bounds > best.bar)
        order = order[np.argsort(-bounds[order], kind="stable")]
        size = 1  # A first dive sets a bar, before many branches are opened.
        while len(order) and bounds[order[0]] > best.bar:
            is_last = depth + 1 == len(self.modes)
            taken, order = np.split(order, [2 * best.n if is_last else size])
            taken = taken[bounds[taken] > best.bar]
            rows, labels = np.divmod(taken, mode.n_features)
            codes = np.column_stack([starts[rows], labels])
            if is_last:
                pairs = zip(bounds[taken].tolist(), map(tuple, codes.tolist()), strict=True)
                best.add([pair for pair in pairs if pair[1] not in self.excluded])
            else:
                self._expand(codes, weights[rows] * mode[labels].toarray().T, best)
            size = min(2 * size, MOST_BRANCHES)


class _Best:
    """The `n` largest rates so far, with their codes."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.found: list[tuple[float, tuple[int, ...]]] = []
        self.bar = 0.0

    def add(self, more: list[tuple[float, tuple[int, ...]]]) -> None:
        self.found = sorted(self.found + more, key=lambda one: (-one[0], one[1]))[: self.n]
        if len(self.found) == self.n:
            self.bar = self.found[-1][0] * (1 + 1e-12)  # Ties, of which a floor has many, stay out.
