"""Each step's likeliest thin features, without scoring them all.

The blend is no one product, so a stand-in that is one picks a shortlist, which the blend then
scores. The stand-in is the factors' rate, plus the feature's own counts around the step.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gpdpfa._machine import chunks
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.smoothing import discounted
from gpdpfa._predict.blend.within import Within
from gpdpfa._sampling import core
from gpdpfa._types import Array

# A shortlist has this many features for each that is wanted, and this many more.
TIMES = 2
MORE = 100
MEMORIES = (1, 5, 30)
OWN_SHARE = 0.4
# In the sense of `chunks`: for a cell that is scored, and for a number that must stay in the cache
SCORED = 8
CACHED = 16


def shortlists(
    posterior: Posterior, steps: Array, features: Array, n: int
) -> Iterator[tuple[Array, Array]]:
    """Places among the steps and among the features, of cells that are zero; sorted by feature."""
    if not len(features):
        return
    size = min(TIMES * n + MORE, len(features))
    counts = posterior.derived(Within.of).history.counts[:, features]
    phi = posterior.all_factors.loadings(features)
    # Features x the factors, their floor and the steps
    terms = sparse.hstack([phi.counted, sparse.csr_array(phi.scale[:, None]), counts.T], "csr")
    counts = counts.tocsr()
    for part in chunks(len(steps), SCORED * size):
        batches = (steps[part][some] for some in chunks(len(steps[part]), CACHED * terms.shape[1]))
        best = np.vstack(
            [
                core.leading_features(
                    terms, _weights(posterior, phi.floor, batch), counts[batch].T.tocsr(), size
                )
                for batch in batches
            ]
        ).ravel()
        order = np.argsort(best, kind="stable")[np.count_nonzero(best < 0) :]
        yield part.start + order // size, best[order]


def _weights(posterior: Posterior, floor: Array, steps: Array) -> Array:
    """What each term is multiplied by, at each of the steps."""
    within = posterior.derived(Within.of)
    exposure = within.history.exposure
    shares = (1 - OWN_SHARE) * (exposure[steps] > 0)
    strengths = posterior.all_factors.strengths[steps].T * shares
    spikes = (np.arange(len(exposure))[:, None] == steps).astype(float)
    nearness = sum(
        discounted(spikes, memory, True) / (discounted(exposure, memory, True)[steps] + 1e-100)
        for memory in MEMORIES
    )
    own = nearness / len(MEMORIES) * within.total_ratios[steps] * (1 - shares)
    return np.vstack([strengths, floor @ strengths, own])
