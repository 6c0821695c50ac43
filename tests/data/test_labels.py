"""Dates and names on data in memory."""

import numpy as np
import pandas as pd
import polars
import pytest

from gpdpfa import io
from gpdpfa._data.axis import Axis
from tests.helpers import assert_same_bits, quick

DAYS = pd.date_range("2024-01-01", periods=40)
FRAME = pd.DataFrame(
    np.random.default_rng(0).poisson(np.outer(np.arange(10, 50), [1, 3])), DAYS, ["a", "b"]
)


def fitted(X, **options):
    return quick(6).fit(X, **options)


@pytest.mark.parametrize("labels", [DAYS, DAYS.to_period(), pd.Index(DAYS.date), DAYS.astype(str)])
def test_rows_out_of_order_are_sorted_with_what_belongs_to_them(labels):
    table, exposure = FRAME.set_axis(labels), np.linspace(1, 2, 40)
    expected = fitted(table, exposure=exposure)
    with pytest.warns(UserWarning, match="sorted"):
        strengths = (model := quick(6)).fit_transform(table[::-1], exposure=exposure[::-1])
    assert_same_bits(model, expected)
    np.testing.assert_array_equal(strengths[::-1], expected.strengths_)
    assert str(model.forecast().steps[0]).startswith("2024-02-10")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (FRAME.drop(DAYS[5:8]), "gap after 2024-01-05 and lacks 3 steps"),
        (FRAME.set_axis(np.r_[1950:1960, 1961:1991]), "gap after 1959"),
        (FRAME.set_axis(DAYS[np.arange(40) // 2]), "more than once"),
        (FRAME.T, "transpose"),
        (FRAME * np.nan, "nothing in X is observed"),
    ],
)
def test_labels_that_disagree_with_the_rows_get_a_warning(table, words):
    with pytest.warns(UserWarning, match=words):
        assert len(fitted(table).steps_) == len(table)


@pytest.mark.parametrize("frequency", ["h", "15min", "B", "W-WED", "MS", "ME", "QE", "YS", "3D"])
def test_the_axis_finds_its_spacing_despite_a_hole(frequency):
    whole = pd.date_range("2021-03-01", periods=45, freq=frequency, tz="Europe/Oslo")
    axis = Axis(whole[:40].delete([7, 8]))
    assert axis.following(5).equals(whole[40:])
    assert axis.places(whole).tolist() == list(range(45))


@pytest.mark.parametrize(
    ("frequency", "period", "name", "size"),
    [("D", 7, "Mon", 900), ("B", 5, "Mon", 900), ("h", 24, "00:00", 9000), ("MS", 12, "Jan", 90)],
)
def test_phases_follow_the_local_calendar(frequency, period, name, size):
    dates = pd.date_range("2021-03-03", periods=size, freq=frequency, tz="Europe/Oslo").delete(
        [3, 4]
    )
    phases, names = Axis(dates).phases(period)
    expected = {"h": dates.hour, "MS": dates.month - 1}.get(frequency, dates.day_of_week)
    assert (phases.tolist(), names[0]) == (expected.tolist(), name)


def test_the_weeks_of_a_year_do_not_drift():
    dates = pd.date_range("1980-01-07", periods=2200, freq="7D")
    assert set(dates.month[Axis(dates).phases(52)[0] == 0]) == {1}


def test_new_steps_that_overlap_or_skip():
    model = fitted(FRAME[:30])
    with pytest.warns(UserWarning, match="overlaps"):
        model.score(FRAME[25:])
    with_gap = FRAME[30:].astype(float)
    with_gap[:4] = np.nan
    assert model.score(FRAME[34:]) == model.score(with_gap)
    np.testing.assert_array_equal(model.transform(FRAME[34:]), model.transform(with_gap)[4:])
    with pytest.warns(UserWarning, match="skips 4 steps"):
        model.partial_fit(FRAME[34:])


def test_a_frame_that_lacks_a_feature_or_brings_one():
    model = fitted(FRAME[:30])
    with pytest.warns(UserWarning, match="lacks 1 fitted feature"):
        assert model.score(FRAME[30:][["b"]]) == model.score(FRAME[30:].assign(a=np.nan))
    with pytest.warns(UserWarning, match="has not seen"):
        assert model.score(FRAME[30:].assign(c=5)) == model.score(FRAME[30:])
    with pytest.warns(UserWarning, match="brings 1 new feature"):
        model.partial_fit(FRAME[30:].assign(c=5))
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]
    assert model._fit.data.gaps.sum() == 30


def test_what_a_log_does_not_list_is_zero():
    def log(days, who):
        return io.read_events(pd.DataFrame({"t": days, "who": who}), "t", "who")

    model = fitted(log(DAYS[:30], "b")).partial_fit(log(DAYS[30:], "a"))
    assert model.features_.tolist() == ["b", "a"]
    assert model._fit.data.counts.toarray().tolist() == [[1, 0]] * 30 + [[0, 1]] * 10


def test_polars_and_arrow_keep_their_names_and_dates():
    table, expected = polars.from_pandas(FRAME.reset_index(names="day")), fitted(FRAME)
    for source in (table, table.lazy(), table.to_arrow()):
        model = fitted(source)
        assert_same_bits(model, expected)
        assert (model.features_.tolist(), model.steps_.tolist()) == (["a", "b"], DAYS.tolist())


def test_an_omitted_exposure():
    model = fitted(FRAME[:30], exposure=5)
    assert model.surprises(FRAME[30:]).equals(model.surprises(FRAME[30:], exposure=5))
    for method in (model.score, model.transform, model.partial_fit):
        with pytest.warns(UserWarning, match="taken as 1"):
            method(FRAME[30:])
