"""An update that nobody watches loses nothing, and says only what is so."""

import fcntl
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpdpfa
from gpdpfa._cli import main
from tests.helpers import drawn, program, run_python, shop

COUNTS = drawn(shop(130))
FIT = (
    "fit first.csv --time date --feature item --count n --seasons 7 --dynamics pooled --out out "
    "--factors 6 --burnin 150 --samples 10 --thin 2 --seed 1 --quiet --no-report --title Shop"
)


def as_log(table):
    return (
        table.melt(var_name="item", value_name="n", ignore_index=False).query("n > 0").reset_index()
    )


@pytest.fixture
def update(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    as_log(COUNTS[:70]).to_csv("first.csv", index=False)
    assert main(FIT.split()) == 0

    def run(table, *flags, status=0):
        as_log(table).to_csv("later.csv", index=False)
        capsys.readouterr()
        assert main(["update", "out", "later.csv", *flags]) == status
        return "".join(capsys.readouterr())

    return run


def folder():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


def held():
    data = gpdpfa.load("out/model.gpdpfa")._fit.data
    return pd.DataFrame(data.counts.toarray(), data.step_labels, data.feature_labels)


def assert_holds(table):
    assert held().to_numpy().tolist() == table.to_numpy().tolist()


def test_a_mistyped_year_is_refused_and_a_break_of_weeks_is_taken(update):
    before, typo = folder(), COUNTS[70:71].set_axis(pd.DatetimeIndex(["2025-03-11"], name="date"))
    assert "line 2 has 2025-03-11" in update(typo, status=2)
    assert folder() == before
    assert "40 days between" in update(COUNTS[110:111])
    update(typo, "--force")
    assert held().index[-1].year == 2025


def test_python_and_the_command_count_nothing_twice(update):
    model = gpdpfa.load("out/model.gpdpfa")
    with pytest.warns(UserWarning, match="2 rows already fitted"):
        model.partial_fit(COUNTS[68:72]).save("out/model.gpdpfa")
    assert "Already in the model: 3 days" in update(COUNTS[69:72])
    update(COUNTS[70:74])
    assert_holds(COUNTS[:74])


def test_late_rows_are_told_and_replace_takes_them(update):
    corrected = COUNTS[:72].copy()
    corrected.iloc[68, 1] += 9
    said = update(corrected[67:71])
    assert "late or corrected rows" in said
    assert "Already in the model: 2 days" in said
    assert_holds(COUNTS[:71])
    assert "first version: 1 day, 2024-03-09" in update(corrected[67:], "--replace")
    assert_holds(corrected)


def test_a_day_that_comes_out_of_turn_fills_its_gap(update):
    update(COUNTS[71:72])
    assert "Filling in" in update(COUNTS[70:71])
    assert_holds(COUNTS[:72])


def test_a_dry_run_and_a_file_without_rows_change_nothing(update):
    before = folder()
    assert "It would add 2 days" in update(COUNTS[70:72], "--dry-run", "--refresh")
    assert "has no rows" in update(COUNTS[:0])
    assert folder() == before


def test_refresh_writes_the_report_as_the_fit_would(update):
    update(COUNTS[70:72], "--refresh")
    assert "<h1>Shop</h1>" in Path("out/report.html").read_text()
    assert pd.read_csv("out/forecast_totals.csv")["step"][0] == "2024-03-13"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda day: day.assign(item1=200), "item1: 200"),
        (lambda day: day.assign(crash=900), "1 new label: crash"),
        (lambda day: day // 2, "the total"),
    ],
)
def test_an_alert_comes_after_the_update_is_saved(update, change, words):
    assert words in update(change(COUNTS[70:71]), "--alert", status=3)
    assert len(held()) == 71


def test_a_slow_outbreak_is_caught_across_updates_and_quiet_days_are_not(update):
    update(COUNTS[70:73], "--alert")
    raised = COUNTS[73:81].assign(item0=lambda table: (table["item0"] * 1.6).astype(int))
    update(raised[:-1])
    assert "began before this file" in update(raised[-1:], "--alert", status=3)


def test_a_second_update_waits_for_the_first(update):
    as_log(COUNTS[70:71]).to_csv("later.csv", index=False)
    draft = Path("out/.model.gpdpfa.0000dead.partial")
    draft.touch()
    lock = os.open("out", os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    with subprocess.Popen(
        [program("gpdpfa"), "update", "out", "later.csv"], stdout=subprocess.PIPE, text=True
    ) as second:
        try:
            assert "Waiting" in second.stdout.readline()
            assert len(held()) == 70
        finally:
            os.close(lock)
        second.communicate()
    assert_holds(COUNTS[:71])
    assert not draft.exists()


def test_help_imports_no_library():
    code = """
        import contextlib, sys
        from gpdpfa._cli import main
        with contextlib.suppress(SystemExit):
            main(["fit", "--help"])
        assert not {"numpy", "pandas", "importlib.metadata"} & set(sys.modules)
    """
    assert "--max-time" in run_python(code).stdout


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_the_parts_of_a_report(tmp_path):
    np.save(tmp_path / "x.npy", np.eye(6, dtype=int))
    code = f"""
        import os, signal, sys, threading
        from gpdpfa._cli import main
        from gpdpfa._predict.unusual import UnusualSteps

        def never_end(*_):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            threading.Event().wait(600)
            os._exit(1)

        UnusualSteps.surprises = never_end
        sys.argv[1:] = ["fit", "{tmp_path}/x.npy", "--out", "{tmp_path}/out", "--burnin", "5"]
        sys.exit(main())
    """
    assert run_python(code, check=False).returncode == 130
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["model.gpdpfa"]
