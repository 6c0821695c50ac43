"""Seasons, covariates, bursts and pooled rates, and the choice among them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpdpfa
from gpdpfa import GPAR, evaluation, suggest
from tests.helpers import (
    WEEK,
    Z_LIMIT,
    assert_same_bits,
    assert_success_rate,
    fit_quietly,
    planted,
    quick,
    weekly,
    z_of_mean,
)

LONG = {"n_burnin": 600, "n_samples": 100, "thin": 5, "dynamics": "pooled"}


@pytest.fixture(scope="module")
def holidays():
    X, rates = weekly()
    days = pd.DataFrame({"holiday": np.arange(len(X)) % 11 == 5}, X.index)
    rates = rates * np.where(days, 0.4, 1)
    X[:] = np.random.default_rng(1).poisson(rates)
    return X, rates, days, quick(8, seasons=7, **LONG).fit(X[:-14], covariates=days)


def test_planted_effects_are_covered(holidays):
    *_, days, model = holidays
    table = model.effects_.query("factor < 2")
    week = table[table["name"] == "season 7"]
    assert week["level"].unique().tolist()[:2] == ["Mon", "Tue"]
    truth = np.repeat(WEEK / WEEK.mean(), 2)
    # A 90% interval spans 3.3 standard errors.
    assert (np.abs(week["mean"] - truth) < Z_LIMIT * (week["upper"] - week["lower"]) / 3.3).all()
    assert ((week["upper"] - week["lower"]) < 0.3 * truth).all()
    off = table[(table["name"] == "holiday") & table["level"].eq(True)]
    truth = 0.4 / np.where(days[:-14], 0.4, 1).mean()
    assert (np.abs(off["mean"] - truth) < Z_LIMIT * (off["upper"] - off["lower"]) / 3.3).all()


@pytest.mark.parametrize("blend", [True, False])
def test_forecasts_have_the_week_and_the_holidays(holidays, blend):
    _, rates, days, model = holidays
    forecast = model.forecast(14, covariates=days[-14:], blend=blend)
    ratios = forecast.mean.sum(axis=1) / rates[-14:].sum(axis=1)
    assert np.abs(np.log(ratios)).max() < 0.2  # The week alone spans a factor of 4.
    assert (
        np.abs(z_of_mean(forecast.sample(2000, 0).sum(axis=2), forecast.mean.sum(axis=1))).max()
        < Z_LIMIT
    )


def test_new_steps_use_their_covariates(holidays):
    X, rates, days, model = holidays
    assert model.score(X[-14:], covariates=days) > model.score(X[-14:], covariates=~days) + 20
    found = model.transform(X[-14:], covariates=days).sum(axis=1)
    assert (np.abs(found - rates[-14:].sum(axis=1)) < Z_LIMIT * np.sqrt(found)).all()
    with pytest.warns(UserWarning, match="never seen"):
        usual, new = (
            model.forecast(1, covariates=[level], blend=False).mean.sum()
            for level in (False, "strike")
        )
    assert usual / 4 < new < usual * 4
    longer = (
        quick(8, seasons=7)
        .fit(X[:-14], covariates=days)
        .partial_fit(X[-14:], covariates=["strike"] * 14)
    )
    assert "strike" in longer.effects_["level"].tolist()


@pytest.mark.slow
def test_a_season_that_is_absent_shrinks_away():
    X = planted(100, 30, level=100)[0]

    def shrinks(seed):
        effects = quick(seasons=5, **LONG, random_state=seed).fit(X).effects_
        return np.abs(effects.query("factor < 3")["mean"] - 1).max() < 0.03

    assert_success_rate(shrinks, 0.85)


def test_dispersion_is_recovered_and_rates_are_in_counts():
    dispersions = np.tile([1.5, 4, 12], 4)
    truth = gpdpfa.simulate(
        300,
        12,
        1,
        weights=0.01,
        theta_start=3e4,
        eta=20,
        e0=1e6,
        f0=1e6,
        likelihood="negative_binomial",
        dispersion=dispersions,
        random_state=0,
    )
    model = quick(5, likelihood="negative_binomial", **LONG).fit(truth.X)
    # The relative error of a variance from 300 steps, with its heavier tail.
    errors = np.sqrt((2 + 6 * dispersions / truth.X.mean(axis=0)) / 300)
    assert (np.abs(np.log(model.dispersion_ / dispersions)) < Z_LIMIT * errors).all()
    lower, upper = model.interval(0.9, of="dispersion")
    assert ((lower < dispersions) & (dispersions < upper)).sum() >= stats.binom.ppf(1e-4, 12, 0.9)
    totals = truth.X.sum(axis=0)
    for rates in (model.rate(), model.strengths_ @ model.components_):
        assert (np.abs(rates.sum(axis=0) - totals) < Z_LIMIT * np.sqrt(totals * dispersions)).all()
    np.testing.assert_allclose(model.components_.sum(axis=1), 1, rtol=1e-5)
    ahead = model.forecast(blend=False).sample(4000)[:, 0]
    assert stats.spearmanr(ahead.var(axis=0) / ahead.mean(axis=0), dispersions)[0] > 0.9


def test_pooled_rates_fill_a_step_as_its_neighbours_say():
    X, components, strengths = planted(60, 30, level=300)
    hidden = evaluation.hold_out_steps(X, 0.2, 0)
    filled = quick(**LONG).fit(X, missing=hidden).predict(hidden).sum(axis=1)
    truth = (strengths @ components)[hidden].sum(axis=1)
    assert (np.abs(filled - truth) < Z_LIMIT * np.sqrt(truth)).all()


def test_gpar_with_every_option():
    series = weekly()[0].sum(axis=1)
    model = GPAR(
        seasons=7,
        likelihood="negative_binomial",
        dynamics="pooled",
        n_burnin=500,
        n_samples=50,
        random_state=0,
    )
    ahead = model.fit(series).forecast(7).mean
    assert np.corrcoef(ahead, WEEK)[0, 1] > 0.99
    assert 1 < model.dispersion_ < 2
    assert len(model.effects_) == 7
    assert len(model.surprises(n=3)) == 3


@pytest.mark.parametrize(
    ("settings", "options", "words"),
    [
        ({"seasons": 1}, {}, "period.*at least 2"),
        ({"seasons": 7.5}, {}, "period.*whole number"),
        ({"seasons": [7, 41]}, {}, "longer than the 40 steps"),
        ({}, {"covariates": [0, 1]}, "each of 40 steps"),
        ({}, {"covariates": {"heat": np.arange(40)}}, "'heat' has continuous values"),
        ({"transitions": True, "seasons": 7}, {}, "transitions cannot be combined with seasons"),
        ({"transitions": True}, {"covariates": [0, 1] * 20}, "transitions cannot be combined"),
        ({"transitions": True, "dynamics": "static"}, {}, "transitions cannot be combined"),
        ({"tensor": True}, {}, "MultiIndex"),
    ],
)
def test_bad_options_say_what_to_pass(settings, options, words, counts):
    with pytest.raises(ValueError, match=words):
        quick(**settings).fit(counts, **options)


def test_a_forecast_needs_its_covariates(holidays):
    with pytest.raises(ValueError, match="pass covariates= with a column 'holiday'"):
        holidays[-1].forecast(3)


def test_suggest():
    X, rates = weekly()
    rng = np.random.default_rng(0)
    for data in (
        X,
        X.to_numpy(),
        X.sum(axis=1),
        X.mask(rng.random(X.shape) < 0.3),
        X.drop(X.index[40:50]),
    ):
        assert (suggest(data)["seasons"], suggest(data)["likelihood"]) == ((7,), "poisson")
    assert suggest(rng.negative_binomial(rates / 4, 0.2))["likelihood"] == "negative_binomial"
    assert suggest(X > 3)["likelihood"] == "bernoulli"
    hours = np.arange(24 * 7 * 6)
    level = (1.2 + np.sin(hours * np.pi / 12)) * np.where(hours % 168 < 120, 9, 3)
    assert suggest(rng.poisson(np.outer(level, [1, 2, 3])))["seasons"] == (24, 168)
    assert suggest(rng.poisson(np.tile(rng.gamma(3, 9, 11), 20)))["seasons"] == (11,)


def test_suggest_finds_no_season_in_random_walks():
    rng = np.random.default_rng(0)
    walks = (
        rng.poisson(50 * np.exp(rng.normal(0, 0.05, (300, 2)).cumsum(axis=0))) for _ in range(30)
    )
    assert [found for X in walks if (found := suggest(X)["seasons"])] == []


def test_a_year_is_found_as_soon_as_it_has_begun_to_repeat():
    weeks = pd.date_range("2022-01-03", periods=80, freq="7D")
    rng = np.random.default_rng(0)
    year = np.resize(rng.gamma(4, 0.25, 52), 80)

    def seasons(shape):
        return suggest(pd.DataFrame(rng.poisson(np.outer(shape, [50, 80, 20])), weeks))["seasons"]

    assert seasons(year) == (52,)
    # The bar is two standard errors, which chance passes once in 40.
    false_finds = sum(seasons(rng.gamma(4, 0.25, 80)) is not None for _ in range(100))
    assert false_finds <= stats.binom.isf(1e-4, 100, 1 / 40)


def test_the_backtest_has_seasonal_baselines():
    X = weekly()[0]
    model = quick(8, seasons=7, dynamics="pooled")
    deviance = (
        evaluation.backtest(model, X, horizon=7, origins=2).groupby("method")["deviance"].sum()
    )
    assert deviance["model"] < deviance["seasonal_ema_0.2"] < deviance["ema_0.2"]


@pytest.mark.parametrize("length", [7, 8, 15])
@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli", "negative_binomial"])
def test_short_seasonal_data_with_gaps_give_finite_answers(length, likelihood):
    X = weekly()[0][:length].astype(float).clip(upper=1 if likelihood == "bernoulli" else None)
    X.iloc[[1, -1]] = X.iloc[3, :9] = np.nan
    model = fit_quietly(quick(4, seasons=(2, 7), likelihood=likelihood), X)
    forecast, batch = model.forecast(9), X[:3].to_numpy()
    answers = [forecast.mean, *forecast.interval(), *forecast.total_interval(), model.score(batch)]
    answers += [
        model.score(batch, lengths=[1, 2]),
        model.transform(batch),
        model.surprises(batch)["p_value"],
    ]
    assert all(np.isfinite(answer).all() for answer in answers)


def test_chains_side_by_side_have_the_same_bits(counts):
    assert_same_bits(*(quick(n_chains=4, seasons=4, n_threads=n).fit(counts) for n in (1, 2)))
