"""Scores by step, and the predictive check."""

import numpy as np
import pandas as pd
import pytest

from gpdpfa import GPAR
from tests.estimators.test_networks import meetings, network
from tests.helpers import drawn, quick, shop, suggested, visible_text

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


@pytest.mark.parametrize("blend", [None, True, False])
def test_each_row_gets_its_own_score(blend):
    X = drawn(shop(80)).astype(float)
    X.iloc[75] *= 4
    X.iloc[72] = np.nan
    model, later = suggested(X[:70]), X[70:].drop(X.index[73])
    each = model.score_samples(later, blend=blend)
    assert len(each) == 9 and each.argmin() == 4 and each[2] == 0
    assert each.sum() == model.score(later, blend=blend)
    assert (each.sum() == model.score(later)) == (blend is not False)
    with pytest.warns(UserWarning, match="not in order"):
        np.testing.assert_array_equal(model.score_samples(later[::-1], blend=blend), each[::-1])


def test_new_sequences_are_scored_by_step(counts):
    model, later = quick(4).fit(counts), counts[:12].copy()
    later[8] = 9
    each = model.score_samples(later, lengths=[6, 6])
    assert each.argmin() == 8 and each.sum() == model.score(later, lengths=[6, 6])
    with pytest.raises(ValueError, match="blend=True cannot be combined with lengths"):
        model.score(later, lengths=[6, 6], blend=True)


def made_up(kind):
    rng = np.random.default_rng(0)
    multiples = {
        "plain": np.ones((100, 60)),
        "bursty": rng.gamma(1, 1, (100, 60)),
        "spiked": 1 + 10 * (np.arange(6000).reshape(100, 60) == 3333),
        "lasting": np.repeat(rng.gamma(20, 1 / 20, (10, 60)), 10, axis=0),
    }
    return rng.poisson(5 * multiples[kind])


def implausible(model):
    table = model.predictive_check().set_index("statistic")
    return set(table.index[~table["is_plausible"]])


@pytest.mark.parametrize(
    ("kind", "likelihood"),
    [("plain", "poisson"), ("bursty", "negative_binomial"), ("plain", "bernoulli")],
)
def test_the_right_model_is_plausible(kind, likelihood):
    X = made_up(kind)
    X = (X > 5 if likelihood == "bernoulli" else X).astype(float)
    X[7] = X[20:30, :9] = np.nan
    assert not implausible(quick(1, likelihood=likelihood, dynamics="pooled").fit(X))


@pytest.mark.parametrize(
    ("kind", "statistics"),
    [
        ("bursty", {"zeros", "dispersion"}),
        ("spiked", {"largest"}),
        ("lasting", {"autocorrelation"}),
    ],
)
def test_each_statistic_sees_its_own_misfit(kind, statistics):
    assert implausible(quick(1, dynamics="pooled").fit(made_up(kind))) >= statistics


def test_a_tensor_is_checked_on_pairs_that_were_not_chosen_for_having_met():
    assert "zeros" not in implausible(network(meetings(n_each=3, loops=True)))


def test_a_sample_of_a_large_matrix_has_its_largest_feature(monkeypatch):
    monkeypatch.setattr("gpdpfa._diagnostics.predictive.MOST_CELLS", 2000)
    X = made_up("plain")
    X[:, 37] *= 3
    assert quick(1).fit(X).predictive_check()["observed"][2] == X.max()


def test_one_series_is_checked_too():
    series = pd.Series(made_up("plain")[:, 0])
    assert not implausible(GPAR(n_burnin=300, n_samples=60, random_state=0).fit(series))


def test_the_report_says_what_does_not_fit_and_what_to_do(tmp_path):
    quick(1).fit(made_up("bursty")).report(tmp_path / "report.html")
    text = " ".join(visible_text(tmp_path / "report.html").split())
    assert "Not plausible. The share of cells that are zero is 1" in text
    assert "the negative binomial likelihood allows for bursts" in text
