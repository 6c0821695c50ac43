"""A forecast's sums, by group and by period."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from gpdpfa import GPAR
from tests.estimators.test_networks import meetings, network
from tests.helpers import drawn, is_near, quick, shop, suggested, z_limit_for, z_of_mean

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")
REGIONS = {f"item{v}": "north" if v < 2 else "south" for v in range(6)}


@pytest.fixture(scope="module")
def model():
    return suggested(drawn(shop(91)))  # To Sunday, 31 March


def widths(table):
    return (table["upper"] - table["lower"]).to_numpy()


@pytest.mark.parametrize("blend", [True, False])
def test_the_sums_agree_with_the_rest_of_the_forecast(model, blend):
    ahead = model.forecast(14, blend=blend)
    whole = ahead.aggregate(level=0.8)
    assert list(whole.columns) == ["step", "group", "mean", "lower", "upper"]
    np.testing.assert_allclose(whole["mean"], ahead.total_mean)
    np.testing.assert_array_equal(whole[["lower", "upper"]].T, ahead.total_interval(0.8))

    found = ahead.aggregate(REGIONS, every=7)
    assert found["step"].tolist() == list(ahead.steps[[0, 0, 7, 7]])
    assert found["group"].tolist() == ["north", "south"] * 2
    samples = ahead.sample(20_000).reshape(-1, 2, 7, 6).sum(axis=2)
    samples = np.add.reduceat(samples, [0, 2], axis=2).reshape(-1, 4)
    assert abs(z_of_mean(samples, found["mean"])).max() < z_limit_for(len(found))
    # The blend's samples share one shock, where its sums give each group its own.
    assert is_near(widths(found), np.ptp(np.quantile(samples, [0.05, 0.95], axis=0), axis=0), 0.25)


def regional(seed):
    """Ten regions of twelve items. The first five have a shock each, which is new each day."""
    rng = np.random.default_rng(seed)
    shocks = np.where(np.arange(10) < 5, rng.gamma(16, 1 / 16, (207, 10)), 1)
    return rng.poisson(20 * np.repeat(shocks, 12, axis=1))


@pytest.mark.slow
def test_each_group_s_interval_has_the_shock_that_its_own_features_share():
    inside, found_widths = [], []
    for seed in range(12):
        X = regional(seed)
        ahead = quick(2, n_burnin=20).fit(X[:200]).forecast(7)
        found = ahead.aggregate(pd.Series(np.arange(120) // 12), every=7, level=0.8)
        actual = X[200:].reshape(7, 10, 12).sum(axis=(0, 2))
        inside += list((found["lower"] <= actual) & (actual <= found["upper"]))
        found_widths.append(widths(found).reshape(2, 5).mean(axis=1))
    # The level's own error adds up to a tenth, and the mean width has a standard error of 2%.
    deviations = np.sqrt(7 * (240 + np.array([60**2, 0])))
    assert is_near(np.mean(found_widths, axis=0), 1.1 * 2 * 1.28 * deviations, 0.12)
    assert stats.binomtest(sum(inside), len(inside), 0.8).pvalue > 1e-4


@pytest.mark.slow
def test_drift_adds_up_over_a_period_and_noise_does_not():
    ratios = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        walk = 100 * np.exp(np.cumsum(rng.normal(0, 0.03, 400)))
        X = rng.poisson(np.repeat(np.column_stack([walk, rng.gamma(25, 4, 400)]), 20, axis=1))
        ahead = quick(2, n_burnin=20).fit(X).forecast(16)
        found = ahead.aggregate(pd.Series(np.arange(40) // 20), every=16, level=0.8)
        # The deviations of the sums for one who knows the level and the process
        least = 20 * np.array([walk[-1] * 0.03 * np.linalg.norm(np.arange(17)), 20 * 4])
        ratios.append(widths(found) / (2 * 1.28 * least))
    # The unknown level adds up to 0.4, and the standard error is 0.1. Independent steps would give
    # the walk 0.3, and errors that all last would give the noise 4.
    assert (np.mean(ratios, axis=0) > 0.7).all() and (np.mean(ratios, axis=0) < 1.8).all()


@pytest.mark.parametrize(
    ("every", "horizon", "starts"),
    [
        ("week", 14, [0, 7]),
        ("W", 14, [0, 7]),
        ("7D", 14, [0, 7]),
        ("month", 61, [0, 30]),
        ("ME", 61, [0, 30]),
        (pd.offsets.MonthBegin(), 61, [0, 30]),
        ("QS", 91, [0]),
    ],
)
def test_periods_follow_the_calendar(model, every, horizon, starts):
    ahead = model.forecast(horizon)
    found = ahead.aggregate(every=every)
    assert found["step"].tolist() == list(ahead.steps[starts])
    np.testing.assert_allclose(found["mean"], np.add.reduceat(ahead.total_mean, starts))


@pytest.mark.parametrize(
    ("every", "words"),
    [(4, "2024-04-09$"), ("month", "2024-04-01$"), ("W-WED", "04-01 and of that from 2024-04-04$")],
)
def test_a_period_that_is_covered_in_part_warns(model, every, words):
    with pytest.warns(UserWarning, match=f"only part of the period from .*{words}"):
        model.forecast(9).aggregate(every=every)


@pytest.mark.parametrize("blend", [True, False])
@pytest.mark.parametrize("tensor", [True, "undirected"])
@pytest.mark.parametrize("loops", [True, False])
def test_a_level_s_groups_include_the_pairs_that_have_not_met(tensor, blend, loops):
    ahead = network(meetings(loops=loops), tensor).forecast(2, blend=blend)
    found = ahead.aggregate("one").set_index(["step", "group"])["mean"]
    pairs = ahead.top(1000, by="one")
    listed = pairs.groupby(["step", pairs["feature"].str[0]])["expected"].sum()
    if blend or loops:
        np.testing.assert_allclose(found, listed)
    else:  # The chain keeps a share for self-loops, which no list has.
        assert (found > listed).all() and is_near(found.sum(), listed.sum(), 0.25)
    if tensor is True:
        np.testing.assert_allclose(found.groupby("step").sum(), ahead.total_mean, 1e-5)


@pytest.mark.parametrize("blend", [True, False])
def test_a_group_has_no_more_ones_than_cells(blend):
    X = np.random.default_rng(0).random((60, 6)) < 0.97
    ahead = quick(2, likelihood="bernoulli").fit(X).forecast(4, blend=blend)
    found = ahead.aggregate(dict(enumerate("aabbbb")), every=4, level=0.999)
    assert found["upper"].tolist() == [8, 16] and (found["lower"] < found["mean"]).all()


def test_one_series_has_sums_too():
    ahead = GPAR(n_burnin=100, n_samples=50, random_state=0).fit([30] * 40).forecast(6)
    found = ahead.aggregate(every=3)
    np.testing.assert_allclose(found["mean"], ahead.mean.reshape(2, 3).sum(axis=1))


def test_no_samples_are_held_for_a_wide_matrix(monkeypatch):
    X = sparse.random_array((100, 20_000), density=0.005, rng=0) > 0
    ahead = quick(4, likelihood="bernoulli", n_burnin=5, n_samples=2).fit(X).forecast(200)
    monkeypatch.setattr("gpdpfa._machine.CHUNK", 500_000)
    tracemalloc.start()
    ahead.aggregate(pd.Series(np.arange(20_000) % 5), every=50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 200 * 20_000  # One sample alone would take that.


def test_features_without_a_group_are_left_out(model):
    ahead = model.forecast(1)
    with pytest.warns(UserWarning, match="no group for 5 features, such as 'item1'"):
        found = ahead.aggregate({"item0": "first"})
    assert found.equals(ahead.aggregate(dict.fromkeys(REGIONS) | {"item0": "first"}))
    np.testing.assert_array_equal(found[["lower", "upper"]].T, np.array(ahead.interval())[..., 0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": {"item9": "north"}}, "by: there is no feature 'item9'"),
        ({"by": {}}, "by is empty"),
        ({"by": "region"}, "or map features to groups, not 'region'"),
        ({"every": 0}, "every must be a whole number"),
        ({"every": "fortnight"}, "every must be .* not 'fortnight'"),
        ({"level": 90}, "level must lie"),
    ],
)
def test_mistakes_are_named(model, options, words):
    with pytest.raises(ValueError, match=words):
        model.forecast(7).aggregate(**options)


def test_a_frequency_needs_dates(counts):
    with pytest.raises(ValueError, match="needs dated steps"):
        quick(2, n_burnin=5).fit(counts).forecast(7).aggregate(every="week")
