"""Pairs without a direction, self-loops, and pairs that have not met."""

from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
import pytest

import gpdpfa
from gpdpfa import io
from gpdpfa._posterior.loadings import combined
from tests.helpers import Z_LIMIT, assert_same_bits, is_near, quick, z_of_mean

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")
NODES = [f"n{node:02d}" for node in range(30)]
PAIRS = list(combinations_with_replacement(NODES, 2))


def meetings(n_days=30, n_each=6, *, loops=False):
    """Three clubs of ten, who meet within their club. A row names the two in either order."""
    rng = np.random.default_rng(0)
    days = np.repeat(np.arange(n_days), n_each)
    ends = np.array([rng.choice(10, 2, replace=loops) for _ in days]) * 3 + days[:, None] // 2 % 3
    table = pd.DataFrame(np.array(NODES)[ends], columns=["one", "other"])
    return table.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"))


def read(log, undirected=True):
    return io.read_events(log, "day", ["one", "other"], undirected=undirected)


def network(log, tensor="undirected", likelihood="poisson", **settings):
    data = read(log, tensor == "undirected")
    data = data.presence() if likelihood == "bernoulli" else data
    return quick(6, tensor=tensor, likelihood=likelihood, innovation=0.05, **settings).fit(data)


@pytest.fixture(scope="module")
def clubs():
    return network(meetings())


def test_a_pair_is_one_feature_in_either_order():
    log = pd.DataFrame({"day": [1, 1, 2, 2], "one": list("bacc"), "other": list("abac")})
    data = read(log)
    assert data.features.tolist() == [("a", "b"), ("a", "c"), ("c", "c")]
    assert data.X.toarray().tolist() == [[2, 0, 0], [0, 1, 1]]


def test_a_log_that_has_each_link_twice_gets_a_warning():
    log = meetings()
    with pytest.warns(UserWarning, match="doubled"):
        read(pd.concat([log, log.rename(columns={"one": "other", "other": "one"})]))


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_the_rates_of_all_pairs_add_up_to_the_strengths(likelihood):
    model = network(meetings(loops=True), likelihood=likelihood)
    rates = model.rate(features=PAIRS)
    exact = 1e-5 if likelihood == "poisson" else 0.01  # Mean bursts rest on the product of means.
    np.testing.assert_allclose(rates.sum(axis=1), model._posterior.total_rate(), rtol=exact)
    np.testing.assert_array_equal(rates, model.rate(features=[pair[::-1] for pair in PAIRS]))


def test_a_draw_s_moments_are_those_of_its_dirichlet(clubs):
    draw, k = clubs._posterior.draws[0], clubs.factor_ids_[0]
    first, second = np.argsort(-draw.modes()[0].toarray()[k])[:2]
    codes = np.array([[first, first], [first, second]])
    rng = np.random.default_rng(0)
    phi = rng.dirichlet(draw.shapes(np.arange(30)).toarray()[k], 100_000)
    simulated = np.column_stack([phi[:, first] ** 2, 2 * phi[:, first] * phi[:, second]])
    own = np.array([draw.random_loadings(rng, codes)[k] for _ in range(3000)])
    means, variances = (moment.toarray()[k] for moment in draw.moments(codes))
    for samples in (simulated, own):
        assert abs(z_of_mean(samples, means)).max() < Z_LIMIT
        assert abs(z_of_mean((samples - means) ** 2, variances)).max() < Z_LIMIT


