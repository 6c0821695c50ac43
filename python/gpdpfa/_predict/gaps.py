"""Expected counts in the fitted steps: as a grid, and as each step's likeliest absent features."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpdpfa._machine import chunks
from gpdpfa._posterior.factors import grid
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.given_step import given_step
from gpdpfa._predict.blend.shortlist import shortlists
from gpdpfa._predict.blend.within import Within
from gpdpfa._predict.top import ranking_table
from gpdpfa._ranking import TopN
from gpdpfa._types import Array

# Beyond this many cells, thin features must get on a shortlist before they are scored.
MOST_SCORED = 1_000_000


def expected(posterior: Posterior, steps: Array, features: Array) -> Array:
    result = grid(len(steps), len(features))
    for places, means in _grids(posterior, steps, features):
        result[:, places] = means
    return result


def from_other_steps(posterior: Posterior, features: Array) -> Array:
    """All steps x features: what each cell was expected to hold, had its step not been seen."""
    data = posterior.fit.data
    result = grid(data.n_steps, len(features))
    if len(posterior.factors):
        for places, cells in posterior.derived(Within.of).grids(np.arange(data.n_steps), features):
            result[:, places] = cells.counts(data.given_exposure[:, None]).mean
    return result


def recommend(posterior: Posterior, steps: Array, n: int) -> pd.DataFrame:
    data, top = posterior.fit.data, TopN(n, len(steps))
    present = data.seen()[steps].tocsc()
    candidates = np.arange(data.n_features)
    is_large = len(steps) * len(candidates) > MOST_SCORED
    if is_large and len(posterior.factors) and not posterior.fit.prior.tensor:
        within = posterior.derived(Within.of)
        is_thick = within.history.is_thick
        for rows, features in shortlists(posterior, steps, candidates[~is_thick], n):
            for part, cells in within.lists(steps[rows], features):
                top.add(rows[part], cells.features, given_step(posterior, cells))
        candidates = candidates[is_thick]
    for places, means in _grids(posterior, steps, candidates):
        means[present[:, candidates[places]].nonzero()] = 0
        top.add(np.arange(len(steps))[:, None], candidates[places], means)
    return ranking_table(top, data.step_labels[steps[top.lists]], data.feature_labels[top.keys])


def _grids(posterior: Posterior, steps: Array, features: Array) -> Iterator[tuple[Array, Array]]:
    """Places among the features, and steps x those. A tensor's combination that has not occurred
    has no history of its own, and nor has any feature of a fit without factors."""
    positions = posterior.positions_of(features)
    has_history = (positions >= 0) & bool(len(posterior.factors))
    places = np.flatnonzero(~has_history)
    for part in chunks(len(places), len(steps)):
        yield places[part], posterior.expected(steps, features[places[part]])
    if len(places := np.flatnonzero(has_history)) and len(steps):
        for some, cells in posterior.derived(Within.of).grids(steps, positions[places]):
            yield places[some], given_step(posterior, cells)
