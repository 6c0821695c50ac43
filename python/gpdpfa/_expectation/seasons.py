"""A feature's own seasonal index, on top of the factors': the same filter, from cycle to cycle."""

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from gpdpfa._data.covariates import Covariate
from gpdpfa._expectation.changes import ONE_DEVIATION, root_errors, usual_size
from gpdpfa._expectation.filters import FOREVER, discounted
from gpdpfa._types import Array

CYCLE_MEMORIES = (1.5, 5, FOREVER)
PRIOR_COUNTS = (0.5, 10, 200)  # They pull an index towards 1.
EFFECT_DEVIATION, BACKFITS = 0.1, 3  # The prior spread of a missed effect, and rounds to find it
SMOOTH_FROM, SMOOTHING = 20, 1.5  # In a season this long, neighbouring phases are alike.


def cycles_of(season: Covariate) -> Array:
    """For each step, how often its phase has come before."""
    order = np.argsort(season.codes, kind="stable")
    sizes = np.bincount(season.codes)
    cycles = np.empty(len(order), int)
    cycles[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return cycles


def flat_counts(counts: Array, offsets: Array, period: int) -> Array:
    """The offsets, scaled to the counts of one whole cycle around each step, or the nearest."""
    period = min(period, len(counts))
    first = np.clip(np.arange(len(counts)) - period // 2, 0, len(counts) - period)
    x, o = (np.cumsum(np.pad(x, ((1, 0), (0, 0))), axis=0) for x in (counts, offsets))
    exposed = o[first + period] - o[first]
    return np.asarray(
        offsets * (x[first + period] - x[first]).clip(0) / np.maximum(exposed, offsets + 1e-100)
    )


def missed_effects(counts: Array, offsets: Array, covariate: Covariate, width: int) -> Array:
    """Levels x series: what the offsets still lack of a covariate's effects, against the `width`
    steps around. Strengths that move freely take over part of any effect."""
    into, effects = (
        sparse.eye_array(len(covariate.levels), format="csc")[:, covariate.codes],
        np.ones((len(covariate.levels), counts.shape[1])),
    )
    for _ in range(BACKFITS):
        means = flat_counts(counts, offsets * effects[covariate.codes], width)
        dispersions = (
            np.maximum(usual_size(root_errors(counts, means), means > 0, ONE_DEVIATION), 1) ** 2
        )
        prior = dispersions / EFFECT_DEVIATION**2
        effects = (into @ counts + prior) / (into @ means / effects + prior)
    return np.asarray(effects)


def candidates(counts: Array, flat: Array, season: Covariate, both_sides: bool) -> Array:
    """Members x cycles x phases x features, each from the other cycles. The last cycle is empty."""
    cycles = cycles_of(season)
    tables = np.zeros((2, cycles.max() + 2, len(season.levels), counts.shape[1]))
    tables[:, cycles, season.codes] = counts, flat
    members = [np.ones(tables.shape[1:], np.float32)]
    for memory in CYCLE_MEMORIES:
        sums = np.array([discounted(table, memory, both_sides) for table in tables], np.float32)
        forms = [sums]
        if season.period >= SMOOTH_FROM and not season.is_monthly:
            forms.append(gaussian_filter1d(sums, SMOOTHING, axis=2, mode="wrap"))
        members += [(x + prior) / (o + prior) for x, o in forms for prior in PRIOR_COUNTS]
    return np.array(members)
