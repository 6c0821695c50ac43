"""Threads, workers, interrupts and checkpoints."""

import signal
import subprocess
import sys
import threading
import time
import warnings

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.exceptions import NotFittedError

import gpdpfa
from gpdpfa import evaluation
from gpdpfa._data.validation import prepare
from gpdpfa._estimators.parameters import given_prior
from gpdpfa._sampling import driver
from gpdpfa._sampling.sampler import make_sampler
from tests.helpers import ROOT, assert_same_bits, planted, quick, run_python, themed, weekly

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli"])
def test_threads_change_no_bit_and_seeds_do(likelihood):
    X = planted(100, 700, level=300)[0].clip(max=1 if likelihood == "bernoulli" else None)
    one, two, three = (quick(20, likelihood=likelihood, n_threads=n).fit(X) for n in (1, 2, 3))
    assert_same_bits(one, two)
    assert_same_bits(one, three)
    assert not np.array_equal(
        one.rate(), quick(20, likelihood=likelihood, random_state=1).fit(X).rate()
    )


def test_a_sweep_releases_the_gil():
    data = prepare(planted(300, 3000, level=3000)[0], binary=False)
    sampler = make_sampler(data, given_prior(quick(100)), seed=0)
    done, seen = threading.Event(), []

    def work():
        while not done.is_set() and sampler.sweeps < 2000:
            sampler.sweep()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # Now this thread runs again only if the other lets go.
    try:
        (thread := threading.Thread(target=work)).start()
        seen.append(sampler.sweeps)
        done.set()
        thread.join()
    finally:
        sys.setswitchinterval(interval)
    assert seen[0] < 2000


def test_progress_is_shown_when_asked(counts, capsys):
    quick().fit(counts)
    assert capsys.readouterr().err == ""
    quick(progress=True).fit(counts)
    assert "220/220" in capsys.readouterr().err


def test_a_callback_watches_and_stops(counts):
    seen = []
    model = quick().fit(
        counts, callback=lambda progress: seen.append(progress) or progress.sweep == 205
    )
    assert [progress.sweep for progress in seen] == list(range(1, 206))
    assert (seen[-1].n_draws, seen[-1].log_likelihood) == (2, model.draws_["log_likelihood"][0, -1])
    assert_same_bits(model.resume(), quick().fit(counts))


def test_a_callback_can_save_and_look(counts, tmp_path):
    model, stored = quick(), []

    def look(progress):
        if progress.sweep in {205, 210}:
            model.save(tmp_path / "m")
            stored.append(model.n_stored_draws_)

    model.fit(counts, callback=look)
    assert stored == [2, 5]
    assert gpdpfa.load(tmp_path / "m").n_stored_draws_ == 5
    assert_same_bits(gpdpfa.load(tmp_path / "m").resume(), model)


def test_ctrl_c_in_burn_in_leaves_a_model_to_save_and_resume(counts, tmp_path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs start without it.

    def press(progress):
        if progress.sweep == 50:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        quick(n_chains=2).fit(counts, callback=press)
    with pytest.raises(NotFittedError, match="resume"):
        caught.value.model.rate()
    caught.value.model.save(tmp_path / "m")
    assert_same_bits(gpdpfa.load(tmp_path / "m").resume(), quick(n_chains=2).fit(counts))


def test_ctrl_c_between_a_sweep_and_its_draw_loses_nothing(counts, monkeypatch):
    keep, calls = driver.Runner._keep, []

    def interrupted(self):
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt
        keep(self)

    model = quick(n_chains=2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.Runner, "_keep", interrupted)
        model.fit(counts)
    assert_same_bits(model.resume(), quick(n_chains=2).fit(counts))


@pytest.mark.slow
def test_a_checkpoint_survives_kill_9(counts, tmp_path):
    path = tmp_path / "m"
    code = (
        "from tests.helpers import *; "
        f"quick(n_samples=10**6).fit(planted()[0], checkpoint={str(path)!r}, checkpoint_every=0)"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) as process:
        while process.poll() is None and not (path.exists() and gpdpfa.load(path)._fit.n_draws):
            time.sleep(0.05)
        process.kill()
    model = gpdpfa.load(path).resume(3)
    assert_same_bits(model, quick(n_samples=model.n_stored_draws_).fit(counts))


def test_an_unwritable_checkpoint_is_refused_before_the_run(counts, tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        quick(n_burnin=10**9).fit(counts, checkpoint=tmp_path / "absent" / "m")


@pytest.mark.slow
def test_a_forked_child_fits_after_a_threaded_parent():
    code = """
        import os, signal
        from tests.helpers import *
        X = planted(100, 700, level=300)[0]
        parent = quick(n_threads=2).fit(X)
        if os.fork() == 0:
            signal.alarm(120)
            assert_same_bits(quick(n_threads=2).fit(X), parent)
            os._exit(0)
        print(os.wait()[1])
    """
    assert run_python(code).stdout.strip() == "0"


@pytest.mark.slow
@pytest.mark.parametrize("in_parent", ["import gpdpfa.io", "pass"])
def test_a_forked_child_fits_after_its_parent_has_used_openmp_elsewhere(in_parent):
    code = f"""
        import ctypes, os, signal
        {in_parent}
        nothing = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: None)
        ctypes.CDLL("libgomp.so.1").GOMP_parallel(nothing, None, 2, 0)
        if os.fork() == 0:
            signal.alarm(120)
            from tests.helpers import planted, quick
            quick(n_threads=2).fit(planted(100, 700, level=300)[0])
            os._exit(0)
        print(os.wait()[1])
    """
    assert run_python(code).stdout.strip() == "0"


def test_a_fit_leaves_the_filters_of_warnings_alone(monkeypatch):
    """They belong to the process, so threads that each set and restore them can lose them."""
    enter, callers = warnings.catch_warnings.__enter__, set()

    def spy(self):
        callers.add(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
    X = weekly(63)[0]
    for labels in (X.index.date, X.index.astype(str)):
        quick(seasons="auto").fit(X.set_axis(labels)).forecast(14).aggregate(every="week")
    assert "gpdpfa" not in callers


def test_chains_on_joblib_workers_have_the_same_bits(counts):
    settings = {"n_chains": 3, "max_draw_memory": 40_000}
    assert_same_bits(quick(n_jobs=2, **settings).fit(counts), quick(**settings).fit(counts))


@pytest.mark.filterwarnings("default")
@pytest.mark.slow
def test_chains_and_folds_run_on_a_dask_cluster_without_oversubscription(counts):
    def record_threads():
        from gpdpfa._sampling import driver

        start, driver.asked = driver.Runner.__init__, []
        driver.Runner.__init__ = lambda *given: driver.asked.append(given[-1]) or start(*given)

    def recorded():
        from gpdpfa._sampling import driver

        return driver.asked

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        client.run(record_threads)
        with joblib.parallel_config(backend="dask"):
            model = quick(n_chains=2, n_threads=2).fit(counts)
            folds = evaluation.backtest(quick(n_threads=2), counts, origins=2)
            of_rows = quick(n_chains=2, n_threads=2).fit(themed()[0])
        threads = [n for asked in client.run(recorded).values() for n in asked]
    assert len(threads) >= 4
    assert set(threads) == {1}
    assert_same_bits(model, quick(n_chains=2).fit(counts))
    assert_same_bits(of_rows, quick(n_chains=2).fit(themed()[0]))
    assert folds.equals(evaluation.backtest(quick(), counts, origins=2))
