"""Each series' slope on a numeric covariate, by quasi-Poisson regression around a moving level.

Counts and offsets are steps x series. A feature's offsets hold the total's slope, so its own is
shrunk to that.
"""

import numpy as np

from gpdpfa._data.covariates import Covariate, slope_effects
from gpdpfa._predict.blend import outliers
from gpdpfa._predict.blend.seasons import (
    EFFECT_DEVIATION,
    RUNS_COMPARED,
    SHORTEST_COMPARISON,
    Index,
)
from gpdpfa._predict.blend.smoothing import centred_level
from gpdpfa._types import Array

TOTAL_DEVIATION = 1.0  # The prior spread of the total's slope, as in the sampler
NEWTON_STEPS = 12
LONGEST_STEP = 0.5


def numeric_effect(
    counts: Array, offsets: Array, weights: Array, covariate: Covariate, *, is_own: bool
) -> Index:
    """With `is_own`, the offsets hold a slope already."""
    z = covariate.standardised[:, None]
    width = _comparison_width(z[:, 0])
    counts = weights * counts
    offsets = weights * offsets
    slopes = np.zeros(counts.shape[1])
    for _ in range(NEWTON_STEPS):
        exposure = offsets * slope_effects(z * slopes)
        means = exposure * centred_level(counts, exposure, width)
        # The level takes up the number's mean in its window. The shift keeps its sums positive.
        contrasts = z - z.min() - centred_level(exposure * (z - z.min()), exposure, width)
        scores = contrasts * (counts - means)
        information = contrasts**2 * means
        errors = outliers.root_errors(counts, means)
        deviations = np.maximum(outliers.usual_size(errors, means > 0) / outliers.NINE_TENTHS, 1)
        prior = (deviations / (EFFECT_DEVIATION if is_own else TOTAL_DEVIATION)) ** 2
        precision = information.sum(axis=0) + prior
        step = (scores.sum(axis=0) - prior * slopes) / precision
        slopes += np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        if abs(step).max() < 1e-3:
            break
    without_own = slopes - np.clip(scores / (precision - information), -LONGEST_STEP, LONGEST_STEP)
    return Index(slope_effects(z * without_own), slope_effects(z * slopes), np.exp(slopes)[None])


def _comparison_width(z: Array) -> int:
    """A number that changes slowly is compared over more steps, or the level would take it all."""
    changes = np.square(np.diff(z)).sum()
    lasts = 2 * len(z) * z.var() / changes if changes else len(z)
    return int(
        np.clip(RUNS_COMPARED * lasts, SHORTEST_COMPARISON, max(len(z), SHORTEST_COMPARISON))
    )
