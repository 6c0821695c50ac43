import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import logsumexp

import gpdpfa
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._predict import sequences
from tests.helpers import (
    Z_LIMIT,
    assert_same_bits,
    assert_success_rate,
    fit_quietly,
    quick,
    worst_cosine,
    z_of_mean,
)

CYCLE = np.roll(np.eye(3), 1, axis=1)


@pytest.fixture(scope="module")
def cycle():
    rng = np.random.default_rng(0)
    components = rng.dirichlet(np.full(30, 0.1), 3)
    rates = 40 * (np.eye(3)[np.arange(150) % 3] + 0.01) @ components
    # Until lambda has settled, which takes over 600 sweeps here, copies of a factor are born.
    model = quick(10, transitions=True, dynamics="shared", n_burnin=2000, n_samples=30)
    return components, rates, model.fit(rng.poisson(rates), missing=np.arange(150) == 70)


def test_a_planted_cycle_is_recovered(cycle):
    components, _, model = cycle
    order = (components @ model.components_.T).argmax(axis=1)
    assert np.abs(model.transitions_[np.ix_(order, order)] - CYCLE).max() < 0.1
    np.testing.assert_allclose(model.transitions_.sum(axis=1), 1)


def test_forecasts_and_gaps_follow_the_cycle(cycle):
    _, rates, model = cycle
    forecast = model.forecast(3)
    for found, truth in zip(
        [*forecast.mean, model.predict(70)[0]], rates[[0, 1, 2, 70]], strict=True
    ):
        assert np.corrcoef(found, truth)[0, 1] > 0.98
    busy = forecast.mean > 0.5
    assert np.abs(z_of_mean(forecast.sample(3000, 0)[:, busy], forecast.mean[busy])).max() < Z_LIMIT


def test_simulate_follows_its_matrix():
    truth = gpdpfa.simulate(
        6, 5, 3, transitions=CYCLE, weights=1, theta_start=1e8, e0=1e12, f0=1e12, random_state=0
    )
    changes = truth.strengths[1:] - truth.strengths[:-1] @ CYCLE
    assert np.abs(changes).max() < Z_LIMIT * 1e4


@pytest.mark.parametrize(
    ("likelihood", "X"),
    [
        ("poisson", [[3, 0], [1, 6], [np.nan, 2]]),
        ("bernoulli", [[1, 0], [1, 1], [np.nan, 1]]),
        ("negative_binomial", [[3, 0], [1, 6], [0, 2]]),
    ],
)
def test_the_score_of_a_sequence_is_its_brute_force_density(likelihood, X, monkeypatch):
    X, rng, n = np.array(X), np.random.default_rng(0), 400_000
    q = np.array([0.5, 1.0]) if likelihood == "negative_binomial" else None
    truth = sequences.Parameters(
        loadings=Loadings(sparse.csr_array([[0.6, 0], [0, 0.8]]), np.array([0.2, 0.1]), np.ones(2)),
        weights=np.array([[1.0, 0.7]]),
        start=np.array([2.0, 0.5]),
        rates=np.array([0.7, 1.4]),
        transitions=np.array([[0.3, 0.7], [0.6, 0.4]]),
        log_dispersions=q,
    )
    theta, log_densities = rng.gamma(truth.start, size=(n, 2)), np.zeros(n)
    for row in X:
        rates, seen = (theta * truth.weights @ truth.loadings.toarray() + 1e-12), ~np.isnan(row)
        if q is not None:
            terms = stats.nbinom.logpmf(row, rates / q, np.exp(-q))
        else:
            terms = (
                stats.poisson.logpmf(row, rates)
                if likelihood == "poisson"
                else stats.bernoulli.logpmf(row, -np.expm1(-rates))
            )
        log_densities += terms[:, seen].sum(axis=1)
        theta = rng.gamma(theta @ truth.transitions + 0.2) / rng.choice(truth.rates, (n, 1))
    expected = np.exp(logsumexp(log_densities)) / n

    model = fit_quietly(
        quick(2, likelihood=likelihood, transitions=True, innovation=0.2, n_burnin=1), X
    )
    monkeypatch.setattr(sequences, "_parameters", lambda *_: truth)
    estimates = []
    for model._fit.seed in range(60):
        estimates.append(np.exp(model.score(X, lengths=[3])))
    error = np.sqrt(np.var(estimates) / 60 + np.exp(log_densities).var() / n)
    assert abs(np.mean(estimates) - expected) < Z_LIMIT * error < 0.06 * expected


def test_new_sequences_are_likelier_forwards_than_backwards(cycle):
    _, rates, model = cycle
    X = np.random.default_rng(1).poisson(rates[:12])
    assert model.score(X, lengths=[6, 6]) > model.score(X[::-1], lengths=[6, 6]) + 50


@pytest.fixture(scope="module")
def links():
    rng = np.random.default_rng(0)
    modes = rng.dirichlet(np.full(120, 0.2), (2, 3))
    rows = [
        (
            np.clip(rng.normal(10 * k + 5, 6), 0, 29).astype(int),
            *(f"n{rng.choice(120, p=mode[k]):03}" for mode in modes),
        )
        for k in rng.integers(3, size=5000)
    ]
    return modes, pd.DataFrame(rows, columns=["t", "src", "dst"])


def read(log):
    return gpdpfa.io.read_events(log, "t", ["src", "dst"])


@pytest.fixture(scope="module")
def tensor(links):
    return quick(tensor=True, n_burnin=600).fit(read(links[1].query("t < 28")))


