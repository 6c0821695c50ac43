"""Each variate against its exact distribution, on each instruction set of this machine."""

from importlib import import_module

import numpy as np
import pytest
from scipy import special, stats

from gpdpfa import distributions
from gpdpfa._sampling.core import supported_instruction_sets
from tests.helpers import Z_LIMIT, run_python, z_of_mean

N = 200_000
SMALLEST_P = 1e-5  # There are a few hundred such tests.


@pytest.fixture(params=supported_instruction_sets())
def core(request):
    return import_module(f"gpdpfa._core_{request.param}")


def p_value(draws, cdf):
    """Chi-squared, on bins with edges at a pilot sample's quantiles, the far tails included."""
    pilot, rest = draws[: len(draws) // 4], draws[len(draws) // 4 :]
    levels = [0.001, 0.005, *np.linspace(0.02, 0.98, 25), 0.995, 0.999]
    edges = np.unique(np.quantile(pilot, levels, method="lower"))
    seen = np.bincount(np.searchsorted(edges, rest), minlength=len(edges) + 1)
    expected = len(rest) * np.diff([0, *cdf(edges), 1])
    if expected[-1] < 5:
        seen, expected = (np.append(x[:-2], x[-2:].sum()) for x in (seen, expected))
    assert len(seen) > 1
    return stats.chisquare(seen, expected).pvalue


def crt_cdf(m, r, innovation=0):
    pmf = np.zeros(min(m, 2000) + 1)
    pmf[0] = 1
    for p in r / (r + innovation + np.arange(m)):
        pmf = pmf * (1 - p) + np.roll(pmf, 1) * p
    return lambda k: np.cumsum(pmf)[k]


def truncated_cdf(rate):
    return lambda k: 1 - stats.poisson.sf(k, rate) / -np.expm1(-rate)


@pytest.mark.parametrize("shape", [0.02, 0.3, 0.999, 1, 1.5, 30, 1e6, 1e15])
def test_gamma(core, shape):
    cdf = stats.gamma(shape).cdf if shape < 1e9 else stats.norm(shape, np.sqrt(shape)).cdf
    assert p_value(core.gamma(shape, N, False, 1), cdf) > SMALLEST_P
    assert p_value(core.scalar_gammas(shape, N, 1), cdf) > SMALLEST_P


@pytest.mark.parametrize("shape", [1e-12, 1e-4, 0.5, 4])
def test_log_gamma_survives_tiny_shapes(core, shape):
    def cdf(y):
        return np.where(
            y < -50,
            np.exp(shape * y - special.gammaln(shape + 1)),
            special.gammainc(shape, np.exp(y)),
        )

    assert p_value(core.gamma(shape, N, True, 1), cdf) > SMALLEST_P


@pytest.mark.parametrize("shape", [1e-5, 5e-5, 0.001, 0.005, 0.03, 0.1, 0.37, 0.5, 1, 2.5])
def test_bulk_gamma(core, shape):
    draws = core.fill_gamma(shape, 10 * N, 1).astype(float)
    assert p_value(np.maximum(draws, 1e-30), stats.gamma(shape).cdf) > SMALLEST_P
    assert abs(z_of_mean(draws, shape)) < Z_LIMIT


def test_rows_of_gammas_with_mixed_shapes(core):
    shapes = np.array([0.01, 3, 0.062, 0, 0.05, 0.0625, 0.003, 0.7, 0, 0, 1e9, 0, 40, 0.1, 0.03, 1])
    draws = core.gamma_rows(np.tile(shapes, 2 * N), 1).reshape(-1, 16)
    assert not draws[:, shapes == 0].any()
    for shape, column in zip(shapes[shapes > 0], draws.T[shapes > 0], strict=True):
        assert p_value(np.maximum(column, 1e-200), stats.gamma(shape).cdf) > SMALLEST_P
        assert abs(z_of_mean(column, shape)) < Z_LIMIT


def test_gamma_of_shape_zero_is_zero(core):
    assert not any(core.gamma(shape, 100, False, 1).any() for shape in (0, 1e-310, 1e-30))


@pytest.mark.parametrize("rate", [0.01, 0.9, 9.99, 10, 47.5, 1e5, 1e15])
def test_poisson(core, rate):
    exact = stats.poisson(rate) if rate < 1e9 else stats.norm(rate, np.sqrt(rate))
    assert p_value(core.poisson(np.full(N, rate), 1), exact.cdf) > SMALLEST_P


@pytest.mark.parametrize("rate", [0.01, 0.5, 0.999, 1, 3, 10, 1e6])
def test_truncated_poisson(core, rate):
    draws = core.truncated_poisson(np.full(N, rate), 1)
    assert draws.min() >= 1
    assert p_value(draws, truncated_cdf(rate)) > SMALLEST_P


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (19, 0.5),
        (20, 0.5),
        (32, 0.5),
        (100, 0.93),
        (900, 0.01),
        (2**24, 0.7),
        (400, 0.2),
        (5000, 0.3),
        (10**9, 3e-9),
        (10**12, 0.4),
    ],
)
def test_binomial(core, n, p):
    exact = stats.binom(n, p) if n < 1e10 else stats.norm(n * p, np.sqrt(n * p * (1 - p)))
    assert p_value(core.binomial(np.full(N, n), np.full(N, p), 1), exact.cdf) > SMALLEST_P
    assert p_value(core.split_binomials(n, p, 60_000, 1), exact.cdf) > SMALLEST_P


