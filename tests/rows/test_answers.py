"""What a fit of many rows in a step finds, and says of steps and of rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gpdpfa import Model, evaluation, suggest
from gpdpfa._data.rows import Rows
from gpdpfa._sampling import core
from tests.helpers import WEEK, is_near, quick, themed, used, worst_cosine

X, THEMES, PARTS = themed(1500)


@cache
def fitted(kind):
    data = {"counts": X, "ones": X > 0, "heavy": themed(300, size=5000)[0]}[kind]
    return Model(20, random_state=0).fit(data), data


def places(model):
    """Of the planted themes, in the model's list."""
    return (THEMES @ model.components_.T).argmax(axis=1)


@pytest.mark.parametrize("kind", ["counts", "ones", "heavy"])
def test_the_default_fit_finds_the_themes_whole_and_how_they_move(kind):
    model, _ = fitted(kind)
    assert sorted(places(model)) == [0, 1, 2]
    assert (model.components_[places(model)] * (THEMES > 0)).sum(axis=1).min() > 0.95
    fading, _, growing = model.strengths_[:, places(model)].T
    assert fading[:10].sum() > 1.5 * fading[-10:].sum()
    assert growing[-10:].sum() > 1.5 * growing[:10].sum()
    assert model.consensus().stable[places(model)].all()
    np.testing.assert_array_equal(model.components_, model.consensus().components)


def test_themes_that_keep_their_shares_show_in_rows_and_not_in_sums():
    rng = np.random.default_rng(0)
    rows = rng.poisson(30 * np.tile(THEMES, (200, 1)))
    times = np.arange(600) // 30
    assert worst_cosine(THEMES, quick(8).fit(rows, times=times).components_) > 0.98
    assert (
        worst_cosine(THEMES, quick(8).fit(rows.reshape(20, 30, -1).sum(axis=1)).components_) < 0.9
    )


def test_copies_of_a_theme_are_merged_in_the_burn_in():
    assert quick(40, learn_eta=True).fit(X).shares_[:3].sum() > 0.98


@pytest.mark.parametrize("kind", ["counts", "ones", "heavy"])
def test_expected_sums_are_those_seen_by_step_and_by_feature(kind):
    model, data = fitted(kind)
    sums, expected = data.groupby(level=0).sum().to_numpy(), model.predict()
    assert is_near(expected.sum(axis=1), sums.sum(axis=1), 0.05)
    common = sums.sum(axis=0) > 100
    assert is_near(expected.sum(axis=0)[common], sums.sum(axis=0)[common], 0.05)
    assert is_near(model.strengths_.sum(), sums.sum(), 0.01)
    assert is_near(model.forecast(3).total_mean, sums[-10:].sum() / 10, 0.2)


def test_features_that_every_row_has_count_once_in_each():
    ones = (X > 0).assign(always=True, nearly=np.arange(len(X)) % 20 > 0)
    model = Model(10, random_state=0).fit(ones)
    assert is_near(model.predict(features=["always", "nearly"]).sum(axis=0), [1500, 1425], 0.05)


def test_a_rows_strengths_are_its_counts_by_theme():
    model, _ = fitted("counts")
    found = model.row_strengths()
    np.testing.assert_allclose(found.sum(axis=1), X.sum(axis=1), 1e-5)
    assert abs(found[:, places(model)] - PARTS).mean() < 0.6
    np.testing.assert_array_equal(model.row_strengths([7, 3]), found[[7, 3]])
    np.testing.assert_array_equal(model.transform(X.to_numpy()[:9], times=X.index[:9]), found[:9])
    np.testing.assert_array_equal(model.transform(X.iloc[:99, ::-1]), found[:99])


def test_a_new_row_starts_from_its_time():
    model, _ = fitted("counts")
    row = np.eye(60, dtype=int)[[25, 25]]
    early, late = model.transform(row, times=["2023-06-01", "2025-01-01"])[:, places(model)]
    assert early[0] > 2 * late[0]
    assert late[2] > 2 * early[2]
    assert model.transform(0 * row).sum() == 0


def test_the_kernel_for_rows_agrees_with_its_slow_twin():
    rng = np.random.default_rng(0)
    loadings, shapes = rng.dirichlet(np.full(30, 0.1), 5).T + 1e-4, rng.gamma(2, size=(2, 5))
    counts = rng.poisson(0.6, (20, 30))
    steps = np.arange(20) % 2
    found = core.fold_in(Rows(sparse.csr_array(counts), steps, pd.Index([])), loadings, shapes, 2)
    for row, step, own in zip(counts, steps, found, strict=True):
        parts = np.zeros_like(loadings)
        for v in np.tile(np.flatnonzero(row), 200):
            odds = (shapes[step] + row @ parts - parts[v]) * loadings[v]
            parts[v] = odds / odds.sum()
        assert abs(own - row @ parts).sum() < 0.04 * row.sum()


