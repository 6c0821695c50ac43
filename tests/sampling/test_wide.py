"""Many thin features: the collapsed route, a learned eta, and runs that end by themselves."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.special import gammaln

import gpdpfa
from gpdpfa._sampling import loop, pacing
from tests.helpers import Z_LIMIT, assert_same_bits, assert_usually, planted, quick

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


def is_collapsed(model):
    return len(model._fit.chains[0].state["tokens"]) > 0


def thin(seed=0, n_factors=3):
    return planted(40, 1500, n_factors, level=60, seed=seed)[0]


def exact_means(cells, binary, n_features, eta):
    """Of the total weight and of one rate, with standard errors. Latent counts are summed over,
    the loadings integrated out, and the rest is importance sampled from the prior."""
    rng, n = np.random.default_rng(0), 100_000
    gamma0, c, *rates = rng.gamma(5, 1 / 5, (6, n, 1))
    weights, theta = rng.gamma(gamma0 / 2, 1 / c, (n, 2)), [np.full((n, 2), 2.0)]
    for rate in rates:
        theta.append(rng.gamma(theta[-1], 1 / rate))
    strengths = weights * np.array(theta[2:]) + 1e-300
    pairs = list(itertools.product(range(5), repeat=2))
    splits = [[p for p in pairs if (0 < sum(p) < 5 if binary else sum(p) == x)] for *_, x in cells]
    mass, rate = np.zeros((2, n))
    for latent in itertools.product(*splits):
        counts, logs = np.zeros((2, 2)), -strengths.sum(axis=(0, 2))
        for (t, v, _), own in zip(cells, latent, strict=True):
            counts[v] += own
            logs = logs + np.log(strengths[t]) @ own - gammaln(np.add(own, 1)).sum()
        sums = eta * n_features + counts.sum(axis=0)
        logs += (gammaln(eta + counts) - gammaln(eta)).sum() + (
            gammaln(eta * n_features) - gammaln(sums)
        ).sum()
        mass += np.exp(logs)
        rate += np.exp(logs) * (strengths[1] @ ((eta + counts[0]) / sums))
    values, mass = np.array([weights.sum(axis=1), rate / (mass + 1e-300)]), mass / mass.sum()
    means = values @ mass
    return means, (values - means[:, None]) ** 2 @ mass**2


@pytest.mark.parametrize("binary", [False, True])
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
        means, variances = exact_means(cells, binary, 256, eta)
        return (found.mean(axis=0) - means) / np.sqrt(found.var(axis=0, ddof=1) / 30 + variances)

    assert abs(z(0.02)).max() < Z_LIMIT < abs(z(0.04)).max()


@pytest.mark.parametrize("eta", [0.01, 0.05])
def test_eta_is_learned(eta):
    rng = np.random.default_rng(0)
    X = rng.poisson(
        np.kron(np.eye(3), np.full((10, 1), 150)) @ rng.dirichlet(np.full(2000, eta), 3)
    )
    draws = quick(3, learn_eta=True, n_burnin=400, n_samples=60).fit(X).draws_["eta"]
    assert abs(np.log(draws).mean() - np.log(eta)) < Z_LIMIT * np.log(draws).std() < 0.5


def test_suggest_learns_eta_for_many_thin_features_only(counts):
    assert gpdpfa.suggest(thin())["learn_eta"]
    assert not gpdpfa.suggest(counts)["learn_eta"]
    assert gpdpfa.suggest(counts[:, 0]).keys() <= gpdpfa.GPAR().get_params().keys()


def test_the_planted_number_is_found_with_a_learned_eta():
    def is_found(seed):
        model = quick(16, learn_eta=True, n_burnin=1000, random_state=seed).fit(thin(seed))
        return is_collapsed(model) and (model.shares_ > 0.05).sum() == 3

    assert_usually(is_found, 0.85, 16)


@pytest.mark.parametrize(
    "options", [{"likelihood": "bernoulli"}, {"likelihood": "negative_binomial", "seasons": 4}]
)
def test_threads_and_a_break_change_no_bit(options, tmp_path):
    X, options = (
        thin().clip(max=1 if "seasons" not in options else None),
        options | {"learn_eta": True},
    )
    hidden = np.random.default_rng(0).random(X.shape) < 0.01
    quick(n_threads=2, **options).fit(
        X, missing=hidden, checkpoint=tmp_path / "m", callback=lambda p: p.sweep == 91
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


@pytest.fixture
def little_work(monkeypatch):
    monkeypatch.setattr(pacing, "LEAST_WORK", 1e6)


@pytest.mark.parametrize("sweep", [50, 100, 130])
def test_an_early_stop_is_the_same_after_a_break(counts, sweep, tmp_path, little_work):
    def model(**more):
        return quick(early_stopping=True, n_burnin=2000, n_samples=100, thin=10, n_chains=2, **more)

    unbroken = model(n_threads=2).fit(counts)
    assert 130 < unbroken.n_sweeps_ < 3000
    model().fit(counts, checkpoint=tmp_path / "m", callback=lambda p: p.sweep == sweep)
    assert_same_bits(gpdpfa.load(tmp_path / "m").resume(), unbroken)
    sweeps = unbroken.n_sweeps_
    assert unbroken.resume(3).n_sweeps_ == sweeps + 30


def test_the_schedule_is_a_ceiling(counts):
    assert quick(early_stopping=True, n_burnin=30, n_samples=3).fit(counts).n_sweeps_ == 36


@pytest.mark.parametrize("seconds", [0.3, 2.0])
def test_max_time_is_kept_on_a_clock_that_counts_sweeps(counts, seconds, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    model = gpdpfa.Model(8, max_time=seconds, random_state=0, progress=False)
    model.fit(counts, callback=lambda progress: now.__setitem__(0, progress.sweep / 1000))
    assert model.n_sweeps_ == pytest.approx(1000 * seconds, rel=0.1)
    assert model._fit.schedule.n_burnin == pytest.approx(2 / 3 * model.n_sweeps_, rel=0.15)


@pytest.mark.parametrize("value", [0, -1, float("nan"), "soon", True])
def test_a_bad_max_time_is_named(counts, value):
    with pytest.raises(ValueError, match="max_time"):
        quick(max_time=value).fit(counts)


def test_a_clock_that_stands_still_divides_nothing(counts, monkeypatch):
    expected = quick(n_chains=2).fit(counts)
    monkeypatch.setattr("time.monotonic", lambda: 1.0)
    assert_same_bits(quick(n_chains=2, n_threads=2).fit(counts), expected)


def test_chains_run_side_by_side_without_openmp(counts, monkeypatch):
    model = quick(n_chains=3, n_threads=2).fit(counts)
    monkeypatch.setattr(loop.core, "usable_threads", lambda requested: 1, raising=False)
    assert loop._engine(model._fit, model._controls(None, None, 0)).workers == 2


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