@pytest.mark.parametrize(
    ("m", "r"),
    [
        (2, 1),
        (9, 0.01),
        (50, 3),
        (300, 1e4),
        (1500, 700),
        (400, 1201),
        (1900, 5000),
        (5000, 0.002),
        (3000, 1e-5),
        (1900, 1e5),
        (20_000, 2),
        (30_000, 150),
    ],
)
def test_crt(core, m, r):
    assert p_value(core.crt(np.full(N // 2, m), np.full(N // 2, r), 1), crt_cdf(m, r)) > SMALLEST_P


@pytest.mark.parametrize("innovation", [0, 0.01, 0.7, 30])
@pytest.mark.slow
def test_rows_of_restaurants_of_mixed_sizes(core, innovation):
    m = np.array([2, 0, 3, 4, 1, 4, 9, 9, 0, 40, 40, 300, 300, 1900, 2, 12])
    r = np.array([1, 5, 0.02, 3, 2, 90, 14, 2, 0, 900, 25, 3e4, 70, 1e6, 0, 60.0])
    draws = core.table_rows(np.tile(m, 2 * N), np.tile(r, 2 * N), innovation, 1)
    for own_m, own_r, column in zip(m, r, draws.reshape(-1, 16).T.astype(int), strict=True):
        if own_r == 0 or own_m == 0 or (own_m == 1 and innovation == 0):
            assert (column == (min(own_m, 1) if innovation == 0 else 0)).all()
        else:
            chances = own_r / (own_r + innovation + np.arange(own_m))
            assert abs(z_of_mean(column, chances.sum())) < Z_LIMIT
            assert p_value(column, crt_cdf(own_m, own_r, innovation)) > SMALLEST_P


@pytest.mark.parametrize(
    ("m", "r"),
    [
        (10**9, 0.5),
        (10**6, 3e4),
        (10**6, 1e7),
        (10**6, 1e10),
        (10**9, 3e4),
        (10**7, 1e9),
        (2**53, 20),
    ],
)
def test_crt_of_huge_counts_has_the_exact_moments(core, m, r):
    mean = r * (special.digamma(r + m) - special.digamma(r))
    variance = mean + r * r * (special.polygamma(1, r + m) - special.polygamma(1, r))
    draws = core.crt(np.full(2000, m), np.full(2000, float(r)), 1)
    assert abs(z_of_mean(draws, mean)) < Z_LIMIT
    assert abs(z_of_mean((draws - mean) ** 2, variance)) < Z_LIMIT


def test_the_test_rejects_samplers_that_are_slightly_wrong(core):
    wrong = [
        (core.gamma(1.53, N, False, 1), stats.gamma(1.5).cdf),
        (core.fill_gamma(0.101, 10 * N, 1).astype(float).clip(1e-30), stats.gamma(0.1).cdf),
        (core.poisson(np.full(N, 47.8), 1), stats.poisson(47.5).cdf),
        (1 + core.poisson(np.full(N, 0.25), 1), truncated_cdf(0.5)),
        (core.binomial(np.full(N, 402), np.full(N, 0.2), 1), stats.binom(400, 0.2).cdf),
        (core.crt(np.full(N, 52), np.full(N, 3.0), 1), crt_cdf(50, 3)),
    ]
    assert all(p_value(draws, cdf) < SMALLEST_P for draws, cdf in wrong)


def test_limits():
    assert distributions.crt([0, 1, 7, 7, 7], [1, 1, 0, 1e-320, 1e300]).tolist() == [0, 1, 1, 1, 7]
    assert distributions.crt(10**4, [1e-320, 1e300]).tolist() == [1, 10**4]
    assert distributions.truncated_poisson([0, 1e-300]).tolist() == [1, 1]


def test_public_variates_broadcast_and_repeat():
    first, second = (distributions.crt([[10], [99]], 2.0, (2, 5), random_state=3) for _ in "ab")
    assert first.shape == (2, 5)
    np.testing.assert_array_equal(first, second)
    assert np.ndim(distributions.truncated_poisson(2.0)) == 0


@pytest.mark.parametrize(("m", "r"), [(-1, 1), (1.5, 1), (1, -1), (1, np.nan), (1e20, 1)])
def test_bad_parameters_are_refused(m, r):
    with pytest.raises(ValueError, match="must be"):
        distributions.crt(m, r)


def test_the_environment_forces_an_instruction_set():
    code = "import gpdpfa._sampling.core as core; print(core.instruction_set)"
    assert run_python(code, GPDPFA_ISA="baseline").stdout.strip() == "baseline"
    assert "GPDPFA_ISA is 'sse9'" in run_python(code, check=False, GPDPFA_ISA="sse9").stderr