def test_top_rows_are_those_with_the_largest_shares():
    model, _ = fitted("counts")
    table = model.top_rows(4)
    assert list(table) == ["factor", "rank", "row", "share"]
    shares = model.row_strengths() / X.sum(axis=1).to_numpy()[:, None]
    np.testing.assert_allclose(table["share"], shares[table["row"], table["factor"]], 1e-5)
    np.testing.assert_allclose(table["share"], -np.sort(-shares, axis=0)[:4].T.ravel(), 1e-5)
    for theme, k in enumerate(places(model)):
        best = PARTS[table["row"][table["factor"] == k]]
        assert best[:, theme].sum() == best.sum()


def test_a_row_is_recommended_what_its_themes_hold_and_it_lacks():
    model, ones = fitted("ones")
    pure = np.flatnonzero((PARTS.max(axis=1) == PARTS.sum(axis=1)) & (ones.sum(axis=1) < 16))
    table = model.recommend(rows=pure, n=3)
    assert list(table) == ["row", "rank", "feature", "expected"]
    columns = ones.columns.get_indexer(table["feature"])
    assert not ones.to_numpy()[table["row"], columns].any()
    assert (columns // 20 == PARTS[table["row"]].argmax(axis=1)).all()
    assert table["expected"].between(0, 1).all()
    again = model.recommend(X=ones.to_numpy()[pure], times=ones.index[pure], n=3)
    pd.testing.assert_frame_equal(again.drop(columns="row"), table.drop(columns="row"))
    assert set(model.recommend(rows=[0], among=["w1", "w2"], seen=True)["feature"]) == {"w1", "w2"}


def test_coherence_is_the_mean_npmi_of_the_leading_pairs():
    model, _ = fitted("counts")
    first, second = (X[name] > 0 for name in model.top_features(2)["feature"][:2])
    both = (first & second).mean()
    right = np.log(both / first.mean() / second.mean()) / -np.log(both)
    assert evaluation.coherence(X, model, 2)[0] == pytest.approx(right)
    shuffled = np.random.default_rng(0).permuted(X.to_numpy(), axis=0)
    assert abs(evaluation.coherence(shuffled, model)[places(model)]).max() < 0.05
    assert evaluation.coherence(X, model)[places(model)].min() > 0.15


def test_seasons_holidays_covariates_and_steps_without_rows():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=140)
    sale = pd.DataFrame({"sale": rng.choice(["no", "yes"], 140)}, days)
    n_rows = rng.poisson(40 * np.resize(WEEK, 140) * np.where(sale["sale"] == "yes", 2, 1))
    n_rows[50:53] = 0
    rows = rng.poisson(6 * THEMES[rng.integers(3, size=n_rows.sum())])
    model = Model(8, holidays="US", n_chains=2, random_state=0)
    model.fit(rows, times=days.repeat(n_rows), covariates=sale)
    assert used(model)["seasons"] == (7,)
    effects = model.overall_effects_.query("name == 'sale'").set_index("level")["mean"]
    assert is_near(effects["yes"] / effects["no"], 2, 0.1)
    usual = 240 * WEEK[[1, 2, 3]] * np.where(sale["sale"][50:53] == "yes", 2, 1)
    assert is_near(model.predict(days[50:53]).sum(axis=1), usual, 0.25)
    ahead = model.forecast(7, covariates={"sale": ["no"] * 7}).total_mean
    assert is_near(ahead, 240 * WEEK, 0.25)


def test_the_defaults_follow_the_rows():
    assert suggest(X)["learn_eta"] is True
    assert suggest(X.to_numpy() > 0, times=X.index)["likelihood"] == "bernoulli"
    assert used(fitted("counts")[0])["n_chains"] == 8
    baskets = sparse.random_array((25_000, 300), density=0.03, rng=0) > 0
    stopped = Model(random_state=0).fit(
        baskets, times=np.arange(25_000) // 500, callback=lambda _: True
    )
    assert (used(stopped)["n_factors"], used(stopped)["n_chains"]) == (192, 2)


@pytest.mark.parametrize(
    "rows", [[[1, 0], [0, 0]], [[0, 0], [0, 0]], [[1, 1], [1, 1]], [[2**30, 1], [3, 2**29]]]
)
def test_the_smallest_and_the_largest_rows(rows, tmp_path):
    model = Model(3, n_burnin=100, n_samples=8, thin=1, random_state=0).fit(rows, times=[5, 5])
    totals = np.sum(rows, axis=1)
    np.testing.assert_allclose(model.row_strengths().sum(axis=1), totals, 1e-5)
    assert np.isfinite(model.forecast(2).mean).all()
    model.report(tmp_path / "report.html")


@pytest.mark.parametrize("seed", range(5))
def test_rows_that_have_every_feature_of_their_factor_do_not_run_away(seed):
    ones = np.tile([[1, 1, 0, 0], [0, 0, 1, 1]], (5, 1))
    model = Model(4, n_burnin=100, n_samples=10, thin=200, random_state=seed)
    assert is_near(model.fit(ones, times=np.arange(10) // 5).rate().sum(), 20, 0.4)
