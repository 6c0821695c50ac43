"""Forecasts and gaps that follow each feature."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpdpfa
from gpdpfa._predict.blend import smoothing
from tests.helpers import (
    WEEK,
    Z_LIMIT,
    assert_success_rate,
    drawn,
    is_near,
    quick,
    shop,
    suggested,
    timetable,
    z_of_mean,
)

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


@pytest.mark.parametrize("both_sides", [False, True])
@pytest.mark.parametrize("memory", [0.5, 12, smoothing.FOREVER])
def test_sparse_and_dense_sums_match_their_definition(memory, both_sides):
    counts = np.random.default_rng(0).poisson(0.3, (20, 6)) * [1.0, 1, 0, 1, 1, 1]
    lags = np.subtract.outer(np.arange(20), np.arange(20))
    expected = (
        np.where(lags != 0 if both_sides else lags > 0, np.exp((1 - abs(lags)) / memory), 0)
        @ counts
    )
    listed = tuple(np.random.default_rng(1).integers((20, 6), size=(200, 2)).T)
    at = smoothing.discounted_at(sparse.csc_array(counts), *listed, [1, memory], both_sides)
    np.testing.assert_allclose(at[1], expected[listed], atol=1e-12)
    np.testing.assert_allclose(
        smoothing.discounted(counts, memory, both_sides), expected, atol=1e-12
    )


def test_answers_do_not_depend_on_how_the_features_are_chunked(monkeypatch):
    X = np.random.default_rng(0).poisson(np.geomspace(0.01, 3, 200), (60, 200))
    model = quick(4, seasons=5).fit(X)

    def answers():
        model._summaries = None
        forecast = model.forecast(2)
        return np.vstack([forecast.mean, *forecast.interval(), model.predict([5, 40], blend=True)])

    whole = answers()
    monkeypatch.setattr("gpdpfa._machine.CHUNK", 20_000)
    np.testing.assert_allclose(answers(), whole, rtol=1e-6)


@pytest.mark.parametrize(
    ("before", "after", "days"), [(0, 1, 10), (1, 3, 5), (1, 0.3, 6), (0, 1, 60)]
)
@pytest.mark.slow
def test_a_jump_stays(before, after, days):
    rates = shop(147)
    rates["item0"] *= np.where(np.arange(147) < 140 - days, before, after)

    def stays(seed):
        return is_near(
            suggested(drawn(rates[:140], seed)).forecast(7).mean[:, 0], rates["item0"][140:], 0.35
        )

    assert_success_rate(stays, 0.95)


def test_a_product_that_arrives_by_partial_fit_keeps_its_level():
    counts = drawn(shop(110))
    model = suggested(counts[:100].drop(columns="item0"))
    with pytest.warns(UserWarning, match="new feature"):
        model.partial_fit(counts[100:])
    error = 1 / np.sqrt(counts["item0"][100:].sum())  # Of a level from those ten days
    assert is_near(
        model.forecast(7).mean[:, -1].sum(), shop(117)["item0"][110:].sum(), Z_LIMIT * error
    )


@pytest.mark.parametrize("days", [7, 14])
def test_a_new_product_has_the_week_of_the_others(days):
    counts = drawn(shop(70 + days))
    model = suggested(counts[:70].drop(columns="item0"))
    with pytest.warns(UserWarning, match="new feature"):
        model.partial_fit(counts[70:])
    mean = model.forecast(7).mean
    np.testing.assert_allclose(mean[:, -1] / mean[:, -1].sum(), WEEK / WEEK.sum(), rtol=0.15)


def test_a_withdrawn_product_has_zero_in_its_interval():
    rates = shop(140)
    rates.iloc[-6:, 0] = 0
    forecast = suggested(drawn(rates)).forecast(7)
    assert forecast.mean[:, 0].max() < 4
    assert not forecast.interval(0.9)[0][:, 0].any()


@pytest.mark.parametrize("times", [0, 8])
@pytest.mark.slow
def test_one_wild_last_step_is_no_break(times):
    counts = drawn(shop(140))
    counts.iloc[-1, 0] *= times
    rates = shop(147)["item0"][140:].to_numpy()

    def stays(seed):
        mean = suggested(counts, random_state=seed).forecast(7).mean[:, 0]
        move = (abs(mean - rates) / np.sqrt(rates)).max()  # In units of a day's own noise
        assert move < 2
        return move < 1

    # Now and then a fit gives the count a factor to itself, which lifts its weekday a little more.
    assert_success_rate(stays, 0.95)


@pytest.mark.parametrize("times", [0.78, 1.3])
@pytest.mark.parametrize("weeks", [1, 2])
def test_an_odd_weekday_or_two_change_no_rhythm(weeks, times):
    planned, counts = timetable(205)
    odd = counts.index[-1 - 7 * np.arange(weeks)]
    counts.loc[odd] = (counts.loc[odd] * times).round().astype(int)
    assert is_near(suggested(counts).forecast(7).total_mean, planned[-7:].sum(axis=1), 0.05)


@pytest.mark.slow
def test_three_weeks_that_agree_change_a_rhythm():
    rates = shop(147)
    rates.iloc[-22::7, 4] *= 4  # On four Sundays, of which the last is forecast
    assert_success_rate(
        lambda seed: is_near(
            suggested(drawn(rates[:140], seed)).forecast(7).mean[:, 4], rates["item4"][140:], 0.3
        ),
        0.95,
    )


@pytest.mark.parametrize("weeks", [3, 4, 6, 10])
@pytest.mark.parametrize("scale", [0.05, 1])
def test_a_shop_that_now_closes_on_a_weekday_keeps_its_other_days(weeks, scale):
    rates = scale * pd.concat([shop(204)] * 6, axis=1, ignore_index=True)
    rates.iloc[-8 - 7 * (weeks - 1) :: 7] = 0  # The last fitted day is one of them.
    totals = suggested(drawn(rates[:197]), seasons=7).forecast(7).total_mean
    right = rates[197:203].sum(axis=1)
    # A weekday's index rests on some three counts, and a twentieth is left for the level.
    assert (abs(totals[:6] - right) < Z_LIMIT * np.sqrt(right / 3) + 0.05 * right).all()
    assert totals[6] < 0.15 * totals[0]


def test_a_line_that_closed_a_cycle_ago_does_not_return_in_its_season():
    months = pd.date_range("2018-01-01", periods=60, freq="MS")
    year = 1 + 0.6 * np.sin(months.month * np.pi / 6)
    rates = pd.DataFrame(np.outer(year, [500, 300, 800]), months)
    rates.iloc[-12:, 0] = 0
    forecast = suggested(drawn(rates)).forecast(12)
    assert forecast.mean[:, 0].max() < 5
    assert not forecast.interval(0.9)[0][:, 0].any()


def test_a_product_out_of_season_returns():
    months = pd.date_range("2018-01-01", periods=72, freq="MS")
    rates = pd.DataFrame(
        {"ice": np.where(months.month.isin([6, 7, 8]), 400, 0), "tea": 300, "jam": 100}, months
    )
    mean = suggested(drawn(rates[:63]), seasons=12).forecast(6).mean[:, 0]
    assert mean[:2].max() < 30
    assert is_near(mean[2:5], 400, 0.25)


def test_a_feature_that_was_never_observed_gets_a_warning_and_a_wide_interval():
    model = suggested(drawn(shop(70)).assign(item0=np.nan))
    with pytest.warns(UserWarning, match="no step observed, such as 'item0'"):
        forecast = model.forecast()
    assert forecast.interval(0.9)[0][0, 0] <= 0.1 * forecast.mean[0, 0]


def test_opposite_trends_go_on_and_otherwise_widen_the_intervals():
    steps = np.arange(46)
    rates = pd.DataFrame({"up": 200 + 15 * steps, "down": 1200 - 15 * steps, "flat": 400})
    model = suggested(drawn(rates[:40]))
    assert is_near(model.forecast(6, trend=True).mean[-1], rates.iloc[-1], 0.08)
    lower, upper = model.forecast(6).interval(0.95)
    assert ((lower[-1] <= rates.iloc[-1]) & (rates.iloc[-1] <= upper[-1])).all()


@pytest.mark.parametrize("which", ["is_month_start", "is_month_end"])
def test_the_first_or_last_day_of_any_month_is_found(which):
    days = pd.date_range("2022-03-01", "2023-03-03")
    rates = pd.DataFrame(np.outer(np.where(getattr(days, which), 4, 1), [30, 60, 20]), days)
    counts = drawn(rates[:-6])
    assert gpdpfa.suggest(counts)["seasons"] == ("month",)
    assert is_near(suggested(counts).forecast(6).mean, rates[-6:], 0.25)
    assert gpdpfa.suggest(drawn(shop(300)))["seasons"] == (7,)
    with pytest.raises(ValueError, match="dated steps"):
        quick(seasons=[7, "month"]).fit(counts.to_numpy())


def test_hours_that_are_never_open_get_nothing():
    hours = pd.date_range("2024-01-01", periods=24 * 10, freq="h")
    counts = drawn(pd.DataFrame({"a": 20, "b": 9}, hours)).astype(float)
    counts[(hours.hour < 9) | (hours.hour > 16)] = np.nan
    mean = suggested(counts).forecast(24).mean[:, 0]
    assert np.flatnonzero(mean > 0.01).tolist() == list(range(9, 17))


def test_a_holiday_has_its_effect_and_leaks_into_no_other_day():
    rates, is_off = shop(147), np.isin(np.arange(147), [20, 51, 85, 113, 138, 144])
    rates[is_off] *= 0.3
    model = suggested(drawn(rates[:140]), covariates={"off": is_off[:140]})
    assert is_near(
        model.forecast(7, covariates={"off": is_off[140:]}).mean.sum(axis=1),
        rates[140:].sum(axis=1),
        0.15,
    )


def test_gaps_follow_a_feature_that_the_factors_cannot():
    rates = pd.DataFrame(
        100 * np.exp(np.sin(np.add.outer(np.arange(120) / 12, np.arange(12) * 2.0)))
    )
    hidden = np.arange(120) % 10 == 5
    model = quick(1, dynamics="pooled").fit(drawn(rates), missing=hidden)
    errors = [
        np.abs(np.log(model.predict(hidden, blend=blend) / rates[hidden])).mean(axis=None)
        for blend in (True, False)
    ]
    assert errors[0] < 0.1 < 0.4 < errors[1]


@pytest.fixture(scope="module")
def network():
    rng = np.random.default_rng(0)
    log = pd.DataFrame(
        {
            "day": rng.integers(40, size=1500),
            "from": rng.zipf(1.6, 1500) % 25,
            "to": rng.zipf(1.6, 1500) % 25,
        }
    )
    return gpdpfa.io.read_events(log, "day", ["from", "to"])


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli"])
def test_a_tensors_total_and_its_interval_agree(network, likelihood):
    X = network.presence() if likelihood == "bernoulli" else network
    forecast = quick(4, tensor=True, likelihood=likelihood).fit(X).forecast(2)
    lower, upper = forecast.total_interval(0.5)
    assert ((lower <= forecast.total_mean) & (forecast.total_mean <= upper)).all()
    assert (forecast.mean.sum(axis=1) < forecast.total_mean).all()
    assert is_near(forecast.total_mean, X.X[-20:].sum() / 20, 0.3)


def test_top_ranks_within_labels_and_among_new_pairs(network):
    forecast = quick(4, tensor=True).fit(network).forecast(1)
    np.testing.assert_allclose(forecast.top(3)["expected"], -np.sort(-forecast.mean[0])[:3])
    new = forecast.top(2, by="from", new=True)
    assert not network.features.isin(new["feature"]).any()
    assert pd.Series([pair[0] for pair in new["feature"]]).value_counts().max() == 2
    np.testing.assert_allclose(
        forecast.to_frame(features=list(new["feature"]))["mean"], new["expected"]
    )
    with pytest.raises(ValueError, match="by must name a level"):
        forecast.top(by="sender")


def test_a_static_model_forecasts_a_step_like_the_others():
    counts = drawn(pd.DataFrame(np.full((60, 4), 50.0)))
    forecast = quick(4, dynamics="static").fit(counts).forecast(3, blend=False)
    assert abs(z_of_mean(forecast.sample(4000).sum(axis=2), forecast.total_mean)).max() < Z_LIMIT
    lower, upper = forecast.total_interval(0.9)
    assert 150 < lower.min() < upper.max() < 250


def test_a_horizon_beyond_memory_is_refused_with_its_limit(counts, monkeypatch):
    model = quick().fit(counts)
    monkeypatch.setattr("gpdpfa._predict.forecast.available_bytes", lambda: 10**8)
    with pytest.raises(MemoryError, match="limit here is 130,208"):
        model.forecast(1_000_000)


@pytest.mark.parametrize("n_steps", [158, 161, 166])
def test_an_undeclared_rhythm_does_not_pass_for_a_level_that_lasts(n_steps):
    """Sales on days 0 and 7 of every ten recur after 3 days, which is a lead that has weights."""
    sales = 2 * np.isin(np.arange(n_steps) % 10, [0, 7])
    model = quick(4).fit(np.tile(sales[:, None], 3))
    assert np.allclose(model.forecast(10).mean, 0.4, rtol=0.2)
