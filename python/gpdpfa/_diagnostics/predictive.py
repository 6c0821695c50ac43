"""A posterior predictive check: do data that the fit makes up look like the real ones?

Each replicate takes one draw's rates. Both its data and the real ones are measured against those
rates, so that neither has the advantage of having been fitted (Gelman, Meng and Stern 1996).
"""

import numpy as np
import pandas as pd

from gpdpfa._data.axis import first_steps
from gpdpfa._data.pairs import oriented
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.distribution import TINY, Counts
from gpdpfa._types import Array

STATISTICS = ("zeros", "dispersion", "largest", "autocorrelation")
N_REPLICATES = 60
DEVIATIONS = 3  # A plausible value lies within so many of the replicates' mean, or among them.
# By statistic, a difference too small to matter. The priors alone can make one.
NEGLIGIBLE = (0, 0.2, 0, 0.05)
LEAST_VARIANCE = 1  # Or a count where next to nothing was expected would outweigh all else
# Of a large matrix, a sample of the features is checked, at its last steps.
MOST_CELLS = 50_000
FEWEST_FEATURES = 20


def predictive_check(posterior: Posterior) -> pd.DataFrame:
    data = posterior.fit.data
    rng = np.random.default_rng(posterior.fit.seed)
    if not data.observed.any():
        raise ValueError("nothing in X is observed, so there is nothing to check")
    features = _sampled_features(posterior, rng)
    steps = np.flatnonzero(data.observed)[-max(MOST_CELLS // len(features), 2) :]
    positions = posterior.positions_of(features)
    counts, gaps = (
        cells[:, positions][steps].toarray() * (positions >= 0)
        for cells in (data.counts, data.gaps)
    )
    is_seen = gaps == 0
    follows = (np.diff(steps) == 1) & ~np.isin(steps[1:], first_steps(data.lengths))
    binary = posterior.fit.prior.binary
    measured = []
    for number in np.linspace(0, len(posterior.draws), N_REPLICATES, endpoint=False):
        draw = posterior.draws[int(number)]
        rates = draw.strengths(steps) @ draw.random_loadings(rng, features)
        rates *= data.exposure[steps, None] * is_seen
        if binary:
            expected = Counts.of_chances(-np.expm1(-rates))
        else:
            expected = Counts(rates, rates * draw.dispersions(features))
        both = counts * is_seen, expected.sample(rng)
        measured.append([_statistics(cells, expected, is_seen, follows, binary) for cells in both])
    real, replicates = np.swapaxes(measured, 0, 1)
    return _table(real, replicates)


def _sampled_features(posterior: Posterior, rng: np.random.Generator) -> Array:
    data = posterior.fit.data
    wanted = max(MOST_CELLS // data.n_steps, FEWEST_FEATURES)
    if posterior.fit.prior.tensor and len(posterior.factors):
        return _sampled_combinations(posterior, rng, wanted)
    # Evenly over their sizes, from the largest on
    by_size = np.argsort(-data.counts.sum(axis=0), kind="stable")
    return np.asarray(by_size[:: -(-len(by_size) // wanted)])


def _sampled_combinations(posterior: Posterior, rng: np.random.Generator, wanted: int) -> Array:
    """As the model expects them. Those that X lists were chosen for not being zero."""
    factors = posterior.factors
    labels = posterior.fit.data.feature_labels
    modes = factors.modes * (2 if posterior.fit.prior.undirected else 1)
    drawn = []
    for k, size in enumerate(rng.multinomial(wanted, factors.shares / factors.shares.sum())):
        chances = [mode.of_factors(np.array([k])).toarray()[0] for mode in modes]
        drawn.append(np.column_stack([rng.choice(len(own), size, p=own) for own in chances]))
    codes = np.vstack(drawn)
    codes = oriented(labels.levels[0], codes) if posterior.fit.prior.undirected else codes
    is_loop = posterior.self_loops.among(codes)
    return np.unique(codes if is_loop.all() else codes[~is_loop], axis=0)


def _statistics(
    counts: Array, expected: Counts, is_seen: Array, follows: Array, binary: bool
) -> list[float]:
    """`follows` says which steps come straight after the one before."""
    errors = counts - expected.mean
    variances = expected.variance
    residuals = errors / np.sqrt(variances + LEAST_VARIANCE)
    lagged = follows @ (residuals[1:] * residuals[:-1]).sum(axis=1)
    if binary:  # A cell's variance follows from its chance, so only sums can be overdispersed.
        errors = errors.sum(axis=1)
        variances = variances.sum(axis=1)
    weights = 1 / (variances + LEAST_VARIANCE)
    return [
        np.count_nonzero(is_seen & (counts == 0)) / max(is_seen.sum(), 1),
        (weights * errors**2).sum() / ((weights * variances).sum() + TINY),
        counts.max(),
        lagged / (np.square(residuals).sum() + TINY),
    ]


def _table(real: Array, replicates: Array) -> pd.DataFrame:
    """Both are replicates x statistics."""
    margin = np.maximum(DEVIATIONS * replicates.std(axis=0, ddof=1), NEGLIGIBLE)
    lower = np.minimum(replicates.mean(axis=0) - margin, replicates.min(axis=0))
    upper = np.maximum(replicates.mean(axis=0) + margin, replicates.max(axis=0))
    lower = np.maximum(lower, [0, 0, 0, -1])
    upper = np.minimum(upper, [1, np.inf, np.inf, 1])
    observed = np.median(real, axis=0)
    return pd.DataFrame(
        {
            "statistic": STATISTICS,
            "observed": observed,
            "lower": lower,
            "upper": upper,
            "is_plausible": (lower <= observed) & (observed <= upper),
        }
    )
