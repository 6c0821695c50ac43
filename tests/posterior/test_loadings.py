"""`Loadings`, and all that reads them, beside slow dense twins."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import exprel

from gpdpfa._posterior import loadings
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._predict.chain_rule import _count_ones
from gpdpfa._sampling import core
from tests.helpers import Z_LIMIT, planted, quick

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


def random_loadings(density, seed=0, is_scaled=True):
    """And their dense twin."""
    rng = np.random.default_rng(seed)
    counted = rng.random((50, 24)) * (rng.random((50, 24)) < density)
    floor = rng.random(24) / 10
    scale = 1 + rng.random(50) * is_scaled
    return Loadings(sparse.csr_array(counted), floor, scale), counted.T + np.outer(floor, scale)


@pytest.mark.parametrize("density", [0, 0.04, 0.6])
def test_each_operation_matches_its_dense_twin(density):
    rng = np.random.default_rng(1)
    phi, twin = random_loadings(density)
    strengths, weights = rng.random((7, 24)), rng.random((24, 3))
    cells = sparse.random_array((7, 50), density=0.2, rng=1)
    steps, features = rng.integers(7, size=30), rng.integers(50, size=30)
    assert_allclose(phi.toarray(), twin)
    assert_allclose(phi[features].toarray(), twin[:, features])
    assert_allclose(phi.rates(strengths), strengths @ twin)
    assert_allclose(phi.at(strengths, steps, features), (strengths @ twin)[steps, features])
    assert_allclose(
        phi.at(strengths, steps[:, None], features[None]), strengths[steps] @ twin[:, features]
    )
    assert_allclose(phi.gather(cells), cells @ twin.T)
    assert_allclose(phi.sums(twin[0]), twin @ twin[0])
    assert_allclose(phi.gram(), twin @ twin.T)
    assert_allclose(phi.mixed(weights).toarray(), weights.T @ twin)
    assert_allclose(phi.of_factors(np.array([5, 2])).toarray(), twin[[5, 2]])
    assert_allclose(phi.divided(twin[1]).toarray(), twin / twin[1])
    assert_allclose(phi.power(0.5).toarray(), np.sqrt(twin))
    for n in (1, 8, 99):
        np.testing.assert_array_equal(phi.top(n), np.argsort(-twin, axis=1, kind="stable")[:, :n])


def test_means_and_products_match_their_dense_twins():
    parts, twins = zip(*(random_loadings(0.1, i, is_scaled=False) for i in range(40)), strict=True)
    assert_allclose(loadings.averaged(parts, lambda phi: phi).toarray(), np.mean(twins, axis=0))
    assert_allclose(loadings.side_by_side(parts[:3]).toarray(), np.vstack(twins[:3]))
    codes = np.random.default_rng(0).integers(50, size=(20, 3))
    product = np.prod([twins[m][:, codes[:, m]] for m in range(3)], axis=0)
    assert_allclose(loadings.combined(parts[:3], codes).toarray(), product)
    assert_allclose(parts[0].peaks(), twins[0].max(axis=1))
    np.testing.assert_array_equal(parts[0].top(9), np.argsort(-twins[0], kind="stable")[:, :9])


def test_leading_features_are_the_largest_that_are_not_excluded():
    rng = np.random.default_rng(0)
    phi, strengths = sparse.random_array((300, 9), density=0.5, rng=0).tocsr(), rng.random((9, 21))
    excluded = rng.random((300, 21)) < np.linspace(0, 1, 21)
    found = core.leading_features(phi, strengths, sparse.csr_array(excluded), 5)
    rates = np.where(excluded, -1, phi @ strengths)
    for step in range(20):
        assert_allclose(np.sort(rates[found[step], step]), np.sort(rates[:, step])[-5:], rtol=1e-5)
    assert (found[20] == -1).all()


def test_a_bad_index_is_an_error_in_each_product():
    phi = random_loadings(0.1)[0].counted
    broken = phi.copy()
    broken.indices[0] = 24
    for call in (
        lambda: core.listed_products(np.ones((2, 24)), phi, np.array([2]), np.array([0])),
        lambda: core.listed_products(np.ones((2, 24)), phi, np.array([0]), np.array([-1])),
        lambda: core.dense_product(phi, phi),
        lambda: core.sparse_sum([phi, broken]),
        lambda: core.discounted_at(phi, np.array([24]), np.array([0]), np.ones(1), True),
        lambda: core.leading_features(phi, np.ones((24, 3)), phi, 2),
        lambda: core.add_chances(np.zeros((50, 2)), *[phi, np.ones((24, 3))] * 2, np.ones((2, 3))),
    ):
        with pytest.raises(ValueError, match=r"fit|outside|malformed"):
            call()


def dense_moments(model, draw):
    """The first two moments of a draw's loadings, factors x features, from its stored counts."""
    detail, labels = draw.detail, model.features_
    shapes = np.tile(
        draw.traces.get("factor_eta", np.full(model.n_factors, model.eta)), (len(detail.sizes), 1)
    )
    np.add.at(
        shapes,
        (np.repeat(np.arange(len(detail.sizes)), detail.sizes), detail.factors),
        detail.counts,
    )
    sizes = list(labels.levshape) if model.tensor else [len(labels)]
    codes = labels.codes if model.tensor else [np.arange(len(labels))]
    means = squares = 1
    for own, chosen in zip(np.split(shapes, np.cumsum(sizes)[:-1]), codes, strict=True):
        mass = own.sum(axis=0)
        means = means * (own / mass)[chosen].T
        squares = squares * (own * (own + 1) / (mass * (mass + 1)))[chosen].T
    return means, squares


