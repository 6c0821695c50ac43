"""The fit as a whole gives the right posterior. The Geweke tests are in cpp/tests."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from gpdpfa import GPAR, Model, simulate
from tests.helpers import Z_LIMIT, assert_success_rate, fit_quietly, planted, quick, z_of_mean

PRIOR = {"e0": 20.0, "f0": 20.0, "theta_start": 4.0, "eta": 0.5}


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli"])
@pytest.mark.slow
def test_a_tiny_posterior_matches_importance_sampling_from_the_prior(likelihood):
    X = np.array([[2, 0], [1, 1], [0, 3]]).clip(max=1 if likelihood == "bernoulli" else None)
    rng, n = np.random.default_rng(0), 400_000
    gamma0, c, *rates = rng.gamma(5, 1 / 5, (6, n, 1))
    weights, theta = rng.gamma(gamma0 / 2, 1 / c, (n, 2)), [np.full((n, 2), 2.0)]
    for rate in rates:
        theta.append(rng.gamma(theta[-1], 1 / rate))
    means = (
        np.einsum("nk,tnk,nkv->ntv", weights, theta[2:], rng.dirichlet([0.5] * 2, (n, 2))) + 1e-300
    )
    chances = -np.expm1(-means)
    fit = (
        stats.bernoulli.logpmf(X, chances)
        if likelihood == "bernoulli"
        else stats.poisson.logpmf(X, means)
    )
    importance = softmax(fit.sum(axis=(1, 2)))
    exact = {
        "lambda": weights.sum(axis=1),
        "gamma0": gamma0[:, 0],
        "log_likelihood": fit.sum(axis=(1, 2)),
    }

    settings = {"e0": 5, "f0": 5, "theta_start": 2, "eta": 0.5, "likelihood": likelihood}
    draws = fit_quietly(quick(2, n_chains=30, n_samples=100, thin=20, **settings), X).draws_
    for name, values in exact.items():
        values = np.where(importance > 0, values, 0)
        mean = importance @ values
        by_chain = draws[name].reshape(30, 100, -1).sum(axis=2).mean(axis=1)
        variance = by_chain.var(ddof=1) / 30 + (importance**2 * (values - mean) ** 2).sum()
        assert abs(by_chain.mean() - mean) < Z_LIMIT * np.sqrt(variance), name


def coverage(of, n_factors, runs, fitted_prior=PRIOR, **options):
    covered = []
    for seed in range(runs):
        truth = simulate(6, 4, n_factors, **PRIOR, **options, random_state=seed)
        model = quick(
            n_factors, n_samples=39, thin=20, random_state=seed, **fitted_prior, **options
        )
        fit_quietly(model, truth.X, missing=np.arange(6) == 2)
        target = truth.strengths @ truth.components if of == "rate" else truth.strengths
        # Whether there are counts depends on the data alone, so skipping keeps the test exact.
        if truth.X[[0, 1, 3, 4, 5]].nnz:
            lower, upper = model.interval(0.9, of=of)
            covered.append(((lower <= target.astype("f4")) & (target.astype("f4") <= upper)).mean())
    return covered


@pytest.mark.parametrize(
    ("of", "n_factors", "options"),
    [
        ("rate", 2, {}),
        ("rate", 2, {"likelihood": "bernoulli"}),
        ("strengths", 1, {"innovation": 0.5}),
    ],
)
@pytest.mark.slow
def test_90_percent_intervals_cover_90_percent(of, n_factors, options):
    assert abs(z_of_mean(coverage(of, n_factors, 200, **options), 0.9)) < Z_LIMIT


@pytest.mark.slow
def test_the_coverage_test_rejects_a_wrong_prior():
    assert abs(z_of_mean(coverage("rate", 2, 100, PRIOR | {"eta": 5.0}), 0.9)) > Z_LIMIT


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli"])
@pytest.mark.slow
def test_planted_factors_and_their_number_are_recovered(likelihood):
    # A one says less than a count, and little of a rate far above 1: binary data need more cells.
    shape = (240, 400) if likelihood == "bernoulli" else (60, 200)

    def is_recovered(seed):
        X, components, strengths = planted(*shape, 4, level=30, seed=seed)
        model = Model.paper(20, likelihood=likelihood, n_samples=30, random_state=seed, n_threads=1)
        model.fit(X > 0 if likelihood == "bernoulli" else X)
        # The posterior of a gamma process always has room for a few tiny factors.
        if (model.shares_ > 0.05).sum() != 4 or model.n_active_factors_ > 6:
            return False
        match = np.corrcoef(components, model.components_[:4])[:4, 4:]
        in_time = np.corrcoef(strengths.T, model.strengths_.T[match.argmax(axis=1)])[:4, 4:]
        return min(match.max(axis=1).min(), np.diag(in_time).min()) > 0.85

    assert_success_rate(is_recovered, 0.85)


def test_gpar_forgets_a_start_at_a_rate_of_1000():
    from bench.paper.figures import coal_disasters

    def by_chain(first_seed, **settings):
        models = (
            GPAR.paper(n_burnin=2000, n_samples=100, random_state=first_seed + i, **settings)
            for i in range(12)
        )
        fits = [model.fit(coal_disasters()) for model in models]
        return np.array([[*m.rate([0, 30, 60, 111]), m.c_, np.log(m.scale_)] for m in fits])

    near, far = by_chain(0), by_chain(100, initial_rate=1000)
    assert stats.ttest_ind(near, far, equal_var=False).pvalue.min() > 1e-4
    unconverged = by_chain(200, initial_rate=1000, scale=1e-5)
    assert stats.ttest_ind(near[:, :5], unconverged[:, :5], equal_var=False).pvalue.min() < 1e-4


def test_gpar_learns_its_scale_on_large_counts():
    truth = simulate(
        100, 1, 1, dynamics="shared", theta_start=100, weights=1e4, e0=1e8, f0=1e8, random_state=0
    )
    model = GPAR.paper(n_samples=100, thin=8, random_state=0).fit(truth.X)
    log_scale = np.log(model.draws_["lambda"])
    assert abs(log_scale.mean() - np.log(1e4)) < Z_LIMIT * log_scale.std()
    assert log_scale.std() < 2 * np.sqrt(2 / 100)  # Twice what 100 exact increments would give


def test_gpar_finds_a_trend():
    counts = np.random.default_rng(0).poisson(200 * 0.95 ** np.arange(50))
    lower, upper = (
        GPAR.paper(n_samples=2000, thin=1, random_state=0).fit(counts).interval(0.999, of="c")
    )
    assert 1 < lower < 1 / 0.95 < upper


def test_exposure_scales_predictions_and_not_rates():
    exposure = np.tile([1.0, 10.0], 15)
    X = np.random.default_rng(0).poisson(np.outer(exposure, [30, 10]))
    model = fit_quietly(quick(2, dynamics="shared"), X, exposure=exposure)
    np.testing.assert_allclose(model.predict(), model.rate() * exposure[:, None])
    np.testing.assert_allclose(model.rate()[::2].mean(0), model.rate()[1::2].mean(0), rtol=0.1)


def test_sequences_share_factors_but_start_afresh():
    X, _, _ = planted()
    model = quick().fit(np.vstack([X, X]), lengths=[40, 40])
    assert model.draws_["c_t"].shape == (1, 10, 82)
    assert np.corrcoef(model.strengths_[:40].ravel(), model.strengths_[40:].ravel())[0, 1] > 0.9


def test_hidden_cells_are_filled_in_rather_than_taken_as_zeros():
    X, components, strengths = planted(level=200)
    hidden = np.random.default_rng(0).random(X.shape) < 0.3
    filled = fit_quietly(quick(n_burnin=500), X, missing=hidden).rate()[hidden]
    assert filled.sum() == pytest.approx((strengths @ components)[hidden].sum(), rel=0.1)


def test_unobserved_last_steps_hold_the_level(counts):
    X = np.vstack([counts, np.full((2000, 60), np.nan)])
    totals = quick(n_samples=50).fit(X).rate().sum(axis=1)
    assert np.isfinite(totals).all()
    assert totals[40] == pytest.approx(totals[39], rel=0.3)
