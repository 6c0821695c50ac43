"""A fit of many rows in a step, divided, saved and continued."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpdpfa
from tests.helpers import assert_same_bits, is_near, quick, themed, worst_cosine

X, THEMES, _ = themed()
SETTINGS = {"likelihood": "auto", "learn_eta": True, "n_chains": 2, "n_burnin": 100, "seasons": 7}
KINDS = pytest.mark.parametrize("data", [X, X > 0], ids=["counts", "ones"])


def new(**settings):
    return quick(6, **SETTINGS | settings)


@KINDS
def test_threads_and_workers_change_no_bit(data):
    alone = new().fit(data)
    assert_same_bits(alone, new(n_threads=3).fit(data))
    assert_same_bits(alone, new(n_jobs=2).fit(data))


@KINDS
@pytest.mark.parametrize("stop", [1, 66, 95, 104])
def test_a_checkpoint_resumes_to_the_same_bits(data, stop, tmp_path):
    new().fit(data, checkpoint=tmp_path / "m", callback=lambda progress: progress.sweep == stop)
    resumed, whole = gpdpfa.load(tmp_path / "m").resume(), new().fit(data)
    assert_same_bits(resumed, whole)
    pd.testing.assert_frame_equal(resumed.top_rows(), whole.top_rows())


@KINDS
@pytest.mark.filterwarnings("ignore:the last day.* is partial")
@pytest.mark.parametrize("cut", [400, 410], ids=["between days", "within a day"])
def test_partial_fit_adds_rows_and_keeps_the_factors_numbers(data, cut, tmp_path):
    times = data.index + pd.to_timedelta(np.arange(600) % 20 * 71, "min")
    model = new(seasons=None).partial_fit(data[:cut], times=times[:cut], every="day")
    before = model.components_[:3]
    model.save(tmp_path / "m")
    model = gpdpfa.load(tmp_path / "m")
    model.partial_fit(data[cut:].assign(new=data["w0"][cut:]), times=times[cut:])
    assert len(model.steps_) == 30
    assert model.features_[-1] == "new"
    totals = data.sum(axis=1).to_numpy() + np.append(np.zeros(cut), data["w0"][cut:])
    np.testing.assert_allclose(model.row_strengths().sum(axis=1), totals, 1e-5)
    assert is_near(model.strengths_.sum(axis=1), totals.reshape(30, 20).sum(axis=1), 0.15)
    for old, now in zip(before, model.components_[:, :60], strict=False):
        assert worst_cosine(old[None], now[None]) > 0.95
    with pytest.warns(UserWarning, match="left out"):
        assert len(model.partial_fit(data[cut:], times=times[cut:]).row_strengths()) == 600


def test_a_two_after_a_binary_fit_says_what_to_pass():
    model = new().fit(X[:400] > 0)
    with pytest.raises(ValueError, match=r"at row \d+.*likelihood='poisson'"):
        model.partial_fit(X[400:])


def test_memory_does_not_follow_rows_times_factors():
    n_rows, n_factors = 100_000, 400
    rows = sparse.random_array((n_rows, 200), density=0.01, rng=0, format="csr") > 0
    tracemalloc.start()
    model = quick(n_factors, n_burnin=2, n_samples=1).fit(rows, times=np.arange(n_rows) // 10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n_rows * n_factors
    assert len(model.recommend(rows=[0, 1], n=2)) == 4
