"""Listed cells, candidates, new rows and similar features."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gpdpfa import io
from tests.helpers import planted, quick

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")
FILES = [f"{project}{number}" for project in "abcd" for number in range(100)]
WEEKS = pd.date_range("2021-01-04", periods=120, freq="7D")
# Each week belongs to one of four projects, and touches a third of its files.
CHANCES = np.repeat(np.eye(4)[np.arange(120) // 5 % 4], 100, axis=1) / 3
X = pd.DataFrame(np.random.default_rng(0).random(CHANCES.shape) < CHANCES, WEEKS, FILES)


@pytest.fixture(scope="module")
def model():
    return quick(10, likelihood="bernoulli", innovation=0.01, n_chains=2).fit(X)


@pytest.mark.parametrize("blend", [False, True])
@pytest.mark.parametrize("tensor", [False, True])
@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial", "bernoulli"])
def test_listed_cells_are_those_of_the_grid(likelihood, tensor, blend, monkeypatch):
    counts = planted(level=60)[0]
    pairs = pd.MultiIndex.from_product([range(6), list("abcdefghij")])
    table = pd.DataFrame(counts > 0 if likelihood == "bernoulli" else counts, columns=pairs)
    fitted = quick(5, likelihood=likelihood, tensor=tensor)
    fitted.fit(table.iloc[:, 3 * tensor :], exposure=np.linspace(1, 2, 40))
    steps, columns = np.random.default_rng(0).integers((40, 60), size=(1500, 2)).T
    grid = fitted.predict(features=pairs, blend=blend)
    monkeypatch.setattr("gpdpfa._machine.CHUNK", 3000)
    found = fitted.set_params(n_threads=3).predict_cells(steps, pairs[columns], blend=blend)
    np.testing.assert_allclose(found, grid[steps, columns], rtol=1e-5)
    assert fitted.predict_cells([], [], blend=blend).shape == (0,)


def test_a_date_chooses_the_step_that_it_lies_in(model):
    assert model.recommend(["2021-01-10 23:00", "2021-01-11"], n=1)["step"].tolist() == [*WEEKS[:2]]
    for outside in ("2021-01-03", "2023-04-24"):
        with pytest.raises(ValueError, match=f"steps: there is no label {outside}"):
            model.rate(outside)


@pytest.mark.parametrize(
    ("steps", "reading", "date", "step"),
    [
        (pd.date_range("2024-01-01", periods=4, freq="MS"), None, "2024-02-29", 1),
        (pd.date_range("2024-01-01", periods=4, freq="ME"), None, "2024-02-01", 1),
        (pd.period_range("2024-01-01", periods=4, freq="M"), None, "2024-02-10", 1),
        (WEEKS[:4], {"dated_by": "end"}, "2021-01-05", 1),
        (pd.date_range("2024-03-30", periods=4, tz="Europe/Oslo"), None, "2024-03-31 23:30", 1),
        (pd.Index(["2024-01-01", "2024-01-08", "2024-01-15", "2024-01-22"]), None, "2024-01-28", 3),
        (pd.bdate_range("2024-01-04", periods=4), None, "2024-01-06", None),
    ],
)
def test_steps_of_any_calendar_hold_their_dates(steps, reading, date, step):
    data = replace(
        io.read_table(pd.DataFrame({"n": [1, 2, 3, 2]}, WEEKS[:4])), steps=steps, reading=reading
    )
    if step is None:
        with pytest.raises(ValueError, match="no label"):
            data[date]
    else:
        assert data[date].steps[0] == steps[step]


def test_a_new_row_gets_the_rest_of_its_project_whatever_rows_come_with_it(model):
    rows = pd.DataFrame(0, ["mine", "yours", "empty"], FILES)
    rows.loc["mine", FILES[100:105]] = rows.loc["yours", FILES[300:333]] = 1
    advice = model.recommend(X=rows, n=20).set_index("step")
    assert set(advice.loc["mine", "feature"]) <= set(FILES[105:200])
    assert set(advice.loc["yours", "feature"]) <= set(FILES[333:])
    # A third, and more for the files that were luckiest in the fit
    assert 1 / 3 < advice.loc["yours", "expected"].mean() < 1 / 2
    alone = model.recommend(X=rows.loc["yours"][::-1], n=20).set_index("step")
    pd.testing.assert_frame_equal(alone, advice.loc[["yours"]])
    kept = model.recommend(X=rows[:1], among=FILES[100:107], seen=True)
    assert set(kept["feature"]) == set(FILES[100:107])


def test_a_new_row_can_follow_one_fitted_step_that_has_no_factor():
    ones = np.zeros((30, 40), bool)
    ones[:, :10] = ones[12, 20:30] = ones[17, 30:] = True
    fitted = quick(1, likelihood="bernoulli").fit(ones)
    row = ones[[17]] & (np.arange(40) < 36)
    assert set(fitted.recommend(X=row, n=4)["feature"]) == {36, 37, 38, 39}


@pytest.mark.parametrize("most_scored", [0, 10**9])
@pytest.mark.parametrize("seen", [False, True])
def test_the_advice_is_the_top_of_the_candidates(model, seen, most_scored, monkeypatch):
    monkeypatch.setattr("gpdpfa._predict.recommend.MOST_SCORED", most_scored)
    among, steps = FILES[50:150], [0, 7]
    expected = model.predict(steps, among, blend=True) * (seen | ~X[among].to_numpy()[steps])
    found = model.recommend(steps, 12, among=[*among[::-1], among[0]], seen=seen)
    assert found["feature"].tolist() == [among[v] for v in np.argsort(-expected)[:, :12].ravel()]
    np.testing.assert_allclose(found["expected"], -np.sort(-expected)[:, :12].ravel())


def test_a_forecast_s_top_keeps_to_the_candidates(model):
    ahead = model.forecast(1)
    found = ahead.top(5, among={"a1", "d2"})
    assert found["feature"].tolist() == ["d2", "a1"]
    np.testing.assert_allclose(found["expected"], ahead.mean[0, [302, 1]])


def test_each_label_of_a_level_gets_its_own_list():
    levels = pd.MultiIndex.from_tuples([(name[0], name[1:]) for name in FILES], names=["of", "n"])
    model = quick(6, likelihood="bernoulli").fit(X.set_axis(levels, axis=1))
    found = model.recommend([3], n=2, by="of")
    apart = [model.recommend([3], n=2, among=levels[levels.codes[0] == k]) for k in range(4)]
    pd.testing.assert_frame_equal(found, pd.concat(apart, ignore_index=True))


def test_similarity_is_the_cosine_of_rooted_counts(model):
    counts = [
        sum(draw.detail.counts_at(np.arange(400), 10) for draw in chain.draws)[:, chain.slots]
        for chain in model._posterior.factors_by_chain
    ]
    roots = np.sqrt(np.hstack([own.toarray() for own in counts]))
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    found = model.similar(["c3", "a0"], n=30)
    assert found["feature"].tolist() == ["c3"] * 30 + ["a0"] * 30
    assert (found["feature"].str[0] == found["neighbour"].str[0]).all()
    assert (found["feature"] != found["neighbour"]).all()
    np.testing.assert_allclose(found["similarity"][:30], np.sort(roots @ roots[203])[::-1][1:31])


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda m: m.predict_cells([0, 1], ["a1"]), "one length, not 2 steps and 1 feature"),
        (lambda m: m.predict_cells([0], ["z9"]), "features: there is no label 'z9'"),
        (lambda m: m.predict_cells(["soon"], ["a1"]), "steps: .*soon"),
        (lambda m: m.recommend(among=[]), "among is empty"),
        (lambda m: m.forecast().top(among=[]), "among is empty"),
        (lambda m: m.recommend(among=["a1", "z9"]), "among: there is no label 'z9'"),
        (lambda m: m.recommend([0], X=X[:1]), "pass only one"),
        (lambda m: m.recommend(X=np.ones((1, 3))), "3 features, but the model was fitted to 400"),
        (lambda m: m.recommend(by="project"), "by must name a level.*'project'"),
        (lambda m: m.similar("z9"), "features: there is no label 'z9'"),
        (lambda m: m.similar([]), "features is empty"),
    ],
)
def test_mistakes_are_named(model, ask, words):
    with pytest.raises(ValueError, match=words):
        ask(model)


@pytest.mark.parametrize("tensor", [False, True])
def test_a_fit_without_counts_still_answers(tensor):
    pairs = pd.MultiIndex.from_product([list("ab"), list("xy")])
    empty = quick(2, tensor=tensor).fit(pd.DataFrame(np.zeros((6, 4)), columns=pairs))
    assert empty.similar([0]).empty and empty.recommend(X=np.ones((1, 4)), seen=True).empty
    assert empty.predict_cells([0], [1], blend=True) < 0.5
    assert (empty.forecast(2).aggregate(0, 2)["lower"] == 0).all()
    assert empty.predictive_check()["is_plausible"].all()
