"""The count distribution, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from gpdpfa._predict.distribution import POISSON_SHARE, Counts
from tests.helpers import Z_LIMIT, z_of_mean

VALUES = np.arange(400)
PMFS = {
    "negative binomial": (12, 48, stats.nbinom.pmf(VALUES, 4, 0.25)),
    "thin": (0.1, 0.2, stats.nbinom.pmf(VALUES, 0.1, 0.5)),
    "Poisson": (7.5, 7.5, stats.poisson.pmf(VALUES, 7.5)),
    "binomial": (
        15,
        3.75,
        (1 - POISSON_SHARE) * stats.binom.pmf(VALUES, 20, 0.75)
        + POISSON_SHARE * stats.poisson.pmf(VALUES, 15),
    ),
}
pytestmark = pytest.mark.parametrize(("mean", "variance", "pmf"), PMFS.values(), ids=PMFS)


def repeated(mean, variance, n):
    return Counts(np.full(n, float(mean)), np.full(n, float(variance)))


def test_masses_tails_and_p_values(mean, variance, pmf):
    counts = repeated(mean, variance, 60)
    at_most, at_least = np.cumsum(pmf), np.cumsum(pmf[::-1])[::-1]
    p_values = np.minimum(2 * np.minimum(at_most, at_least), 1)
    for found, right in (
        (np.exp(counts.log_pmf(VALUES[:60])), pmf),
        (counts.at_most(VALUES[:60]), at_most),
        (counts.above(VALUES[:60]), at_least[1:]),
        (np.exp(counts.log_p_values(VALUES[:60])), p_values),
    ):
        np.testing.assert_allclose(found, right[:60], rtol=1e-4)


def test_quantiles(mean, variance, pmf):
    chances = [0.0001, 0.05, 0.5, 0.95, 0.9999]
    found = [repeated(mean, variance, 1).quantile(chance)[0] for chance in chances]
    assert found == np.searchsorted(np.cumsum(pmf), chances).tolist()


def test_samples(mean, variance, pmf):
    samples = repeated(mean, variance, 100_000).sample(np.random.default_rng(0))
    assert abs(z_of_mean(samples, mean)) < Z_LIMIT
    assert abs(z_of_mean((samples - mean) ** 2, pmf @ (VALUES - mean) ** 2)) < Z_LIMIT


def test_thinning_has_the_moments_of_a_binomial_subsample(mean, variance, pmf):
    kept = pmf @ stats.binom.pmf(VALUES, VALUES[:, None], 0.3)
    thinned = repeated(mean, variance, 1).thinned(np.array([0.3]))
    np.testing.assert_allclose(thinned.mean, kept @ VALUES)
    np.testing.assert_allclose(thinned.variance, kept @ (VALUES - 0.3 * mean) ** 2, rtol=0.001)
