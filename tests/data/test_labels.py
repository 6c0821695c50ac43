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


def test_a_table_in_which_nothing_is_observed_gets_a_warning():
    with pytest.warns(UserWarning, match="nothing in X is observed"):
        assert len(fitted(FRAME * np.nan).steps_) == len(FRAME)


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.to_period(),
        DAYS.astype(str),
        pd.Index(DAYS.date),
        pd.bdate_range("2024-01-01", periods=40),
        pd.date_range("2024-03-30", periods=40, freq="h", tz="Europe/Oslo"),
        pd.date_range("2020-01-31", periods=40, freq="ME"),
        pd.Index(np.arange(1950, 1990)),
    ],
)
def test_steps_that_the_labels_skip_are_unobserved(labels):
    table = FRAME.set_axis(labels).astype(float)
    table.iloc[[5, 6, 7, 22]] = np.nan
    expected = fitted(table)
    strengths = (model := quick(6)).fit_transform(table.dropna())
    assert_same_bits(model, expected)
    assert list(map(str, model.steps_)) == list(map(str, labels))
    np.testing.assert_array_equal(strengths, expected.strengths_[table["a"].notna()])
    assert_same_bits(
        fitted(table[:22]).partial_fit(table[23:]), fitted(table[:22]).partial_fit(table[22:])
    )


def test_a_skipped_step_has_its_holiday_and_its_row_in_the_tables_beside_x():
    table = FRAME.astype(float)
    table.loc["2024-01-15"] = np.nan
    sizes = pd.Series(np.arange(1.0, 41), DAYS)
    beside = {"exposure": sizes, "covariates": pd.DataFrame({"p": sizes / 7, "q": sizes % 3})}
    skipped, marked = (quick(6, holidays="US").fit(X, **beside) for X in (table.dropna(), table))
    assert_same_bits(skipped, marked)
    np.testing.assert_array_equal(skipped.predict(14), marked.predict(14))
    without_row = fitted(table.dropna(), exposure=sizes.drop(DAYS[14]))
    assert without_row._fit.data.given_exposure[13:16].tolist() == [14, 14, 16]


def test_each_sequence_keeps_its_own_gaps():
    table = pd.concat([FRAME[:20].drop(DAYS[3]), FRAME[10:].drop(DAYS[30:32])])
    data = fitted(table, lengths=[19, 28])._fit.data
    assert data.lengths.tolist() == [20, 30]
    assert np.flatnonzero(~data.observed).tolist() == [3, 40, 41]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (FRAME.T, "transpose"),
        (FRAME.set_axis(DAYS.insert(39, pd.NaT)[:40]), "row 39 of X has no date"),
        (FRAME.set_axis(DAYS.insert(39, pd.Timestamp("2204-02-09"))[:40]), "mend the date"),
        (FRAME.set_axis(DAYS[0] + pd.to_timedelta(np.arange(40) ** 1.5, "D")), "unevenly"),
    ],
)
def test_labels_that_make_no_time_axis_are_refused(table, words):
    with pytest.raises(ValueError, match=words):
        fitted(table)


@pytest.mark.parametrize("name", ["exposure", "missing", "covariates"])
@pytest.mark.parametrize("labels", [DAYS.shift(1), DAYS.strftime("day %j"), np.arange(40)[::-1]])
def test_a_table_with_other_labels_is_not_paired_by_position(name, labels):
    side = pd.Series(np.arange(40) % 4 == 0, labels, name="x")
    with pytest.raises(ValueError, match="there is none for 2024-01-01"):
        fitted(FRAME, **{name: side + 1 if name == "exposure" else side})


def test_a_slice_of_a_table_without_labels_goes_by_position():
    sizes = pd.Series(np.arange(1.0, 41))
    assert fitted(FRAME[30:], exposure=sizes[30:])._fit.data.exposure[0] == 31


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
    assert model.partial_fit(FRAME[34:]).steps_.equals(DAYS)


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


def test_an_omitted_exposure_is_the_fitted_one():
    model = fitted(FRAME[:30], exposure=5)
    assert model.surprises(FRAME[30:]).equals(model.surprises(FRAME[30:], exposure=5))
    for method in (model.score, model.transform):
        np.testing.assert_array_equal(method(FRAME[30:]), method(FRAME[30:], exposure=5))
    assert model.partial_fit(FRAME[30:])._fit.data.exposure.tolist() == [5] * 40


def test_an_exposure_that_has_varied_cannot_be_omitted():
    model = fitted(FRAME[:30], exposure=np.linspace(4, 6, 30))
    for method in (model.score, model.transform, model.partial_fit):
        with pytest.raises(ValueError, match="exposure from 4 to 6"):
            method(FRAME[30:])


def test_a_score_takes_no_masked_step_for_zeros():
    is_shut = np.arange(40) % 7 == 6
    X = FRAME.mask(np.c_[is_shut, is_shut], 0)
    model = fitted(X[:30], missing=is_shut[:30])
    with pytest.raises(ValueError, match="zeros under a mask"):
        model.score(X[30:])
    masked = model.score(X[30:], missing=is_shut[30:])
    assert masked == model.score(X[30:].replace(0, np.nan))
    assert model.score(X[30:], missing=False) < masked
