"""Intervals and chances that come true as often as they say."""

import numpy as np
import pandas as pd
import pytest

import gpdpfa
from gpdpfa._predict.track_record import track_record
from tests.helpers import Z_LIMIT, drawn, quick, shop, suggested, timetable

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


def test_a_timetable_has_a_narrow_band_that_holds():
    counts = timetable(147)[1]
    lower, upper = suggested(counts[:140]).forecast(7).interval(0.9)
    later = counts[140:].to_numpy()
    is_inside = (lower <= later) & (later <= upper)
    assert is_inside.mean() > 0.9 - Z_LIMIT * np.sqrt(0.09 / later.size)
    # The right band is 0.18 times as wide as a Poisson's, if the level is known.
    assert (upper - lower).sum() < 0.3 * (2 * 1.645 * np.sqrt(later)).sum()


@pytest.mark.parametrize(("white", "walk"), [(0.25, 0), (0, 0.04), (0.25, 0.04)])
@pytest.mark.slow
def test_a_months_sum_is_as_uncertain_as_its_shocks_make_it(white, walk):
    """Shocks that are new each day average out, and those of a random walk add up."""
    ratios = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        level = np.exp(np.cumsum(walk * rng.standard_normal(300)))
        shocks = np.exp(white * rng.standard_normal(300) - white**2 / 2)
        counts = drawn(pd.DataFrame(np.outer(level * shocks, [400, 900, 700])), seed)
        sums = quick(2, dynamics="pooled").fit(counts).forecast(28).sample(500).sum(axis=(1, 2))
        new = white**2 + 1 / (2000 * level[-1])
        of_level = walk * np.sqrt(new) if walk else new / 300  # The Kalman filter's steady state
        right = 28 * new + 28**2 * of_level + walk**2 * (np.arange(1, 29) ** 2).sum()
        ratios.append(np.log(sums.std() / (sums.mean() / 28) / np.sqrt(right)))
    # No filter knows the true variances, which may cost it a quarter.
    error = np.std(ratios, ddof=1) / np.sqrt(len(ratios))
    assert abs(np.mean(ratios)) < np.log(1.25) + Z_LIMIT * error


@pytest.mark.parametrize("slope", [-25, 25])
def test_a_long_slope_stays_within_its_interval(slope):
    months = pd.date_range("2019-01-01", periods=54, freq="MS")
    rates = pd.DataFrame({"a": 900 + slope * (np.arange(54) - 27), "b": 500}, months)
    lower, upper = suggested(drawn(rates[:42])).forecast(12).interval(0.9)
    assert ((lower[:, 0] <= rates["a"][42:]) & (rates["a"][42:] <= upper[:, 0])).all()


@pytest.fixture(scope="module")
def flickering():
    """Yes/no features that wake for about ten steps at a time, each with a chance of its own."""
    rng = np.random.default_rng(0)
    is_awake = np.zeros((170, 3000), bool)
    for step in range(1, len(is_awake)):
        is_awake[step] = rng.random(3000) < np.where(is_awake[step - 1], 0.9, 0.005)
    return is_awake & (rng.random(is_awake.shape) < rng.beta(1, 2, 3000))


def test_the_next_steps_best_hundred_keep_their_promise_and_match_own_history(flickering):
    promised, hits, by_history = [], [], []
    for origin in range(100, 170, 5):
        past, later = flickering[:origin], flickering[origin]
        best = suggested(past, n_burnin=10).forecast().top(100)
        promised += list(best["expected"])
        hits += list(later[best["feature"]])
        histories = np.exp(np.arange(-origin, 0) / np.array([[1], [3], [10], [30]])) @ past
        by_history.append(later[np.argsort(-histories)[:, :100]].sum(axis=1))
    promised = np.array(promised)
    assert abs(sum(hits) - promised.sum()) < Z_LIMIT * np.sqrt(promised @ (1 - promised))
    assert sum(hits) > 0.96 * np.sum(by_history, axis=0).max()


