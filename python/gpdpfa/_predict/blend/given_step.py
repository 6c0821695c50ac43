"""What a fitted cell is expected to hold once its own step is known too.

The other steps give it a rate. Its step's total then scales that rate, and its step's factors give
a second one. Last, a count updates its own rate.
"""

from dataclasses import dataclass

import numpy as np

from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.smoothing import discounted
from gpdpfa._predict.blend.within import HeldOut, Within
from gpdpfa._predict.distribution import TINY
from gpdpfa._sorting import distinct
from gpdpfa._types import Array


@dataclass(frozen=True)
class FactorPart:
    """No fold can set these, since the factors have seen every cell."""

    share: float
    memory: float  # Of the steps over which a feature is compared with its factors


THIN = FactorPart(0.7, 30)
THICK = FactorPart(0.3, 2)


def given_step(posterior: Posterior, cells: HeldOut) -> Array:
    """The expected counts, or chances of a 1. The cells are all thick, or all thin."""
    within = posterior.derived(Within.of)
    data = posterior.fit.data
    history = within.history
    part = THICK if history.is_thick[cells.features].any() else THIN
    ratios = within.total_ratios[cells.steps]
    # Where a crowded step's excess fell, only its factors can say.
    own = (1 - part.share) / np.maximum(ratios, 1)
    # They know nothing of a step that was not seen, or of a feature without a count.
    is_known = (history.exposure[cells.steps] > 0) & (history.sizes[cells.features] > 0)
    own = np.where(is_known, own, 1)
    by_factors = _by_factors(posterior, cells, part.memory)
    if part is THIN:
        by_factors *= posterior.derived(_thin_scale)
    rates = own * cells.rates * ratios + (1 - own) * by_factors
    means = rates * data.given_exposure[cells.steps]
    if cells.noise is None:
        return np.asarray(-np.expm1(-means))
    # A negative binomial's rate is a gamma, which the count updates.
    odds = np.maximum(cells.noise.around(means).variance / (means + TINY) - 1, 0)
    counts, gaps = history.cells_at(cells.steps, cells.features)
    seen = (1 - gaps) * data.coverage[cells.steps]
    return np.asarray((means + odds * counts) / (1 + odds * seen))


def _by_factors(posterior: Posterior, cells: HeldOut, memory: float) -> Array:
    """The posterior's rate. Where the feature runs above or below its factors in the steps around,
    half of that is kept."""
    factors = posterior.all_factors
    blend = posterior.derived(Within.of).blend
    steps, rows = distinct(cells.steps.ravel())
    features, columns = distinct(cells.features.ravel())
    rows = rows.reshape(cells.steps.shape)
    columns = columns.reshape(cells.features.shape)
    loadings = factors.loadings(features)
    exposure = blend.history.exposure[:, None]
    sums, weights = (
        (discounted(x, memory, both_sides=True) + x)[steps]
        for x in (exposure * factors.strengths, exposure)
    )
    around = sums / (weights + TINY) * blend.total.series.pattern.held_out[steps]
    fitted, usual = (loadings.at(x, rows, columns) for x in (factors.strengths[steps], around))
    return np.asarray(fitted * np.sqrt(cells.rates / (usual + TINY)))


def _thin_scale(posterior: Posterior) -> float:
    """The factors divide a step's whole total among the features that they know, though part of it
    goes to others. Cells that are zero show by how much: the loadings owe nothing to them."""
    within = posterior.derived(Within.of)
    sample = within.blend.thin.sample
    is_used = (sample.counts == 0) & (within.history.sizes[sample.features] > 0)
    is_used &= ~within.history.is_thick[sample.features]
    weights = (sample.weights * within.history.exposure[sample.steps])[is_used]
    sums = np.full(2, 1.0)
    for part, cells in within.lists(sample.steps[is_used], sample.features[is_used]):
        own = cells.rates * within.total_ratios[cells.steps]
        sums += np.array([own, _by_factors(posterior, cells, THIN.memory)]) @ weights[part]
    return float(sums[0] / sums[1])
