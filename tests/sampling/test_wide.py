"""Many thin features: the collapsed route, and a learned eta."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.special import gammaln

import gpdpfa
from gpdpfa._estimators.planning import controls_for
from gpdpfa._sampling import loop
from tests.helpers import Z_LIMIT, assert_same_bits, assert_success_rate, planted, quick

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


def is_collapsed(model):
    return len(model._fit.chains[0].state["tokens"]) > 0


def thin(seed=0, n_factors=3):
    return planted(40, 1500, n_factors, level=60, seed=seed)[0]


def exact_means(cells, binary, n_features, draw_etas):
    """Of the total weight, of one rate and of eta, with their variances. Latent counts are summed
    over, the loadings integrated out, and the rest is importance sampled from the prior."""
    rng, n = np.random.default_rng(0), 100_000
    gamma0, c, *rates = rng.gamma(5, 1 / 5, (6, n, 1))
    weights, theta = rng.gamma(gamma0 / 2, 1 / c, (n, 2)), [np.full((n, 2), 2.0)]
    for rate in rates:
        theta.append(rng.gamma(theta[-1], 1 / rate))
    strengths = weights * np.array(theta[2:]) + 1e-300
    eta = draw_etas(rng, n) * np.ones((1, 2))
    log_strengths = np.log(strengths)
    total_strength = strengths.sum(axis=(0, 2))
    pairs = list(itertools.product(range(5), repeat=2))
    splits = [[p for p in pairs if (0 < sum(p) < 5 if binary else sum(p) == x)] for *_, x in cells]
    mass, rate = np.zeros((2, n))
    for latent in itertools.product(*splits):
        counts = np.zeros((2, 2))
        logs = -total_strength
        for (t, v, _), own in zip(cells, latent, strict=True):
            counts[v] += own
            logs = logs + log_strengths[t] @ own - gammaln(np.add(own, 1)).sum()
        sums = eta * n_features + counts.sum(axis=0)
        logs += (gammaln(eta + counts[:, None]) - gammaln(eta)).sum(axis=(0, 2))
        logs += (gammaln(eta * n_features) - gammaln(sums)).sum(axis=1)
        mass += np.exp(logs)
        rate += np.exp(logs) * (strengths[1] * (eta + counts[0]) / sums).sum(axis=1)
    values = np.array([weights.sum(axis=1), rate / (mass + 1e-300), np.resize(eta.mean(axis=1), n)])
    mass /= mass.sum()
    means = values @ mass
    return means, (values - means[:, None]) ** 2 @ mass**2


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.slow
def test_a_wide_posterior_matches_the_exact_one(binary):
    cells = [(0, 0, 1), (2, 0, 1)] if binary else [(0, 0, 2), (1, 1, 1), (2, 0, 1)]
    X = np.zeros((3, 256), int)
    for t, v, count in cells:
        X[t, v] = count
    settings = {"e0": 5, "f0": 5, "theta_start": 2, "eta": 0.02, "n_samples": 150, "thin": 10}
    settings["likelihood"] = "bernoulli" if binary else "poisson"
    models = [quick(2, random_state=seed, **settings).fit(X) for seed in range(30)]
    assert is_collapsed(models[0])
    found = np.array([[m.draws_["lambda"].sum(axis=2).mean(), m.rate(1, 0).item()] for m in models])

    def z(eta):
        means, variances = (x[:2] for x in exact_means(cells, binary, 256, lambda rng, n: eta))
        return (found.mean(axis=0) - means) / np.sqrt(found.var(axis=0, ddof=1) / 30 + variances)

    assert abs(z(0.02)).max() < Z_LIMIT < abs(z(0.04)).max()


@pytest.mark.parametrize("n_features", [12, 256])
@pytest.mark.slow
def test_an_eta_for_each_factor_matches_the_exact_posterior(n_features):
    cells = [(0, 0, 3), (1, 1, 1), (2, 0, 2)]
    X = np.zeros((3, n_features), int)
    for t, v, count in cells:
        X[t, v] = count
    settings = {"e0": 5, "f0": 5, "theta_start": 2, "eta": 0.4, "n_samples": 150, "thin": 10}
    models = [
        quick(2, learn_eta="per_factor", random_state=i, **settings).fit(X) for i in range(30)
    ]
    assert is_collapsed(models[0]) == (n_features == 256)
    found = np.array(
        [
            [
                m.draws_["lambda"].sum(axis=2).mean(),
                m.rate(1, 0).item(),
                m.draws_["factor_eta"].mean(),
            ]
            for m in models
        ]
    )

    def z(n_etas):
        means, variances = exact_means(
            cells, False, n_features, lambda rng, n: 0.02 + rng.exponential(0.4, (n, n_etas))
        )
        return (found.mean(axis=0) - means) / np.sqrt(found.var(axis=0, ddof=1) / 30 + variances)

    assert abs(z(2)).max() < Z_LIMIT < abs(z(1)).max()  # One eta for both is another posterior.


def test_sparse_and_dense_factors_get_their_own_etas():
    rng = np.random.default_rng(0)
    components = [rng.dirichlet(np.full(2000, eta)) for eta in (0.01, 0.3)]
    X = rng.poisson(np.kron(np.eye(2), np.full((10, 1), 300)) @ components)
    model = quick(2, learn_eta="per_factor", n_burnin=400, n_samples=60).fit(X)
    etas = model.draws_["factor_eta"][0]
    logs = np.sort(np.log(etas), axis=1)
    assert (abs(logs.mean(axis=0) - np.log([0.01, 0.3])) < Z_LIMIT * logs.std(axis=0)).all()
    np.testing.assert_allclose(model.draws_["eta"][0], np.sqrt(etas.prod(axis=1)))


@pytest.mark.parametrize("value", ["each", 1, None])
def test_a_bad_learn_eta_is_named(counts, value):
    with pytest.raises(ValueError, match="learn_eta must be True, False or 'per_factor'"):
        quick(learn_eta=value).fit(counts)


@pytest.mark.parametrize("eta", [0.01, 0.05])
def test_eta_is_learned(eta):
    rng = np.random.default_rng(0)
    X = rng.poisson(
        np.kron(np.eye(3), np.full((10, 1), 150)) @ rng.dirichlet(np.full(2000, eta), 3)
    )
    draws = quick(3, learn_eta=True, n_burnin=400, n_samples=60).fit(X).draws_["eta"]
    assert abs(np.log(draws).mean() - np.log(eta)) < Z_LIMIT * np.log(draws).std() < 0.5


def test_suggest_learns_eta_for_many_thin_features_only(counts):
    assert gpdpfa.suggest(thin())["learn_eta"] == "per_factor"
    assert not gpdpfa.suggest(counts)["learn_eta"]
    assert gpdpfa.suggest(counts[:, 0]).keys() <= gpdpfa.GPAR().get_params().keys()


@pytest.mark.parametrize(
    ("learn_eta", "is_binary"), [(True, False), ("per_factor", False), ("per_factor", True)]
)
@pytest.mark.slow
def test_the_planted_number_is_found_with_a_learned_eta(learn_eta, is_binary):
    def is_found(seed):
        model = quick(16, learn_eta=learn_eta, n_burnin=1000, random_state=seed)
        model.set_params(likelihood="bernoulli" if is_binary else "poisson")
        model.fit(thin(seed) > 0 if is_binary else thin(seed))
        return is_collapsed(model) and (model.shares_ > 0.05).sum() == 3

    assert_success_rate(is_found, 0.85)


@pytest.mark.parametrize(("learn_eta", "sweep"), [(True, 91), ("per_factor", 33)])
@pytest.mark.parametrize(
    "options", [{"likelihood": "bernoulli"}, {"likelihood": "negative_binomial", "seasons": 4}]
)
def test_threads_and_a_break_change_no_bit(options, learn_eta, sweep, tmp_path):
    X, options = (
        thin().clip(max=1 if "seasons" not in options else None),
        options | {"learn_eta": learn_eta},
    )
    hidden = np.random.default_rng(0).random(X.shape) < 0.01
    quick(n_threads=2, **options).fit(
        X, missing=hidden, checkpoint=tmp_path / "m", callback=lambda p: p.sweep == sweep
    )
    unbroken = quick(**options).fit(X, missing=hidden)
    assert is_collapsed(unbroken)
    assert_same_bits(gpdpfa.load(tmp_path / "m").resume(), unbroken)


def test_a_crowded_step_keeps_few_latent_counts():
    """One factor could give that step its ones only by an enormous rate."""
    X = np.random.default_rng(0).random((30, 40_000)) < 0.001
    X[15, :2500] = True
    model = quick(60, likelihood="bernoulli", learn_eta=True, n_burnin=300).fit(sparse.csr_array(X))
    assert model.draws_["factor_counts"].sum(axis=2).max() < 10 * X.sum()


def crowded():
    """A few groups of features in each step, and half of all in two steps."""
    rng = np.random.default_rng(1)
    groups, X = rng.integers(0, 12_000, (40, 25)), np.zeros((120, 12_000), bool)
    for step in X:
        step[groups[rng.integers(0, 40, 3)]] = True
    X[[30, 90]] |= rng.random((2, 12_000)) < 0.5
    return sparse.csr_array(X)


@pytest.mark.parametrize("n_factors", [3, 20, 200])
def test_an_eta_for_each_factor_keeps_the_latent_counts_few(n_factors):
    X = crowded()
    model = quick(n_factors, **gpdpfa.suggest(X), n_burnin=300).fit(X)
    assert model.draws_["factor_counts"].sum(axis=2).max() < 4 * X.sum()


@pytest.mark.parametrize("run", [{}, {"n_chains": 2, "n_jobs": 2}])
def test_latent_counts_that_run_away_stop_the_run(run):
    model = quick(4, likelihood="bernoulli", eta=0.005, n_burnin=100_000, **run)
    with pytest.raises(OverflowError, match=r'running away: by sweep \d{2,3} .*"per_factor"'):
        model.fit(crowded())


def test_a_clock_that_stands_still_divides_nothing(counts, monkeypatch):
    expected = quick(n_chains=2).fit(counts)
    monkeypatch.setattr("time.monotonic", lambda: 1.0)
    assert_same_bits(quick(n_chains=2, n_threads=2).fit(counts), expected)


def test_chains_run_side_by_side_without_openmp(counts, monkeypatch):
    model = quick(n_chains=3, n_threads=2).fit(counts)
    monkeypatch.setattr(loop.core, "usable_threads", lambda requested: 1, raising=False)
    assert loop._engine(model._fit, controls_for(model)).workers == 2


def test_recommendations_are_the_largest_expectations_among_the_absent():
    X = thin() > 0
    model = quick(likelihood="bernoulli").fit(X)
    found, expected = (
        model.recommend([3, 30], 5),
        np.where(X, 0, model.predict(blend=True))[[3, 30]],
    )
    assert list(found) == ["step", "rank", "feature", "expected"]
    assert found["rank"].tolist() == [1, 2, 3, 4, 5] * 2
    np.testing.assert_allclose(found["expected"], -np.sort(-expected)[:, :5].ravel())
    assert not X[found["step"], found["feature"]].any()


@pytest.mark.parametrize("likelihood", ["bernoulli", "poisson"])
def test_a_shortlist_holds_nearly_all_of_the_likeliest(likelihood, monkeypatch):
    X = planted(120, 6000, 6, level=150)[0]
    X = X.clip(max=1) if likelihood == "bernoulli" else X
    gaps = np.zeros(X.shape, bool)
    gaps[5, :20] = gaps[40] = True
    model = quick(likelihood=likelihood, learn_eta="per_factor").fit(X, missing=gaps)
    scored = model.recommend(n=20)
    monkeypatch.setattr("gpdpfa._predict.recommend.MOST_SCORED", 0)
    shortlisted = model.recommend(n=20)
    both = scored.merge(shortlisted, on=["step", "feature"])
    assert len(shortlisted) == len(scored) == 120 * 20
    assert len(both) >= 0.97 * len(scored)  # As the manual says
    np.testing.assert_allclose(both["expected_x"], both["expected_y"], rtol=1e-9)


def test_recommending_builds_no_dense_array():
    X = sparse.random_array((400, 100_000), density=2e-4, rng=0) > 0
    model = quick(2, likelihood="bernoulli", n_burnin=5, n_samples=2).fit(X)
    tracemalloc.start()
    found = model.recommend(np.arange(0, 400, 5), 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found) == 240
    assert peak < 8 * 400 * 100_000 / 2


def test_a_state_that_turns_nan_is_never_saved(counts, tmp_path, monkeypatch):
    model = quick().fit(counts)
    model.save(tmp_path / "m")
    good, finite = (tmp_path / "m").read_bytes(), loop.Runner._finite
    monkeypatch.setattr(
        loop.Runner,
        "_finite",
        lambda self, state: finite(self, state | {"lambda": np.array([np.nan])}),
    )
    with pytest.raises(FloatingPointError, match="no longer finite"):
        quick().fit(counts, checkpoint=tmp_path / "m", checkpoint_every=0)
    with pytest.raises(FloatingPointError):
        model.partial_fit(counts[:2])
    assert (tmp_path / "m").read_bytes() == good
    assert len(model.steps_) == len(counts)
