"""One list of factors, effects on the total, and verdicts."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gpdpfa
from gpdpfa._posterior.consensus import listed
from gpdpfa._posterior.eras import eras
from gpdpfa._posterior.naming import short_names
from gpdpfa._report.payload import numbers
from gpdpfa._report.spreadsheet import to_csv
from tests.helpers import (
    WEEK,
    Z_LIMIT,
    assert_success_rate,
    drawn,
    planted,
    quick,
    shop,
    suggested,
    timetable,
)

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


def test_a_chart_gets_three_digits_and_whole_numbers():
    values = [[0.012345, 7.0, 99.96, 12345.6], [np.nan, 1e-7, 1.2349e-5, 1e30]]
    assert repr(numbers(values)) == "[[0.0123, 7, 100, 12346], [None, 0, 1.23e-05, 1e+30]]"


def test_names_are_short_and_distinct():
    words = [list("abcde"), list("cbaxe"), list("abcde"), [f"{'long/' * 30}{i}" for i in range(5)]]
    top = pd.DataFrame(
        [(k, r, w) for k, own in enumerate(words) for r, w in enumerate(own)],
        columns=["factor", "rank", "feature"],
    )
    names = short_names(top)
    assert len(set(names)) == 4
    assert names[1] == "c, b, a, x"
    assert max(map(len, names)) <= 40


@pytest.mark.parametrize("n_chains", [1, 4])
@pytest.mark.slow
def test_numbers_last_through_an_update_that_changes_the_order_of_size(n_chains, tmp_path):
    X, components, _ = planted(level=300)

    def numbers_last(seed):
        model = quick(n_chains=n_chains, n_burnin=600, innovation=0.01, random_state=seed).fit(X)
        before = model.consensus()
        smallest = np.argmax(components @ before.components[2])
        more = np.random.default_rng(0).poisson(600 * components[smallest], (15, 60))
        model.partial_fit(more).save(tmp_path / "m")
        after = gpdpfa.load(tmp_path / "m").consensus()
        likeness = np.corrcoef(before.components[:3], after.components[:3]).diagonal(3)
        return after.shares.argmax() == 2 and likeness.min() > 0.95

    assert_success_rate(numbers_last, 0.95)


def test_a_holiday_that_keeps_one_weekday_is_told_from_it():
    rates = shop(364)
    is_off = (rates.index.day_of_week == 3) & (np.arange(364) // 7 % 4 == 0)
    rates[is_off] *= 0.5
    # `suggest` sees no covariates, so to it the days off are a season of four weeks. A fit with
    # that season could not tell it from the covariate.
    assert gpdpfa.suggest(drawn(rates))["seasons"] == (7, 28)
    table = suggested(drawn(rates), covariates={"off": is_off}, seasons=7).overall_effects_
    assert list(table) == ["name", "level", "mean", "lower", "upper"]
    truth = np.concatenate([WEEK / WEEK.mean(), np.array([1, 0.5]) / (1 - 0.5 * is_off.mean())])
    errors = (table["upper"] - table["lower"]) / (2 * 1.645)
    assert (abs(table["mean"] - truth) < Z_LIMIT * errors).all()
    assert errors.max() < 0.02


def test_tables_keep_their_labels():
    counts = drawn(shop(30))
    for found in (model := quick(4, n_chains=2).fit(counts), model.consensus()):
        strengths, components = found.to_frame(), found.to_frame("components")
        assert strengths.index.equals(counts.index)
        assert components.columns.equals(counts.columns)
        assert strengths.columns.equals(components.index)
    assert list(strengths) == model.consensus().names
    np.testing.assert_array_equal(model.to_frame(), model.strengths_)
    with pytest.raises(ValueError, match="of must be"):
        model.to_frame("loadings")


def test_an_independent_row_owes_nothing_to_its_neighbours():
    X, _, _ = planted(level=500)
    model = quick().fit(X)
    found = model.transform(X[[0, 39, 20]], independent=True)
    np.testing.assert_allclose(found[1], model.transform(X[[39]], independent=True)[0])
    expected = model.strengths_[[0, 39, 20]]
    assert (abs(found - expected) < Z_LIMIT * np.sqrt(expected + 10)).all()


@pytest.mark.parametrize(
    "index", [pd.Index(range(1981, 2021)), pd.period_range("1981", periods=40, freq="Y")]
)
def test_a_year_is_found_by_its_label(counts, index):
    model = quick().fit(pd.DataFrame(counts, index))
    np.testing.assert_array_equal(model.rate(1990), model.rate(9))
    np.testing.assert_array_equal(model.rate(slice(1990, 1992)), model.rate([9, 10, 11]))
    with pytest.raises(ValueError, match="no label 1970"):
        model.rate(1970)


def test_a_sound_run_passes_and_a_short_one_is_told_what_to_change():
    X = planted(80, 60, level=300)[0]
    assert (
        quick(n_burnin=600, n_samples=20, n_chains=4, dynamics="pooled")
        .fit(X)
        .diagnostics()
        .verdicts["trusted"]
        .all()
    )
    short = quick(n_burnin=10, n_chains=4).fit(X).diagnostics().verdicts
    assert not short["trusted"].any()
    assert short["advice"].str.contains("n_burnin").all()


def test_chains_that_really_disagree_fail():
    X = planted(80, 60, level=3000)[0]
    model, other = (quick(n_burnin=400).fit(x) for x in (X, X[::-1, ::-1] * 2))
    model._fit.chains += other._fit.chains
    model._summaries = None
    verdicts = model.diagnostics().verdicts.loc[["rates", "totals", "factors"]]
    assert not verdicts["trusted"].any()
    assert verdicts["advice"].str.contains("chains").all()


@pytest.mark.parametrize("leak", [0, 0.1, 0.35])
def test_an_era_lies_where_a_factor_stands_out_whatever_it_leaks(leak):
    rng = np.random.default_rng(0)
    strengths = np.outer(np.ones(150), [600, 60 * leak]) * rng.gamma(50, 0.02, (150, 2))
    strengths[100:110, 1] = 60
    data = SimpleNamespace(observed=np.ones(150, bool), exposure=np.ones(150))
    first, _, last = eras(SimpleNamespace(strengths=strengths, fit=SimpleNamespace(data=data)))
    assert 100 <= first[1] <= 102 < 107 <= last[1] < 110
    assert first[0] < 20 < 130 < last[0]


def test_the_factors_are_not_trusted_while_most_leading_ones_are_unstable(monkeypatch):
    model = quick(n_burnin=600, n_chains=4, dynamics="pooled").fit(planted(80, 60, level=300)[0])
    found = listed(model._whole_posterior)
    one_giant = SimpleNamespace(
        pooled=found.pooled, shares=np.array([0.9, 0.05, 0.05]), stable=np.arange(3) == 0
    )
    monkeypatch.setattr("gpdpfa._diagnostics.verdicts.listed", lambda _: one_giant)
    verdict = model.diagnostics().verdicts.loc["factors"]
    assert not verdict["trusted"]
    assert "1 of the 3 factors" in verdict["finding"]


def test_a_total_has_an_empty_label_in_a_spreadsheet():
    table = pd.DataFrame({"feature": pd.Series([None, "nan"], dtype=object), "observed": [3, 4]})
    assert to_csv(table).decode().splitlines()[1:] == ['"",3', '"nan",4']


@pytest.mark.filterwarnings("ignore:all .* factors are in use")
def test_a_timetables_variance_is_not_called_near_its_mean():
    settings = quick(likelihood="auto", n_burnin=1).fit(timetable(70)[1]).settings_
    reason = settings.set_index("name")["reason"]["likelihood"]
    assert "steadier than Poisson" in reason
