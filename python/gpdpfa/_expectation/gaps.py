"""Expected counts in the fitted steps: as a grid, and as each step's likeliest absent features."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpdpfa._expectation.ranking import Leaders
from gpdpfa._expectation.shortlist import likeliest
from gpdpfa._expectation.within import Within
from gpdpfa._machine import chunks
from gpdpfa._posterior.factors import grid
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

# Beyond this many cells, thin features must get on a shortlist before they are scored.
MOST_SCORED = 4_000_000


def _runs(posterior: Posterior, steps: Array, features: Array) -> Iterator[tuple[Array, Array]]:
    """A tensor's combination that has not occurred has no level of its own, and nor has any
    feature of a fit without factors."""
    positions = posterior.positions_of(features)
    has_level = (positions >= 0) & bool(len(posterior.factors))
    places = np.flatnonzero(~has_level)
    for part in chunks(len(places), len(steps)):
        yield places[part], posterior.expected(steps, features[places[part]])
    if len(places := np.flatnonzero(has_level)) and len(steps):
        for some, means in posterior.derived(Within).expected(steps, positions[places]):
            yield places[some], means


def expected(posterior: Posterior, steps: Array, features: Array) -> Array:
    result = grid(len(steps), len(features))
    for places, means in _runs(posterior, steps, features):
        result[:, places] = means
    return result


def recommend(posterior: Posterior, steps: Array, n: int) -> pd.DataFrame:
    data, leaders = posterior.fit.data, Leaders(n, len(steps))
    present = data.seen()[steps].tocsc()
    candidates = np.arange(data.n_features)
    is_large = len(steps) * len(candidates) > MOST_SCORED
    if is_large and len(posterior.factors) and not posterior.fit.prior.tensor:
        layer = posterior.derived(Within)
        is_dense = layer.needs_dense_run(candidates)
        if not is_dense.all():
            for found in likeliest(layer, steps, candidates[~is_dense], n):
                leaders.add(*found)
        candidates = candidates[is_dense]
    for places, means in _runs(posterior, steps, candidates):
        means[present[:, candidates[places]].nonzero()] = 0
        leaders.add(np.arange(len(steps))[:, None], candidates[places], means)
    return leaders.table(data.step_labels[steps[leaders.lists]], data.feature_labels[leaders.keys])