def test_a_binary_feature_keeps_a_weekday_of_its_own():
    """Each weekday has as many, so the total shows no week."""
    chances = np.where(np.arange(147)[:, None] % 7 == np.arange(210) % 7, 0.7, 0.02)
    X = np.random.default_rng(0).random(chances.shape) < chances
    found = suggested(X[:140], seasons=7).forecast(7).mean
    is_due = chances[140:] > 0.5
    assert abs(found[is_due].mean() - 0.7) < Z_LIMIT * np.sqrt(0.21 / (20 * 210)) + 0.05
    assert found[~is_due].mean() < 0.04


def test_the_track_record_has_not_seen_what_it_forecasts():
    """Only a forecast that has seen a count can come closer to it than its true rate does."""
    counts = drawn(pd.DataFrame(np.full((60, 150), 9.0)))
    record = track_record(quick(30).fit(counts)._whole_posterior).iloc[0]
    error = 1 / np.sqrt(2 * 150 * record["trials"])
    assert 1 - Z_LIMIT * error < record["cell_error"] / 3 < 1.05 + Z_LIMIT * error


def test_the_track_record_misses_a_jump_that_nothing_foreshadowed():
    rates = shop(140)
    rates[-3:] *= 5
    record = track_record(suggested(drawn(rates))._whole_posterior).iloc[0]
    missed = 0.8 * rates[-3:].sum(axis=1)
    assert record["total_error"] > 0.95 * np.sqrt((missed**2).sum() / record["trials"])


@pytest.fixture(scope="module")
def fading(flickering):
    """A log that grows quiet. Many features occur once, and only those that occur are listed."""
    rng = np.random.default_rng(1)
    activity = np.geomspace(1, 0.05, len(flickering))
    steps = rng.choice(len(flickering), 8000, p=activity / activity.sum())
    once = np.arange(len(flickering))[:, None] == steps
    X = np.hstack([flickering & (rng.random(flickering.shape) < activity[:, None]), once])
    return X[:, X.any(axis=0)]


def filled_in(X, is_hidden):
    model = quick(40, **gpdpfa.suggest(X), n_burnin=60)
    return model.fit(np.where(is_hidden, np.nan, X)).predict(blend=True)


@pytest.mark.parametrize("whole_steps", [False, True])
def test_gaps_are_filled_with_as_many_ones_as_they_hide(fading, whole_steps):
    is_hidden = np.random.default_rng(2).random(fading.shape) < 0.05
    if whole_steps:
        is_hidden[:] = np.arange(len(fading))[:, None] % 10 == 5
    cells = is_hidden & (fading & ~is_hidden).any(axis=0)
    ones = fading[cells].sum()
    promised = filled_in(fading, is_hidden)[cells].sum()
    assert abs(promised - ones) < 0.1 * ones + Z_LIMIT * np.sqrt(ones)


def test_a_long_gap_wakes_no_quiet_feature(fading):
    is_hidden = np.zeros(fading.shape, bool)
    is_hidden[120:, ::5] = True
    ones = fading[is_hidden].sum()
    assert filled_in(fading, is_hidden)[is_hidden].sum() < ones + Z_LIMIT * np.sqrt(ones)


def test_a_feature_that_never_occurred_is_not_recommended(fading):
    X = np.hstack([fading, np.zeros((len(fading), 3), bool)])
    model = quick(10, **gpdpfa.suggest(X), n_burnin=20).fit(X)
    assert model.recommend([5, 80, 160], n=20)["feature"].max() < fading.shape[1]
    assert model.predict(features=[X.shape[1] - 1], blend=True).sum() < 1.1  # About one, in all


def test_a_track_record_skips_origins_with_nothing_to_forecast():
    counts = drawn(shop(80)).astype(float)
    counts[50:75] = np.nan
    record = track_record(suggested(counts, seasons=7)._whole_posterior)
    assert (record["trials"] > 0).all()
    assert np.isfinite(record["cell_error"]).all()