def pairs(X):
    return pd.DataFrame(X, columns=pd.MultiIndex.from_product([range(20), range(X.shape[1] // 20)]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"likelihood": "bernoulli", "learn_eta": "per_factor"},
        {"likelihood": "negative_binomial", "learn_eta": "per_factor"},
        {"likelihood": "bernoulli", "tensor": True, "learn_eta": "per_factor"},
    ],
)
def test_a_models_answers_match_their_dense_twins(options):
    X = planted(30, 400, level=40)[0]
    is_binary = options.get("likelihood") == "bernoulli"
    model = quick(10, **options).fit(pairs(X.clip(max=1) if is_binary else X))
    rates, chances, components = [], [], []
    for draw in model._fit.chains[0].draws:
        means, squares = dense_moments(model, draw)
        strengths = draw.detail.strengths.astype(float)
        if draw.detail.log_dispersions.size:
            means = means * exprel(draw.detail.log_dispersions.astype(float))
        rates.append(strengths @ means)
        components.append(means / means.sum(axis=1, keepdims=True))
        scale = strengths**2 @ (squares - means**2) / rates[-1]
        chances.append(-np.expm1(-rates[-1] / scale * np.log1p(scale)) if is_binary else rates[-1])
    assert_allclose(model.rate(), np.mean(rates, axis=0), rtol=1e-9)
    assert_allclose(model.predict(), np.mean(chances, axis=0), rtol=1e-9)
    if model.tensor:  # Its components are the product of the modes' means.
        return
    twin = np.mean(components, axis=0)[model.factor_ids_]
    assert_allclose(model.components_, twin, rtol=1e-6)  # Bursts are kept in single precision.
    for relevance in (1, 0.4):
        merits = model.components_ / (model.shares_ @ model.components_) ** (1 - relevance)
        top = model.top_features(6, relevance=relevance)
        cells = top["factor"], model.features_.get_indexer(top["feature"])
        assert_allclose(merits[cells], -np.sort(-merits)[:, :6].ravel())
        assert_allclose(top["loading"], model.components_[cells])


def test_one_floor_serves_many_bursty_features(monkeypatch):
    model = quick(10, likelihood="negative_binomial", learn_eta="per_factor")
    exact = model.fit(planted(30, 2000, level=100)[0]).components_
    monkeypatch.setattr("gpdpfa._posterior.factors.MOST_FILLED", 0)
    model._summaries = None
    moved = abs(model.components_ - exact).sum(axis=1)  # Of each factor's whole mass
    assert 0 < moved[model.shares_ > 0.05].max() < 0.01


def test_folding_in_does_not_depend_on_which_features_are_lumped():
    """Where a second step has all the features, none is. Static steps are judged apart."""
    X, components, _ = planted(30, 400, level=60)
    model = quick(6, learn_eta="per_factor", dynamics="static").fit(X)
    row = np.random.default_rng(1).poisson(3000 * components[0])[None]
    alone = model.transform(row)[0]
    beside = model.transform(np.vstack([row, np.ones_like(row)]))[0]
    rates = np.array([alone, beside]) @ model.components_  # Copies of a factor may trade strength.
    assert (abs(rates[0] - rates[1]) < np.sqrt(rates[0] + 1)).all()  # A count's own noise
    assert alone.sum() == pytest.approx(row.sum(), rel=0.05)


def test_sampled_totals_of_ones_match_dense_dirichlets():
    rng = np.random.default_rng(0)
    counted = rng.poisson(0.2, (40, 2)).astype(float)
    shapes = Loadings(sparse.csr_array(counted), np.array([0.05, 0.5]), np.ones(40))
    path = np.array([[30.0, 5], [10, 20]])

    def twin(own):
        phi = [rng.dirichlet(row) for row in own]
        return np.count_nonzero(rng.poisson(path @ phi), axis=1)

    def z(own):
        samples = np.array([[_count_ones(rng, shapes, path), twin(own)] for _ in range(3000)])
        moments = np.concatenate([samples, samples**2, samples.prod(axis=2, keepdims=True)], axis=2)
        gaps = moments[:, 0] - moments[:, 1]
        return abs(gaps.mean(axis=0) / gaps.std(axis=0) * np.sqrt(3000)).max()

    assert z(shapes.toarray()) < Z_LIMIT < z(shapes.toarray() + 0.03)


CALLS = {
    "recommend": lambda model, row: model.recommend(n=5),
    "predict": lambda model, row: model.predict(features=slice(50)),
    "top": lambda model, row: model.forecast().top(),
    "chain": lambda model, row: model.forecast(blend=False).top(),
    "consensus": lambda model, row: model.consensus().top_features(),
    "top_features": lambda model, row: model.top_features(relevance=0.5),
    "surprises": lambda model, row: model.surprises(),
    "transform": lambda model, row: model.transform(row),
    "independent": lambda model, row: model.transform(row, independent=True),
    "diagnostics": lambda model, row: model.diagnostics(),
}


@pytest.mark.slow
def test_empty_columns_cost_no_call_a_number_for_each_factor(monkeypatch):
    """With chunks of any size, a dense path would hold its features x factors at once."""
    monkeypatch.setattr("gpdpfa._machine.CHUNK", 10**12)
    monkeypatch.setattr("gpdpfa._predict.recommend.MOST_SCORED", 0)
    ones = sparse.csr_array(np.kron(np.eye(141, dtype=bool), np.ones(15, bool)))
    peaks = []
    for n_empty in (10_000, 30_000):
        X = sparse.hstack([ones, sparse.csr_array((141, n_empty), dtype=bool)], format="csr")
        model = quick(150, likelihood="bernoulli", eta=0.0002, n_chains=4)
        model.set_params(n_burnin=5, n_samples=8, thin=1).fit(X[:-1])
        assert model.n_active_factors_ > 100
        model.diagnostics()  # For its imports
        peaks.append({})
        for name, call in CALLS.items():
            model._summaries = None
            tracemalloc.start()
            call(model, X[-1:])
            peaks[-1][name] = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    for name in CALLS:
        assert peaks[1][name] - peaks[0][name] < 20_000 * 8 * 100, name


def triples(size, n_cells, seed=0):
    rng = np.random.default_rng(seed)
    groups = rng.integers(3, size=n_cells)
    codes = (groups[:, None] * size // 3 + rng.geometric(6 / size, (n_cells, 3))) % size
    columns = pd.MultiIndex([range(size)] * 3, np.unique(codes, axis=0).T, names=list("abc"))
    return pd.DataFrame(rng.poisson(0.4, (12, len(columns))), columns=columns)


@pytest.mark.parametrize("blend", [True, False])
@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli", "negative_binomial"])
def test_a_tensors_top_is_that_of_all_its_combinations(blend, likelihood):
    X = triples(12, 150)
    model = quick(5, tensor=True, likelihood=likelihood, seasons=3)
    model.fit(X > 0 if likelihood == "bernoulli" else X)
    forecast = model.forecast(2, blend=blend)
    everything = list(itertools.product(range(12), repeat=3))
    means = forecast._rule.mean(np.array(everything))
    is_new = ~pd.MultiIndex.from_tuples(everything).isin(X.columns[X.any()])
    for new, by in itertools.product((False, True), (None, "b")):
        values = (means * (is_new | (not new))).reshape(2, 12, 12, 12)
        values = values.swapaxes(1, 2).reshape(2, 12 if by else 1, -1)
        found = forecast.top(7, new=new, by=by)
        assert_allclose(found["expected"], -np.sort(-values)[..., :7].ravel())


def test_a_tensors_top_does_not_list_its_combinations():
    X = triples(500, 3000)
    forecast = quick(5, tensor=True, n_burnin=30).fit(X).forecast()
    tracemalloc.start()
    found = forecast.top(10, new=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500**3 / 2
    assert len(found) == 10
    assert not found["feature"].isin(X.columns[X.any()]).any()
    others = forecast._rule.mean(np.random.default_rng(0).integers(500, size=(20_000, 3)))
    assert np.median(others) < np.quantile(others, 0.999) <= found["expected"].min()