@pytest.mark.parametrize("tensor", ["undirected", True])
def test_clubs_that_meet_at_the_same_times_keep_a_factor_each(tensor):
    rng = np.random.default_rng(0)
    n_clubs, size, n_meetings = 20, 20, 2400
    club = rng.integers(n_clubs, size=n_meetings)
    ends = [size * own + rng.choice(size, 2, replace=False) for own in club]
    log = pd.DataFrame(ends, columns=["one", "other"]).assign(day=rng.integers(12, size=n_meetings))
    model = quick(40, tensor=tensor, dynamics="pooled", n_burnin=600)
    loadings = model.fit(read(log, tensor == "undirected")).mode_components_["one"]
    by_club = loadings.T.groupby(loadings.columns.astype(int) // size).sum()
    assert (by_club.max(axis=1) > 0.5).all()  # No two clubs can each have most of one factor.


def test_new_pairs_come_from_within_a_club(clubs):
    pairs = clubs.forecast().top(15, new=True)["feature"]
    assert len(pairs) == 15 and not pairs.isin(clubs.features_).any()
    assert all(one < other and int(one[1:]) % 3 == int(other[1:]) % 3 for one, other in pairs)


@pytest.mark.parametrize("blend", [True, False])
@pytest.mark.parametrize("loops", [True, False])
@pytest.mark.parametrize("tensor", ["undirected", True])
def test_the_search_finds_what_listing_all_pairs_finds(tensor, loops, blend):
    model = network(meetings(loops=loops), tensor)
    ahead, everything = model.forecast(1, blend=blend), list(product(*model.features_.levels))
    for options in ({}, {"new": True}, {"new": True, "by": "other"}):
        found, listed = (ahead.top(4, among=among, **options) for among in (None, everything))
        np.testing.assert_allclose(found["expected"], listed["expected"])
    every = ahead.top(1000)["feature"]
    assert every.is_unique and any(one == other for one, other in every) == loops


@pytest.mark.parametrize("blend", [True, False])
@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("tensor", ["undirected", True])
def test_the_search_goes_by_the_rates_that_the_forecast_gives(tensor, likelihood, blend):
    ahead = network(meetings(), tensor, likelihood).forecast(1, blend=blend)
    new = ahead.top(50, new=True)
    codes = np.array([[NODES.index(node) for node in pair] for pair in new["feature"]])
    weights, modes = ahead._rule.unlisted_terms()
    np.testing.assert_allclose(combined(modes, codes).rates(weights)[0], new["expected"], 1e-6)


def test_each_node_s_list_has_its_pairs_from_both_ends(clubs):
    for table in (clubs.forecast().top(3, by="one", new=True), clubs.recommend(-1, 3, by="one")):
        nodes, partners = map(pd.Series, zip(*table["feature"], strict=True))
        assert nodes.value_counts().max() == 3 and set(nodes) == set(NODES)
        assert (nodes > partners).any() and (nodes != partners).all()


@pytest.mark.parametrize("blend", [True, False])
@pytest.mark.parametrize("tensor", ["undirected", True])
def test_the_new_pairs_share_the_unseen_mean(tensor, blend):
    ahead = network(meetings(), tensor).forecast(2, blend=blend)
    new = ahead.top(1000, new=True).groupby("step")["expected"].sum()
    # The chain is the model itself, which keeps a share for self-loops.
    assert np.allclose(new, ahead.unseen_mean) if blend else (new < ahead.unseen_mean).all()
    np.testing.assert_allclose(ahead.mean.sum(axis=1) + ahead.unseen_mean, ahead.total_mean, 1e-5)


def test_a_flat_model_expects_the_newcomers_that_keep_coming():
    rng = np.random.default_rng(0)
    days = np.repeat(np.arange(100), rng.poisson(20, 100))
    log = pd.DataFrame({"day": np.append(days, np.arange(100).repeat(30))})
    log["who"] = [*range(len(days)), *["regular"] * 3000]
    ahead = quick(3).fit(io.read_events(log, "day", "who")).forecast(1)
    assert is_near(ahead.unseen_mean, 20, 0.25)  # Ten steps would give a standard error of 7%.


def test_a_flat_model_says_that_new_pairs_need_a_tensor():
    model = network(meetings(), tensor=False)
    with pytest.warns(UserWarning, match="needs a tensor"):
        assert model.forecast().top(new=True).empty
    with pytest.raises(ValueError, match=r"no label \('n00', 'n01'\).*needs a tensor"):
        model.predict_cells([0], [("n00", "n01")])


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli", "negative_binomial"])
def test_a_network_is_saved_and_takes_new_nodes(likelihood, tmp_path):
    log = meetings(32)
    model = network(log[log["day"] < "2024-01-31"], likelihood=likelihood)
    model.save(tmp_path / "m")
    assert_same_bits(gpdpfa.load(tmp_path / "m").resume(2), model.resume(2))
    later = log[log["day"] >= "2024-01-31"].drop_duplicates(["day", "one"])
    assert np.isfinite(model.score(read(later).presence()))
    model.partial_fit(read(later.replace({"n00": "zed", "n03": "abe"})).presence())
    one, other = model.mode_components_.values()
    assert one.equals(other) and list(one.columns) == [*NODES, "abe", "zed"]
    assert all(first < second for first, second in model.features_)
    by_club = model.rate([-1], [("zed", node) for node in NODES[6:]]).reshape(-1, 3).sum(axis=0)
    assert by_club.argmax() == 0
    model.report(tmp_path / "report.html")


def test_a_matrix_may_name_a_pair_in_either_order_but_only_once():
    X = pd.DataFrame(np.ones((5, 2), int), columns=pd.MultiIndex.from_tuples([(2, 1), (2, 3)]))
    assert quick(1, tensor="undirected").fit(X).features_.tolist() == [(1, 2), (2, 3)]
    X[1, 2] = 1
    with pytest.raises(ValueError, match=r"each pair once.*\(1, 2\).*undirected=True"):
        quick(1, tensor="undirected").fit(X)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="needs features that are pairs"):
        quick(1, tensor="undirected").fit(np.ones((3, 2)))
    with pytest.raises(ValueError, match="tensor must be True, False or 'undirected'"):
        quick(1, tensor="symmetric").fit(np.ones((3, 2)))
    with pytest.raises(ValueError, match="two feature columns"):
        io.read_events(meetings(), "day", "one", undirected=True)
    with pytest.warns(UserWarning, match="pass tensor='undirected'"):
        quick(1, tensor=True).fit(read(meetings()))


def test_a_node_s_neighbours_are_its_club(clubs):
    assert set(clubs.similar("n04", 9)["neighbour"]) == set(NODES[1::3]) - {"n04"}
    pair = clubs.features_[0]
    assert all(int(one[1:]) % 3 == 0 for one, _ in clubs.similar(pair, 5)["neighbour"])


def test_an_undirected_log_may_have_counts():
    """No pair starts with the last node."""
    days = pd.Series(pd.date_range("2024-01-01", periods=12), name="day")
    log = pd.DataFrame({"one": list("aaabbc"), "other": list("bcdcdd")}).merge(days, "cross")
    log["n"] = np.random.default_rng(0).poisson(8, len(log))
    data = io.read_events(log, "day", ["one", "other"], "n", undirected=True)
    np.testing.assert_array_equal(data.X.toarray().T.ravel(), log["n"])
