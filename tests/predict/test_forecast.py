import itertools

import numpy as np
import pandas as pd
import pytest

from gpdpfa import GPAR
from gpdpfa._data.axis import following
from tests.helpers import Z_LIMIT, fit_quietly, planted, quick, z_limit_for, z_of_mean

RULES = [{}, {"blend": False}, {"trend": True}]


@pytest.mark.parametrize("trend", [False, True])
def test_the_chain_has_the_mean_and_variance_of_equation_10(trend):
    counts = np.random.default_rng(0).poisson(300 * 0.9 ** np.arange(20))
    model = GPAR.paper(scale=2.0, n_burnin=500, n_samples=1, random_state=0).fit(counts)
    c, theta = model.c_ if trend else 1.0, model.rate()[-1] / 2
    shrink = c ** -np.arange(1.0, 7)
    mean, variance = 2 * theta * shrink, 4 * theta * shrink * np.cumsum(shrink)
    forecast = model.forecast(6, trend)
    samples = forecast.sample(100_000)
    np.testing.assert_allclose(forecast.mean, mean, rtol=1e-6)
    assert np.abs(z_of_mean(samples, mean)).max() < Z_LIMIT
    # The counts add Poisson noise, whose variance is the mean.
    assert np.abs(z_of_mean((samples - mean) ** 2, variance + mean)).max() < Z_LIMIT
    assert np.abs(z_of_mean((samples - mean) ** 2, variance / 2 + mean)).min() > Z_LIMIT


@pytest.mark.parametrize("rule", RULES)
def test_samples_have_the_stated_mean(counts, rule):
    forecast = quick().fit(counts).forecast(3, exposure=[1, 2, 0.5], **rule)
    samples = forecast.sample(35_000)
    common = forecast.mean.min(axis=0) > 0.1
    errors = z_of_mean(samples[..., common], forecast.mean[:, common])
    assert np.abs(errors).max() < z_limit_for(errors.size)
    assert np.abs(z_of_mean(samples.sum(axis=2), forecast.mean.sum(axis=1))).max() < Z_LIMIT


@pytest.mark.parametrize("rule", RULES)
def test_binary_forecasts_are_probabilities_of_their_samples(counts, rule):
    forecast = quick(likelihood="bernoulli").fit(counts > 0).forecast(2, **rule)
    samples = forecast.sample(20_000)
    assert set(np.unique(samples)) == {0, 1}
    error = np.sqrt(forecast.mean * (1 - forecast.mean) / 20_000)
    # The chain's probability treats the rate as a gamma, which docs/sampler.md bounds.
    assert (
        np.abs(samples.mean(axis=0) - forecast.mean) < Z_LIMIT * error + (0.01 if rule else 1e-4)
    ).all()


@pytest.mark.parametrize(
    "settings", [{}, {"dynamics": "shared"}, {"dynamics": "static"}, {"innovation": 0.5}]
)
@pytest.mark.parametrize("rule", RULES)
def test_it_never_explodes(settings, rule):
    X = np.random.default_rng(0).poisson(np.outer(1.6 ** np.arange(12), [1, 2, 0.1]))
    forecast = fit_quietly(quick(5, **settings), X).forecast(3000, **rule)
    limit = 12 if "trend" in rule else 2.5
    assert forecast.mean.sum(axis=1).max() < limit * X[-1].sum()
    assert forecast.sample(5).min() >= 0
    if "trend" not in rule:
        np.testing.assert_allclose(forecast.mean[-1], forecast.mean[0])


@pytest.mark.slow
def test_intervals_for_totals_cover_on_bursty_data():
    covered = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        levels = 100 * np.exp(np.cumsum(rng.normal(0, 0.1, 41)) + rng.normal(0, 0.3, 41))
        X = rng.poisson(np.outer(levels, [0.5, 0.3, 0.2]))
        lower, upper = quick(1, n_burnin=20).fit(X[:-1]).forecast().total_interval(0.8)
        covered.append(lower[0] <= X[-1].sum() <= upper[0])
    assert abs(np.mean(covered) - 0.8) < Z_LIMIT * np.sqrt(0.16 / 120)


