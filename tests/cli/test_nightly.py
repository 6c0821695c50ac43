"""An alert that can be lived with, and files that stay as their owners set them."""

import errno
import fcntl
import os
import resource
import stat
import subprocess
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpdpfa
from gpdpfa import io
from gpdpfa._cli import main
from gpdpfa._estimators import base
from gpdpfa._storage import files
from tests.helpers import program

DAYS = pd.date_range("2024-01-01", periods=80, name="date")
LEVELS = pd.Series([80, 50, 30, 20, 10, 5], list("abcdef"))
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(LEVELS, (80, 6)), DAYS, LEVELS.index)
COUNTS[60:] = LEVELS.to_numpy()  # So that nothing later is unusual by chance
RUN = "--out out --dynamics pooled --factors 4 --burnin 100 --samples 8 --thin 2 --seed 1 --quiet"
LOG = "--time date --feature item --count n"
MODEL = Path("out/model.gpdpfa")


def as_log(table):
    rows = table.melt(var_name="item", value_name="n", ignore_index=False)
    return rows.query("n > 0").reset_index().set_index("date")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(table, flags="--no-report"):
    table.to_csv("first.csv")
    assert main(f"fit first.csv {RUN} {flags}".split()) == 0


def update(table, flags=""):
    table.to_csv("later.csv")
    return main(f"update out later.csv {flags}".split())


def held():
    data = gpdpfa.load(MODEL)._fit.data
    counts = np.where(data.observed[:, None], data.marked_counts().toarray(), -1)
    return pd.DataFrame(counts, data.step_labels, data.feature_labels)


def alerts():
    return pd.read_csv("out/alerts.csv")


def test_an_ignored_feature_is_fitted_and_moves_no_total(capsys):
    fit(as_log(COUNTS[:60]), f"{LOG} --no-report")
    night = as_log(COUNTS[60:61].assign(a=900, crash=700))
    assert update(night, "--alert --dry-run --ignore a") == 3
    assert update(night, "--alert --dry-run --ignore crash") == 3
    assert update(night, "--alert --ignore a --ignore crash --ignore typo") == 0
    assert "'typo', which is not among" in capsys.readouterr().err
    assert held()["a"].iloc[-1] == 900
    assert update(as_log(COUNTS[61:62].assign(a=900)), "--alert --ignore a --ignore crash") == 0


def test_the_level_sets_what_is_beyond_chance():
    fit(COUNTS[:60])
    night = COUNTS[60:61].assign(f=14)
    levels = ["--alert", "--alert-level 0.2", "--alert-level 2"]
    assert [update(night, f"--dry-run {flag}") for flag in levels] == [0, 3, 2]
    assert not Path("out/alerts.csv").exists()


def test_alerts_csv_has_the_last_update_s_alerts():
    fit(COUNTS[:60].rename(columns={"e": "=e"}))
    counts = COUNTS.rename(columns={"e": "=e"})
    assert update(counts[60:61].assign(**{"=e": 45}), "--alert") == 3
    first = alerts().iloc[0]
    assert first["first"] == first["last"] == "2024-03-01"
    assert first[["feature", "observed", "kind"]].tolist() == ["'=e", 45, "cell"]
    assert update(counts[61:62], "--alert") == 0
    assert alerts().empty


def test_a_user_s_own_alerts_csv_is_kept():
    fit(COUNTS[:60])
    Path("out/alerts.csv").write_text("when,what\n")
    assert update(COUNTS[60:61].assign(e=60), "--alert") == 3
    fit(COUNTS[:60], "--force --no-report")
    assert Path("out/alerts.csv").read_text() == "when,what\n"


@pytest.mark.parametrize("rise", [[3, 1, 1, 1, 1, 1], [2] * 6])
def test_an_episode_alerts_once_and_another_beside_it_alerts_too(rise):
    fit(COUNTS[:60])
    raised = COUNTS * rise
    assert [update(raised[day : day + 1], "--alert-once") for day in range(60, 65)] == [
        3,
        0,
        0,
        0,
        0,
    ]
    assert len(alerts()) and not alerts()["is_new"].any()
    assert update(raised[65:66].assign(f=150), "--alert-once") == 3
    assert set(alerts().query("is_new and kind != 'total'")["feature"]) == {"f"}


