import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpdpfa
from tests.helpers import (
    Z_LIMIT,
    assert_success_rate,
    drawn,
    fit_quietly,
    is_near,
    quick,
    shop,
    suggested,
    weekly,
)

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


def test_spikes_and_outages_come_first_and_weekends_nowhere():
    X = weekly()[0]
    largest, smallest = X.sum().idxmax(), X.sum().idxmin()
    planted = {(X.index[30], smallest): 150, (X.index[59], largest): 0, (X.index[60], largest): 0}
    for cell, count in planted.items():
        X.loc[cell] = count
    model = quick(seasons=7, dynamics="pooled").fit(X[:-7])
    found = model.surprises(n=4)
    assert set(zip(found["step"][:3], found["feature"][:3], strict=True)) == set(planted)
    assert found["p_value"][2] < 1e-9 < 1e-6 < found["p_value"][3]
    assert found.set_index("feature").loc[smallest, "expected"] < 1
    batch = X[-7:].copy()
    batch.iloc[2, largest] = 0
    first, second = model.surprises(batch, 2).itertuples()
    assert (first.step, first.feature, first.observed) == (batch.index[2], largest, 0)
    assert first.p_value < 1e-9 < 1e-6 < second.p_value


@pytest.mark.parametrize("options", [{}, {"likelihood": "negative_binomial"}])
def test_p_values_are_calibrated_on_the_models_own_data(options):
    X = gpdpfa.simulate(150, 40, 3, weights=1, theta_start=400, eta=1, random_state=1, **options).X
    found = fit_quietly(quick(n_burnin=400, **options), X).surprises(n=10**6)
    assert len(found) == 150 * 40
    p = found["p_value"][found["expected"] > 10]
    # Whole counts make a p-value err upwards, by up to a third here.
    for level in (0.01, 0.1, 0.3):
        error = Z_LIMIT * np.sqrt(level * (1 - level) / len(p))
        assert 2 / 3 * level - error < (p <= level).mean() < level + error


@pytest.mark.parametrize("times", [0, 4])
@pytest.mark.parametrize("days", [4, 12])
def test_an_outbreak_or_outage_does_not_hide_behind_itself(times, days):
    rates = shop(140)
    rates.iloc[60 : 60 + days, 2] *= times
    model = suggested(drawn(rates))
    first = model.episodes().dropna().iloc[0]
    assert (first["feature"], first["first"], first["last"]) == (
        "item2",
        *rates.index[[60, 59 + days]],
    )
    assert is_near(first["expected"], shop(140).iloc[60 : 60 + days, 2].sum(), 0.15)
    assert set(model.surprises(n=days)["step"]) == set(rates.index[60 : 60 + days])


@pytest.mark.slow
def test_a_dip_in_many_thin_features_is_an_episode_of_the_total():
    rates = pd.DataFrame(np.full((80, 150), 3.0))
    rates.iloc[[50, 77]] *= 0.5

    def is_the_dip(found, step):
        first, last, feature, p_value = found.loc[0, ["first", "last", "feature", "p_value"]]
        return pd.isna(feature) and first <= step <= last and p_value < 1e-9

    def both_are_found(seed):
        counts = drawn(rates, seed)
        model = suggested(counts[:75], random_state=seed)
        fitted, new = model.episodes(n=1), model.episodes(counts[75:], n=1)
        return is_the_dip(fitted, 50) and is_the_dip(new, 77)

    assert_success_rate(both_are_found, 0.95)


def test_a_habitual_zero_is_no_alarm():
    counts = drawn(shop(147))
    counts.iloc[np.append(np.random.default_rng(1).choice(140, 12), 143), 0] = 0
    model = suggested(counts[:140])
    assert model.surprises()["p_value"].min() > 1e-6
    assert model.surprises(counts[140:])["p_value"].min() > 1e-6


def test_the_n_surprises_are_the_first_of_all():
    model = suggested(drawn(shop(60)))
    pd.testing.assert_frame_equal(model.surprises(n=7), model.surprises(n=10**5)[:7])


@pytest.mark.parametrize("options", [{"transitions": True}, {}])
def test_a_new_step_is_judged_by_the_models_own_forecast(options):
    rates = np.resize([[30, 30, 0.3, 0.3], [0.3, 0.3, 30, 30]], (100, 4))
    model = quick(4, n_burnin=400, **options).fit(np.random.default_rng(0).poisson(rates))
    found = model.surprises(np.array([[1, 0, 33, 29]]), n=4).sort_values("feature")
    np.testing.assert_allclose(found["expected"], model.forecast(1).mean[0])


def test_no_dense_array_is_built():
    X = sparse.coo_array(([1, 1, 30], ([0, 7, 4999], [0, 5, 99_999])), (5000, 100_000))
    model = fit_quietly(quick(2, n_burnin=5, n_samples=2, thin=1), X)
    tracemalloc.start()
    found = model.surprises(n=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found["step"][0], found["feature"][0]) == (4999, 99_999)
    assert peak < 1e8


def texts():
    """Twenty words. Two texts are eight times as long, and in two others one word is tripled."""
    rates = np.full((90, 20), 40.0)
    rates[[30, 82]] *= 8
    rates[60, 3] = rates[85, 7] = 120
    return np.random.default_rng(0).poisson(rates).astype(float)


@pytest.mark.filterwarnings("ignore:all .* factors are in use")
@pytest.mark.parametrize("settings", [{}, {"transitions": True}])
def test_given_its_total_a_long_text_is_no_surprise(settings):
    X = texts()
    X[30, :5] = X[82, :5] = np.nan
    X[10] = 0
    model = quick(2, **settings).fit(X[:80])
    assert model.surprises(n=1)["step"][0] in {10, 30}
    for batch, odd in ((None, [60, 3]), (X[80:], [85, 7])):
        found = model.surprises(batch, n=2, given_total=True)
        assert found[["step", "feature"]].iloc[0].tolist() == odd
        assert is_near(found["expected"][0], 44, 0.2)
        assert found["p_value"][1] > 1e-4 / X.size
    stretches = model.episodes(n=3, given_total=True).dropna(subset="feature")
    assert stretches["feature"].tolist() == [3]


def test_one_feature_is_its_own_total():
    with pytest.raises(ValueError, match="given_total needs several features"):
        quick(1).fit(texts()[:, :1]).surprises(given_total=True)
