"""Summaries, labels, diagnostics, new steps, and scikit-learn's tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from gpdpfa import GPAR, Model
from tests.helpers import (
    Z_LIMIT,
    assert_same_bits,
    assert_success_rate,
    drawn,
    fit_quietly,
    planted,
    quick,
    shop,
)


@pytest.fixture(scope="module")
def frame():
    months = pd.period_range("2020-01", periods=40, freq="M")
    return pd.DataFrame(planted()[0], months, [f"w{i}" for i in range(60)])


@pytest.fixture(scope="module")
def model(frame):
    return quick(n_burnin=1000, n_samples=40, n_chains=2).fit(frame)


def test_factors_come_largest_first(model, frame):
    assert (np.diff(model.shares_) <= 0).all()
    np.testing.assert_allclose(model.components_.sum(axis=1), 1)
    assert model.strengths_.shape == (40, model.n_active_factors_) == (40, len(model.weights_))
    assert model.rate().sum() == pytest.approx(frame.to_numpy().sum(), rel=0.03)


def test_top_features_are_the_heaviest_components(model, frame):
    top = model.top_features(3).query("factor == 1")
    heaviest = np.argsort(-model.components_[1])[:3]
    assert top["feature"].tolist() == frame.columns[heaviest].tolist()
    np.testing.assert_allclose(top["loading"], model.components_[1, heaviest])


def test_cells_are_chosen_by_position_or_label(model):
    expected = model.rate()[[2, 39]][:, [7]]
    np.testing.assert_allclose(model.rate([2, -1], 7), expected)
    np.testing.assert_allclose(model.rate(["2020-03", "2023-04"], "w7"), expected)
    np.testing.assert_allclose(model.rate(np.isin(np.arange(40), [2, 39]), slice(7, 8)), expected)
    with pytest.raises(ValueError, match="no label 'zebra'"):
        model.rate(features=["zebra"])
    np.testing.assert_array_equal(model.rate(2020), model.rate()[:12])
    with pytest.raises(ValueError, match="position 40"):
        model.rate(40)


def test_results_need_a_fit():
    with pytest.raises(NotFittedError):
        Model().rate()
    assert not hasattr(Model(), "components_")


def test_xarray_carries_the_labels(model, frame):
    dataset = model.to_xarray()
    assert dataset["lambda"].dims == ("chain", "draw", "slot")
    assert dataset["feature"].to_numpy().tolist() == frame.columns.tolist()
    np.testing.assert_array_equal(dataset["strengths"].sel(step="2020-02-01"), model.strengths_[1])


@pytest.mark.slow
def test_diagnostics_call_planted_factors_stable(frame):
    def are_stable(seed):
        model = quick(n_burnin=1000, n_samples=40, n_chains=2, random_state=seed).fit(frame)
        return model.diagnostics().factors["stable"][:3].all()

    assert_success_rate(are_stable, 0.9)


def test_diagnostics_tell_agreement_from_disagreement(model, frame):
    assert model.diagnostics().table.loc["total_rate", "r_hat"] < 1.1
    raw = fit_quietly(quick(n_burnin=0, n_samples=12, thin=1, n_chains=3), frame).diagnostics()
    assert not raw.table.loc["log_likelihood", "agreed"]
    assert not raw.factors["stable"].all()
    assert "too short" in str(raw)
    assert "cannot be judged" in quick(n_samples=2).fit(frame).diagnostics().summary


def test_transform_tracks_new_strengths_and_changes_nothing(model, frame):
    before = pickle.dumps(model)
    rates = np.outer([1, 2, 4, 2], model.rate(-1)[0])
    new = np.random.default_rng(0).poisson(rates)
    found = model.transform(new)
    expected = np.outer([1, 2, 4, 2], model.strengths_[-1])
    assert (np.abs(found - expected) < Z_LIMIT * np.sqrt(expected + 1)).all()
    shuffled = pd.DataFrame(new, columns=frame.columns).iloc[:, ::-1]
    np.testing.assert_array_equal(model.transform(shuffled), found)
    assert pickle.dumps(model) == before


def test_new_steps_need_the_fitted_features(model, frame):
    with pytest.raises(ValueError, match="59 features"):
        model.score(frame.to_numpy()[:, 1:])
    with pytest.raises(ValueError, match="lacks all the fitted features, such as 'w0'"):
        model.transform(frame.add_prefix("other").reset_index(drop=True))


@pytest.mark.slow
def test_partial_fit_keeps_identities_at_a_fraction_of_the_sweeps(frame):
    def are_kept(seed):
        model = Model(12, random_state=seed, n_threads=1).fit(frame[:32])
        before, sweeps = model.components_[:3], model._fit.sweeps
        model.partial_fit(frame[32:36]).partial_fit(frame[36:].to_numpy())
        assert model.steps_.equals(frame.index)
        assert model.rate()[32:].sum() == pytest.approx(frame[32:].to_numpy().sum(), rel=0.1)
        assert model._fit.sweeps - sweeps < 2 * 0.15 * sweeps
        return np.corrcoef(before, model.components_[:3]).diagonal(3).min() > 0.9

    # On so few counts, one first fit in seven has a factor in two pieces, and one of them fades.
    assert_success_rate(are_kept, 0.8)


def test_gpar_has_the_same_verbs():
    model = GPAR(n_burnin=500, n_samples=50, random_state=0).fit(
        pd.Series([9, 11, 10, 12], range(2001, 2005))
    )
    assert model.transform([10, 12]) == pytest.approx([10, 11], rel=0.3)
    assert model.score([11]) > model.score([60])
    assert model.partial_fit([10]).steps_[-1] == 2005
    assert model.rate().shape == model.predict().shape == model.interval()[0].shape == (5,)
    assert model.forecast(3).sample(2).shape == (2, 3)
    assert model.to_xarray()["c"].dims == ("chain", "draw")
    assert "c" in model.diagnostics().table.index


def test_clone_and_pickle(model, frame):
    assert_same_bits(clone(model).fit(frame), model)
    assert_same_bits(pickle.loads(pickle.dumps(model)), model)


def test_pipeline_after_count_vectorizer():
    texts = ["war army war navy"] * 10 + ["jobs tax jobs health"] * 10
    pipeline = make_pipeline(CountVectorizer(), quick(n_burnin=1000))
    strengths = pipeline.fit_transform(texts)
    assert strengths[0].argmax() != strengths[-1].argmax()
    assert pipeline.transform(["jobs tax"]).argmax() == strengths[-1].argmax()
    assert pipeline.score(["jobs tax"]) > pipeline.score(["war navy"])


def test_grid_search_prefers_the_right_season():
    """The score is the blend's, in which each feature has its own level whatever the priors."""
    search = GridSearchCV(
        quick(n_factors=1), {"seasons": [None, 5, 7]}, cv=TimeSeriesSplit(3), error_score="raise"
    )
    assert search.fit(drawn(shop(120)).to_numpy()).best_params_ == {"seasons": 7}


def test_new_data_in_place_of_steps_get_directions(counts):
    with pytest.raises(ValueError, match="for new data use forecast"):
        quick().fit(counts).predict(counts)


def test_summaries_do_not_depend_on_their_chunks(counts, monkeypatch):
    model = quick().fit(counts)
    top, rate = model.top_features(5), model.rate()
    monkeypatch.setattr("gpdpfa._machine.CHUNK", 3 * model.n_factors)
    assert model.top_features(5).equals(top)
    np.testing.assert_allclose(model.rate(features=slice(None, None, -1))[:, ::-1], rate)


def test_a_trace_that_never_moved_is_not_called_converged(frame):
    found = quick(1).fit(frame).diagnostics()
    row = found.table.loc["n_active_factors"]
    assert not row["moved"]
    assert not row["agreed"]
    assert row[["r_hat", "ess_bulk", "ess_tail"]].isna().all()
    assert "The number of factors did not move" in found.summary