@pytest.mark.parametrize("flags", ["--alert", "--alert --dry-run"])
@pytest.mark.parametrize(
    ("change", "status"),
    [(lambda day: day, 0), (lambda day: day.assign(d=90), 3), (lambda day: day // 2, 3)],
)
def test_steps_that_are_filled_in_or_replaced_are_judged(flags, change, status):
    fit(COUNTS[:66].drop(DAYS[62]))
    assert update(change(COUNTS[62:63]), flags) == status
    fit(COUNTS[:66], "--force --no-report")
    assert update(change(COUNTS[62:63] + 1), f"{flags} --replace") == status


@pytest.mark.parametrize("typed_at_first", [60, 80])
def test_a_sheet_with_its_future_dates_typed_in_alerts(typed_at_first):
    def sheet(n_filled, table=COUNTS):
        return table[:n_filled].astype("Int64").reindex(DAYS)

    fit(sheet(60)[:typed_at_first])
    assert update(sheet(60), "--alert") == 0
    assert update(sheet(61), "--alert") == 0
    flood = COUNTS.copy()
    flood.loc[DAYS[61], "c"] = 120
    assert update(sheet(62, flood), "--alert") == 3
    assert len(held()) == max(62, typed_at_first)
    assert held()[:62].to_numpy().tolist() == flood[:62].to_numpy().tolist()


def test_a_cell_that_is_typed_in_later_is_taken_and_judged():
    fit(COUNTS[:60])
    assert update(COUNTS[60:61].assign(c=np.nan), "--alert") == 0
    assert update(COUNTS[60:61].assign(c=120), "--alert") == 3
    assert held()["c"].iloc[-1] == 120


@pytest.mark.parametrize("n_fitted", [1, 2, 3])
def test_a_fit_on_a_few_days_gives_no_false_alarm(n_fitted):
    rng = np.random.default_rng(n_fitted)
    noisy = pd.DataFrame(rng.poisson(20 * COUNTS * rng.gamma(25, 0.04, COUNTS.shape)), DAYS)
    fit(noisy.add_prefix("item")[:n_fitted])
    assert update(noisy.add_prefix("item")[n_fitted : n_fitted + 1], "--alert") == 0


def test_quiet_days_between_files_are_zeros_if_the_fit_said_so():
    fit(as_log(COUNTS[:60]), f"{LOG} --gaps zero --no-report")
    assert update(as_log(COUNTS[63:64])) == 0
    assert held()[60:63].to_numpy().tolist() == [[0] * 6] * 3
    assert update(as_log(COUNTS[61:62])) == 0
    assert held()[60:].sum(axis=1).tolist() == [0, LEVELS.sum(), 0, LEVELS.sum()]
    later = io.read_events(as_log(COUNTS[66:67]), "date", "item", "n")
    assert gpdpfa.load(MODEL).partial_fit(later).steps_.equals(DAYS[:67])


def test_a_fit_waits_for_an_update():
    fit(COUNTS[:60])
    before, lock = MODEL.read_bytes(), os.open("out", os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    COUNTS.to_csv("first.csv")
    words = [program("gpdpfa"), *f"fit first.csv {RUN} --force --no-report".split()]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as refit:
        try:
            assert "Waiting" in refit.stdout.readline()
            assert MODEL.read_bytes() == before
        finally:
            os.close(lock)
        refit.communicate()
    assert len(held()) == 80


def test_a_refit_and_an_update_keep_modes_owners_and_links():
    def attributes():
        found = {path.name: path.stat() for path in Path("out").iterdir()}
        return {name: (one.st_mode, one.st_uid, one.st_gid) for name, one in found.items()}

    fit(COUNTS[:60], "")
    MODEL.rename("kept")
    MODEL.symlink_to(Path("kept").resolve())
    for path in Path("out").iterdir():
        path.chmod(0o640)
        if os.geteuid() == 0:
            os.chown(path, 1234, 5678)
    before = attributes()
    fit(COUNTS[:61], "--force")
    assert update(COUNTS[61:62], "--refresh") == 0
    assert before.items() <= attributes().items()
    assert (MODEL.is_symlink(), len(held())) == (True, 62)


def test_a_file_whose_owner_cannot_be_given_is_overwritten_in_place(monkeypatch):
    path = Path("theirs")
    path.write_text("the old and longer content")
    inode = path.stat().st_ino
    monkeypatch.setattr(files, "_copy_attributes", lambda old, new: False)
    with files.atomic_file(path) as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_ino, list(Path().iterdir())) == ("new", inode, [path])


def test_a_pipe_is_written_into_and_never_replaced(monkeypatch, capsys):
    fit(COUNTS[:60])
    pipe, received = Path("out/totals.csv"), []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    fit(COUNTS[:60], "--force")
    reader.join()
    assert received[0].count("\n") == 61
    monkeypatch.setattr(files, "READER_WAIT", 0)
    assert update(COUNTS[60:61], "--refresh") == 0
    assert "a pipe that nothing reads" in capsys.readouterr().err
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    MODEL.unlink()
    os.mkfifo(MODEL)
    assert main(f"fit first.csv {RUN} --force".split()) == update(COUNTS[61:62]) == 2


@pytest.mark.slow
def test_standard_input_is_read():
    for words, table in ((f"fit - {RUN}", COUNTS[:60]), ("update out /dev/stdin", COUNTS[60:62])):
        command = [program("gpdpfa"), *words.split()]
        subprocess.run(command, input=table.to_csv(), text=True, check=True, capture_output=True)
    assert len(held()) == 62


def test_an_interrupted_update_can_be_run_again_as_it_says(monkeypatch, capsys):
    def interrupt(fit, controls):
        raise KeyboardInterrupt

    fit(COUNTS[:60])
    with monkeypatch.context() as patch:
        patch.setattr(base, "run", interrupt)
        assert update(COUNTS[60:61]) == 130
    assert "run the same command again" in capsys.readouterr().err
    assert (update(COUNTS[60:61]), len(held())) == (0, 61)


@pytest.mark.parametrize(("factor", "status"), [(30, 3), (1, 2)])
def test_a_report_that_fails_costs_neither_the_update_nor_its_alert(
    factor, status, monkeypatch, capsys
):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device", "report.html")

    fit(COUNTS[:60], "")
    monkeypatch.setattr("gpdpfa._report.page.render", fail)
    assert update(factor * COUNTS[60:61], "--refresh --alert") == status
    assert "report.html" in capsys.readouterr().err
    assert len(held()) == 61
    assert len(alerts()) >= (status == 3)


@pytest.mark.slow
def test_a_full_disk_s_error_names_the_file():
    fit(COUNTS[:60])
    result = subprocess.run(
        [program("gpdpfa"), "report", "out", "--force"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000)),
    )
    assert "report.html: File too large" in result.stderr


def test_a_log_of_one_label_takes_a_second():
    fit(as_log(COUNTS[:60][["a"]]), f"{LOG} --no-report")
    assert update(as_log(COUNTS[60:61][["a", "b"]])) == 0
    assert held().equals(COUNTS[:61][["a", "b"]].assign(b=[0] * 60 + [50]))
    assert isinstance(gpdpfa.load(MODEL), gpdpfa.Model)


def test_a_two_does_not_become_a_one_unless_that_was_asked_for(capsys):
    fit((COUNTS[:60] > LEVELS).astype(int))
    assert update(COUNTS[60:61]) == 2
    assert "--likelihood poisson" in capsys.readouterr().err
    fit(COUNTS[:60] // LEVELS, "--binary --no-report --force")
    assert update(COUNTS[60:61]) == 0
    assert held().iloc[-1].tolist() == [1] * 6
