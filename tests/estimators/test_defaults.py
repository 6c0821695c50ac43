"""The call with no settings: what it chooses, and what it then answers."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from gpdpfa import GPAR, Model, evaluation, suggest
from tests.helpers import WEEK, assert_same_bits, drawn, is_near, shop, used

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")
RATES = shop(91)
SALES = drawn(RATES[:84])
BRIEF = {"n_burnin": 2, "n_samples": 1, "thin": 1, "n_threads": 1, "random_state": 0}


def chosen(X, covariates=None, **settings):
    return used(Model(**BRIEF | settings).fit(X, covariates=covariates))


def fleeting(n_steps=150, n_features=3000):
    """Each feature is busy for a few steps only."""
    rng = np.random.default_rng(0)
    is_busy = abs(np.arange(n_steps)[:, None] - rng.uniform(0, n_steps, n_features)) < 3
    return is_busy & (rng.random(is_busy.shape) < 0.5)


def test_the_paper_s_settings():
    run = {"n_burnin": 2000, "thin": 10, "n_chains": 1, "early_stopping": False}
    shared = run | {"likelihood": "poisson", "seasons": None, "innovation": 0}
    own = {"n_factors": 100, "dynamics": "per_step", "eta": 0.1, "learn_eta": False}
    assert Model.paper().get_params().items() >= (shared | own | {"n_samples": 100}).items()
    own = {"dynamics": "shared", "n_samples": 1000}
    assert GPAR.paper().get_params().items() >= (shared | own).items()
    model = Model.paper(3, **BRIEF).fit(SALES)
    assert set(model.settings_["reason"]) == {"given", "the default"}
    assert used(model)["seasons"] is None


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        (SALES, {"likelihood": "poisson", "seasons": (7,), "innovation": 0.01, "n_factors": 100}),
        (SALES * 20, {"likelihood": "negative_binomial", "learn_eta": False}),
        (fleeting(), {"likelihood": "bernoulli", "seasons": None, "learn_eta": "per_factor"}),
        (fleeting(450, 20_000), {"n_factors": 400}),
        (np.random.default_rng(0).poisson(9, (10, 1500)), {"learn_eta": False}),
    ],
)
def test_what_is_open_is_chosen_from_the_data(X, expected):
    found = chosen(X)
    assert found.items() >= expected.items()
    assert found.items() >= suggest(X).items()


@pytest.mark.parametrize(
    ("X", "given", "expected"),
    [
        (SALES, {"seasons": None}, {"innovation": 0}),
        (SALES, {"transitions": True}, {"seasons": None}),
        (SALES, {"dynamics": "static"}, {"innovation": 0, "seasons": (7,)}),
        (fleeting(), {"eta": 0.1}, {"learn_eta": False}),
        (fleeting(), {"likelihood": "poisson", "n_chains": 2}, {"learn_eta": "per_factor"}),
    ],
)
def test_a_choice_yields_to_what_was_given(X, given, expected):
    assert chosen(X, **given).items() >= (given | expected).items()


@pytest.mark.parametrize("given", [{"n_burnin": 30}, {"n_samples": 3}, {"thin": 1}])
def test_a_run_that_is_given_is_made_as_given(given):
    model = Model(2, random_state=0, **given).fit(SALES[:10])
    run = {"n_burnin": 2000, "n_samples": 100, "thin": 10} | given
    assert model.draws_["c"].shape == (1, run["n_samples"])
    assert model.n_sweeps_ == run["n_burnin"] + run["n_samples"] * run["thin"]


@pytest.mark.parametrize("as_given", [np.asarray, lambda is_sale: 9.5 - 2.0 * is_sale])
def test_a_covariate_that_explains_a_rhythm_leaves_no_season(as_given):
    is_sale = np.arange(100) % 5 == 0
    X = np.random.default_rng(0).poisson(np.outer(1 + 2 * is_sale, [50, 20, 40]))
    assert chosen(X)["seasons"] == (5,)
    found = chosen(X, {"sale": as_given(is_sale)})
    assert (found["seasons"], found["likelihood"]) == (None, "poisson")


@pytest.mark.parametrize(("kind", "X"), [(Model, SALES[:28]), (GPAR, SALES["item0"])])
def test_the_settings_say_who_chose_and_repeat_the_fit(kind, X):
    model = kind(e0=2.0, random_state=0).fit(X)
    reasons = model.settings_.set_index("name")["reason"]
    assert reasons[["e0", "f0"]].tolist() == ["given", "the default"]
    assert "repeat every 7" in reasons["seasons"]
    assert (used(model)["n_chains"], used(model)["early_stopping"]) == (4, True)
    assert clone(model).get_params() == kind(e0=2.0, random_state=0).get_params()
    assert_same_bits(kind(**used(model)).fit(X), model)


def test_the_settings_hold_the_seed_that_a_fit_drew():
    model = Model(**BRIEF | {"random_state": None}).fit(SALES)
    assert used(model)["random_state"] == model._fit.seed


def test_the_choices_are_made_once():
    model = Model(**BRIEF).fit(SALES[:5])
    before = model.settings_
    assert model.partial_fit(SALES[5:]).resume(1).settings_.equals(before)
    assert (used(model)["seasons"], used(model.fit(SALES))["seasons"]) == (None, (7,))


def test_a_two_after_a_fit_of_ones_says_what_to_pass():
    model = Model(**BRIEF).fit(np.eye(4))
    with pytest.raises(ValueError, match=r"pass X > 0 .* likelihood='poisson'"):
        model.partial_fit(2 * np.eye(4))


def test_a_backtest_chooses_from_the_past_alone():
    """The week begins after the origin."""
    rates = pd.concat([RATES[:42] / np.resize(WEEK, 42)[:, None], RATES[42:]])
    open_, without, with_week = (
        evaluation.backtest(
            Model(2, seasons=seasons, **BRIEF), drawn(rates), origins=[42], period=7
        )
        for seasons in ("auto", None, 7)
    )
    assert open_.equals(without)
    assert not open_.equals(with_week)


@pytest.mark.parametrize(
    ("model", "n_features"),
    [(GPAR(), 1), (Model(3, dynamics="per_step"), 5), (Model(2, transitions=True), 5)],
)
def test_data_without_any_count_are_fitted(model, n_features):
    model = model.set_params(n_burnin=3000, random_state=0).fit(np.zeros((2000, n_features)))
    assert model.forecast(1).mean.max() < 0.01


def test_the_week_is_forecast():
    ahead = Model(random_state=0).fit(SALES).forecast(7).mean
    assert is_near(ahead.sum(axis=1), RATES[84:].sum(axis=1), 0.15)
    ahead = GPAR(random_state=0).fit(SALES.sum(axis=1)).forecast(7).mean
    assert is_near(ahead, RATES[84:].sum(axis=1), 0.15)


def test_a_missing_weekend_is_filled_as_one():
    model = Model(random_state=0).fit(SALES.drop(SALES.index[[40, 41]]))
    assert is_near(model.predict([40, 41]).sum(axis=1), RATES[40:42].sum(axis=1), 0.2)


def test_missing_cells_are_promised_as_many_ones_as_they_hold():
    X = fleeting()
    is_hidden = np.random.default_rng(1).random(X.shape) < 0.1
    model = Model(random_state=0).fit(X & ~is_hidden, missing=is_hidden)
    chances = model.predict()
    assert is_near(chances[is_hidden].sum(), X[is_hidden].sum(), 0.2)
    assert chances[is_hidden & X].mean() > 0.15
    np.testing.assert_array_equal(chances[~is_hidden], model.predict(blend=False)[~is_hidden])
    np.testing.assert_allclose(chances[is_hidden], model.predict(blend=True)[is_hidden], rtol=1e-5)
    steps, features = np.indices((5, 3000)).reshape(2, -1)
    np.testing.assert_allclose(model.predict_cells(steps, features), chances[:5].ravel(), rtol=1e-4)
