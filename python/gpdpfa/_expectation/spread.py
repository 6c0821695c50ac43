"""The negative binomial around an expected count: its variance, its density and its tails."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import betainc, betaincc, betaln, xlogy
from scipy.stats import nbinom

from gpdpfa._types import Array

MOST_CELLS = 2000  # Of the zeros, and of the others, to fit a spread on
# A weak normal prior on the logarithms of the two terms, for histories of a few steps.
PRIOR_MEANS, PRIOR_DEVIATION = np.log([0.1, 0.01]), 3.0
LEAST_EXCESS = 1e-7  # Of the mean, which stands for none


def log_density(counts: Array, means: Array, excess: Array) -> Array:
    """`excess` is the variance beyond the mean. SciPy's version takes only whole counts, and a
    chance that rounds to 1 near the Poisson."""
    odds = np.maximum(excess / means, LEAST_EXCESS)
    shapes = means / odds
    ways = -betaln(counts + 1, shapes) - np.log(counts + shapes)
    return np.asarray(ways + xlogy(counts, odds) - (counts + shapes) * np.log1p(odds))


def log_p_values(counts: Array, means: Array, excess: Array) -> Array:
    """Twice the smaller tail."""
    odds = np.maximum(excess / means, LEAST_EXCESS)
    shapes, chances = means / odds, odds / (1 + odds)
    above = np.where(counts > 0, betainc(np.maximum(counts, 1e-9), shapes, chances), 1)
    tails = np.minimum(above, betaincc(counts + 1, shapes, chances))
    # Where a tail underflows, its first term is nearly all of it.
    logs = np.where(
        tails > 1e-300, np.log(np.maximum(tails, 1e-300)), log_density(counts, means, excess)
    )
    return np.minimum(np.log(2) + logs, 0)


def quantiles(chances: Array, means: Array, excess: Array) -> Array:
    odds = np.maximum(excess / means, LEAST_EXCESS)
    return np.asarray(nbinom.ppf(chances, means / odds, 1 / (1 + odds)))


def excess_of(terms: Array, means: Array) -> Array:
    """One term, on the last axis, is for bursts, and the other for a level that is unsure."""
    return np.asarray(means * (terms[..., 0] + terms[..., 1] * means))


def fit_terms(counts: Array, means: Array, importance: Array) -> Array:
    """The likeliest terms of `excess_of`."""
    strata = [np.flatnonzero(own & (importance > 0)) for own in (counts > 0, counts == 0)]
    strides = [1 + len(cells) // MOST_CELLS for cells in strata]
    chosen = [cells[::stride] for cells, stride in zip(strata, strides, strict=True)]
    cells = np.concatenate(chosen)
    weights = importance[cells] * np.repeat(strides, list(map(len, chosen)))
    counts, means = counts[cells], means[cells] + 1e-12

    def cost(logs: Array) -> float:
        fit = weights @ log_density(counts, means, excess_of(np.exp(logs), means))
        return float((((logs - PRIOR_MEANS) / PRIOR_DEVIATION) ** 2).sum() / 2 - fit)

    simplex = PRIOR_MEANS + np.array([[0, 0], [2, 0], [0, 2]])
    options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": np.inf}
    return np.exp(minimize(cost, PRIOR_MEANS, method="Nelder-Mead", options=options).x)