def test_the_blend_ignores_a_noisy_last_step():
    X = np.random.default_rng(0).poisson(
        np.outer(np.resize([60, 140, 100, 170, 30], 60), [0.5, 0.5])
    )
    assert quick(1).fit(X).forecast().mean.sum() == pytest.approx(100, rel=0.2)


@pytest.mark.parametrize("steps", [3, 12])
@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli"])
@pytest.mark.slow
def test_score_is_a_log_density(likelihood, steps):
    X = np.resize([[1, 0], [1, 1], [0, 0]], (steps, 2))
    model = quick(1, likelihood=likelihood).fit(X)
    values = range(2 if likelihood == "bernoulli" else 13)
    chances = {x: np.exp(model.score([x])) for x in itertools.product(values, values)}
    assert sum(chances.values()) == pytest.approx(1, abs=0.01)
    marginal = sum(chance for x, chance in chances.items() if x[0] == 1)
    assert np.exp(model.score([[1, np.nan]])) == pytest.approx(marginal, abs=0.005)


def test_the_table_has_labels_and_ordered_ends():
    frame = pd.DataFrame(planted()[0], pd.date_range("2024-01-01", periods=40)).add_prefix("w")
    table = quick().fit(frame).forecast(2).to_frame(features=["w3", "w1"])
    assert table["feature"].tolist() == ["w3", "w1"] * 2
    assert table["step"].iloc[-1] == pd.Timestamp("2024-02-11")
    assert (table["lower"] <= table["upper"]).all()


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (pd.Index([1990, 2000, 2010]), [2020, 2030]),
        (pd.Index([1, 2, 3, 7]), [8, 9]),
        (pd.period_range("2023-11", periods=2, freq="M"), ["2024-01", "2024-02"]),
        (
            pd.DatetimeIndex(["2023-11-30", "2023-12-31", "2024-01-31"]),
            ["2024-02-29", "2024-03-31"],
        ),
        (pd.Index(["a", "b"]), [2, 3]),
    ],
)
def test_forecasts_continue_the_calendar(steps, expected):
    assert following(steps, 2).astype(str).tolist() == list(map(str, expected))


def test_bad_requests_are_named(counts):
    model = quick().fit(counts)
    for name, call in {
        "horizon": lambda: model.forecast(0),
        "exposure": lambda: model.forecast(2, exposure=[1, 2, 3]),
        "level": lambda: model.forecast().interval(90),
    }.items():
        with pytest.raises(ValueError, match=name):
            call()


@pytest.mark.parametrize("blend", [True, False])
def test_intervals_of_a_wide_matrix_sample_only_the_features_that_need_it(blend):
    rates = np.append([40, 40, 0.5], np.full(3000, 1e-3))
    X = np.random.default_rng(0).poisson(rates, (30, len(rates)))
    ahead = fit_quietly(quick(3), X).forecast(2, blend=blend)
    lower, upper = ahead.interval(0.9)
    assert (upper[:, 2] > 0).all()
    assert not upper[:, ahead.mean.max(axis=0) < 0.05].any()
    samples = ahead.sample(2000, random_state=1, features=range(900))
    lower, upper = lower[:, :900], upper[:, :900]
    error = Z_LIMIT * np.sqrt(2 * 0.05 * 0.95 / 2000)  # The interval comes from 2,000 samples too.
    for beyond in (samples < lower, samples > upper):
        assert beyond.mean(axis=0).max() < 0.05 + error
    for at_or_beyond in (samples <= lower, samples >= upper):
        assert at_or_beyond.mean(axis=0).min() > 0.05 - error
    assert not ahead.interval(0.01, features=slice(3, None))[1].any()
