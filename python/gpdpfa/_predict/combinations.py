"""A tensor's combinations with the largest rates, by branch and bound: few are ever looked at."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpdpfa._data.pairs import SelfLoops
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._ranking import TopN
from gpdpfa._types import Array

MOST_BRANCHES = 64  # That are expanded together


class CombinationSearch:
    """A rate is the sum over terms of a weight times one loading from each mode. The modes are
    fixed in turn, and those still open are bounded by their largest loadings."""

    def __init__(
        self, modes: Sequence[Loadings], excluded: Array, loops: SelfLoops, by: int | None
    ) -> None:
        """`excluded` are rows of codes. With `by`, each label of that mode has its own top n."""
        self.order = sorted(range(len(modes)), key=lambda m: m != by)
        self.loops = loops
        self.is_grouped = by is not None
        self.modes = [modes[m] for m in self.order]
        self.excluded = set(map(tuple, excluded[:, self.order].tolist()))
        peaks = np.array([mode.peaks() for mode in self.modes])
        self.open_bounds = [peaks[depth + 1 :].prod(axis=0) for depth in range(len(modes))]

    def top_n(self, weights: Array, n: int) -> Iterator[Array]:
        """For each group, up to `n` rows of codes."""
        first = self.modes[0]
        for label in range(first.n_features if self.is_grouped else 1):
            best = TopN(n)
            if self.is_grouped:
                start = np.array([[label]])
                self._expand(start, weights * first[start[0]].toarray().T, best)
            else:
                self._expand(np.zeros((1, 0), int), weights[None], best)
            codes = np.array(best.details, np.intp).T
            yield codes.reshape(-1, len(self.modes))[:, np.argsort(self.order)]

    def _expand(self, starts: Array, weights: Array, best: TopN) -> None:
        """`starts` are rows of codes for the first modes, and `weights` their terms so far."""
        depth = starts.shape[1]
        mode = self.modes[depth]
        bounds = mode.rates(weights * self.open_bounds[depth]).ravel()
        order = np.flatnonzero(bounds > _bar(best))
        order = order[np.argsort(-bounds[order], kind="stable")]
        size = 1  # A first dive sets a bar, before many branches are opened.
        while len(order) and bounds[order[0]] > _bar(best):
            is_last = depth + 1 == len(self.modes)
            taken, order = np.split(order, [2 * best.n if is_last else size])
            taken = taken[bounds[taken] > _bar(best)]
            rows, labels = np.divmod(taken, mode.n_features)
            codes = np.column_stack([starts[rows], labels])
            if is_last:
                is_new = np.array([tuple(row) not in self.excluded for row in codes.tolist()], bool)
                is_new &= ~self.loops.among(codes[:, np.argsort(self.order)])
                best.add(0, 0, bounds[taken[is_new]], *codes[is_new].T)
            else:
                self._expand(codes, weights[rows] * mode[labels].toarray().T, best)
            size = min(2 * size, MOST_BRANCHES)


def undirected_loops(posterior: Posterior) -> Array:
    """Rows of codes: the self-loops that an undirected network does not list. Their rates are no
    plain product of two ends, so they are reckoned apart. Other tensors have none."""
    labels = posterior.fit.data.feature_labels
    if not posterior.fit.prior.undirected:
        return np.zeros((0, labels.nlevels), np.intp)
    loops = np.repeat(np.arange(len(labels.levels[0])), 2).reshape(-1, 2)
    return np.asarray(loops[posterior.positions_of(loops) < 0])


def _bar(best: TopN) -> float:
    """Ties, of which a floor has many, stay out."""
    return float(best.bars[0] * (1 + 1e-12))
