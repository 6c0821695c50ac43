"""Whether more draws would hardly move the rates."""

import numpy as np

from gpdpfa._posterior.draws import full_draws
from gpdpfa._sampling.fit import Fit

MOST_FEATURES = 1000
MOST_STEPS = 100
# The Monte Carlo variance of a mean rate is small if it is this share of the posterior's variance,
SHARE_OF_VARIANCE = 0.05
# or of the squared rate, where it costs half as much of perplexity.
SHARE_OF_SQUARE = 0.004


def has_settled(fit: Fit) -> bool:
    """It compares the chains' earlier draws with their later ones, on a grid of cells."""
    data = fit.data
    steps = np.flatnonzero(data.observed)
    steps = steps[:: 1 + len(steps) // MOST_STEPS]
    numbers = data.first_feature + np.arange(len(data.feature_labels))
    features = np.flatnonzero(numbers % (1 + data.n_features // MOST_FEATURES) == 0)
    sums = np.zeros((3, len(features), len(steps)))
    sizes = np.zeros(2)
    for chain in fit.chains:
        draws = full_draws(fit, chain)
        for number, draw in enumerate(draws):
            rates = draw.loadings(features).rates(draw.strengths(steps)).T
            half = int(2 * number >= len(draws))
            sums[half] += rates
            sums[2] += rates**2
            sizes[half] += 1
    if not sizes.all():  # The budget holds one draw, so more would change nothing.
        return True
    means = (sums[0] + sums[1]) / sizes.sum() + 1e-300
    errors = (sums[0] / sizes[0] - sums[1] / sizes[1]) ** 2 / 4
    allowed = SHARE_OF_VARIANCE * (sums[2] / sizes.sum() - means**2) + SHARE_OF_SQUARE * means**2
    return sum(fit.shards.everyones(float(((errors - allowed) / means).sum()))) <= 0
