"""Each step's likeliest thin features, without scoring them all.

The blend is no one product, so a stand-in that is one picks a shortlist, which the blend then
scores. The stand-in is the factors' rate at each feature's overall level, plus the feature's own
counts around the step.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gpdpfa._expectation.filters import PRIOR_COUNT, discounted
from gpdpfa._expectation.panels import KINDS
from gpdpfa._expectation.within import Within
from gpdpfa._machine import chunks
from gpdpfa._sampling import core
from gpdpfa._types import Array

# A shortlist has this many features for each that is wanted, and this many more.
TIMES, MORE = 2, 100
THINNEST = 1  # The group whose weights the stand-in takes
# In the sense of `chunks`: for a cell that is scored, and for a number that must stay in the cache
SCORED, CACHED = 8, 16


def likeliest(
    layer: Within, steps: Array, features: Array, n: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Places among the steps, features and expected counts, of cells that are zero. No feature may
    need a dense run."""
    size = min(TIMES * n + MORE, len(features))
    stand_in = _StandIn(layer, features)
    for part in chunks(len(steps), SCORED * size):
        tables = layer.tables(steps[part])
        best = stand_in.leaders(steps[part], tables, size)
        # The filters go through a feature's steps in turn.
        order = np.argsort(best, axis=None, kind="stable")[np.count_nonzero(best < 0) :]
        rows = order // size
        used, columns = np.unique(best.ravel()[order], return_inverse=True)
        means = layer.means(layer.sparse_run(features[used]), steps[part], tables, rows, columns)
        yield part.start + rows, features[used][columns], means


class _StandIn:
    def __init__(self, layer: Within, features: Array) -> None:
        self.layer = layer
        self.counts = layer.basis.counts[:, features]
        phi = layer.basis.loadings(features)
        expected = phi.rates(layer.basis.allocated.sum(axis=0)) + 1e-100
        phi = phi.divided(expected / (layer.sizes[features] + PRIOR_COUNT))
        self.floor = phi.floor
        # Features x the factors, the floor and the steps
        self.terms = sparse.hstack(
            [phi.counted, sparse.csr_array(phi.scale[:, None]), self.counts.T], format="csr"
        )

    def leaders(self, steps: Array, tables: list[Array], size: int) -> Array:
        """Steps x `size`: places among the features, or -1."""
        is_seen = self.layer.basis.exposure[steps] > 0
        shares = np.where(is_seen, self.layer.scales_in_seen_steps[:, [THINNEST]], 1)
        strengths = tables[-1].T * shares[-1] * self.layer.weights[-1][THINNEST].sum()
        totals = shares * [table.sum(axis=1) for table in tables]
        found = []
        for part in chunks(len(steps), CACHED * self.terms.shape[1]):
            own = sum(
                self._nearness(kind, steps[part]) * totals[kind, part] for kind in range(len(KINDS))
            )
            table = np.vstack([strengths[:, part], self.floor @ strengths[:, part], own])
            present = self.counts[steps[part]].T.tocsr()
            found.append(core.leading_features(self.terms, table, present, size))
        return np.vstack(found)

    def _nearness(self, kind: int, steps: Array) -> Array:
        """All steps x these: what a count adds to a level, if its offset follows the total's."""
        memories, prior = KINDS[kind]
        offsets = self.layer.past_offsets[kind].sum(axis=1, keepdims=True)
        spikes = (np.arange(len(offsets))[:, None] == steps).astype(float)
        nearness = np.zeros(spikes.shape)
        for memory, weight in zip(memories, self.layer.weights[kind][THINNEST], strict=True):
            exposed = discounted(offsets, memory, True)[steps, 0] + prior * offsets.mean()
            nearness += discounted(spikes, memory, True) * (weight / exposed)
        return nearness