@pytest.mark.slow
def test_planted_modes_are_recovered(links):
    modes, log = links
    data = read(log.query("t < 28"))

    def is_recovered(seed):
        model = quick(tensor=True, n_burnin=600, random_state=seed).fit(data)
        found = [
            table.reindex(columns=[f"n{i:03}" for i in range(120)], fill_value=0).to_numpy()
            for table in model.mode_components_.values()
        ]
        return (model.shares_ > 0.01).sum() == 3 and min(map(worst_cosine, modes, found)) > 0.95

    assert_success_rate(is_recovered, 0.8)


def test_a_tensors_top_features_are_by_mode(tensor):
    leaders = tensor.top_features(1).query("factor == 0").set_index("mode")["feature"]
    assert leaders.to_dict() == {
        name: table.iloc[0].idxmax() for name, table in tensor.mode_components_.items()
    }


def test_every_pair_has_a_rate(tensor):
    pairs = list(itertools.product(*tensor.features_.levels))
    assert len(pairs) > 3 * len(tensor.features_)
    rates = tensor.rate(features=pairs)
    assert rates.min() > 0
    np.testing.assert_allclose(rates.sum(axis=1), tensor.strengths_.sum(axis=1), rtol=0.01)
    np.testing.assert_allclose(
        tensor.rate(features=tensor.features_[:5]), tensor.rate(features=slice(5))
    )
    unseen = next(pair for pair in pairs if pair not in tensor.features_)
    for blend in (True, False):
        table = tensor.forecast(2, blend=blend).to_frame(features=[unseen])
        assert table["feature"].tolist() == [unseen] * 2
        assert table["mean"].min() > 0
    with pytest.raises(ValueError, match="no label 'x' in mode dst"):
        tensor.rate(features=[(unseen[0], "x")])


@pytest.mark.parametrize(
    "settings",
    [
        {"seasons": 7},
        {"transitions": True, "likelihood": "bernoulli"},
        {"likelihood": "negative_binomial", "n_chains": 2},
    ],
)
def test_a_tensor_saves_resumes_and_takes_new_pairs(links, settings, tmp_path):
    log = pd.concat([links[1], pd.DataFrame({"t": [29], "src": "zed", "dst": "n001"})])
    old, new = read(log.query("t < 28")), read(log.query("t >= 28"))
    if settings.get("likelihood") == "bernoulli":
        old, new = old.presence(), new.presence()
    fit_quietly(quick(tensor=True, n_samples=4, **settings), old).save(tmp_path / "m")
    model = gpdpfa.load(tmp_path / "m").resume(6)
    assert_same_bits(model, fit_quietly(quick(tensor=True, n_threads=2, **settings), old))
    with pytest.warns(UserWarning, match="has not seen"):
        answers = [model.score(new), model.transform(new), model.surprises(new)["p_value"]]
    assert all(np.isfinite(answer).all() for answer in answers)
    assert model.partial_fit(new).mode_components_["src"].columns[-1] == "zed"


def bursty_pairs(dispersions):
    rng = np.random.default_rng(0)
    bursts = 300 * np.outer(*rng.dirichlet(np.full(8, 0.6), 2)).ravel()
    X = rng.negative_binomial(bursts / np.log(dispersions), 1 / dispersions, (200, 64))
    return pd.DataFrame(X, columns=dispersions.index).loc[:, X.any(axis=0)]


@pytest.mark.slow
def test_a_tensor_of_bursty_pairs_takes_the_likelihood_that_is_suggested():
    pairs = pd.MultiIndex.from_product([list("abcdefgh"), list("stuvwxyz")], names=["src", "dst"])
    settings = gpdpfa.suggest(bursty_pairs(pd.Series(4.0, pairs)))
    assert settings["likelihood"] == "negative_binomial"
    # Drawn from their prior, they lie in their intervals at the stated rate.
    dispersions = pd.Series(np.exp(np.random.default_rng(1).exponential(1 / 3, 64)), pairs)
    X = bursty_pairs(dispersions)
    run = {
        "n_burnin": 1000,
        "n_samples": 60,
        "thin": 100,
    }  # A large pair's dispersion mixes slowly.
    model = fit_quietly(quick(2, tensor=True, **run, **settings), X)

    truth = dispersions[X.columns].to_numpy()
    lower, upper = model.interval(0.9, of="dispersion")
    is_covered = ((lower <= truth) & (truth <= upper))[X.mean() > 1]
    assert is_covered.mean() > 0.9 - Z_LIMIT * np.sqrt(0.09 / len(is_covered))
    assert np.median(upper / lower) < 1.5  # The prior's own spans a factor of 2.7.
    error = np.sqrt(truth * X.sum() + 1)
    assert (abs(model.predict().sum(axis=0) - X.sum()) < Z_LIMIT * error + 1).all()
    assert len(X.columns) < 64
    # Over all steps, since `strengths_` leaves out a factor that fades after the first few.
    every = model.rate(features=list(pairs)).sum()
    np.testing.assert_allclose(every, model.strengths_.sum(), rtol=1e-3)
    np.testing.assert_allclose(model.components_.sum(axis=1), 1, atol=0.01)
    chain = model.forecast(blend=False)
    assert (
        abs(z_of_mean(chain.sample(4000, features=list(pairs)).sum(axis=2), chain.total_mean))
        < Z_LIMIT
    )
    assert np.isfinite(model.score(X[:5], lengths=[5]))
