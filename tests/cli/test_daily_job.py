"""--auto, covariates and update."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpdpfa
from gpdpfa._cli import main
from tests.helpers import used, visible_text, weekly

SHORT = "--out out --factors 8 --burnin 150 --samples 10 --thin 2 --seed 1 --quiet"
LOG = "--time date --feature shop --count n"
TABLE = weekly()[0].add_prefix("s")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_log(name, table):
    log = table.melt(var_name="shop", value_name="n", ignore_index=False).query("n > 0")
    log.assign(sale=np.where(log.index.day < 4, "yes", "no")).to_csv(
        name, index_label="date", date_format="%d/%m/%Y"
    )


def command(line, capsys, status=0):
    assert main(line.split()) == status
    printed = capsys.readouterr()
    return printed.out + printed.err


@pytest.mark.slow
def test_a_fit_says_what_it_chose_and_flags_win(capsys):
    write_log("a.csv", TABLE)
    assert "Chose" not in command(f"fit a.csv {LOG} {SHORT} --paper --no-report", capsys)
    assert gpdpfa.load("out/model.gpdpfa").seasons is None
    printed = command(
        f"fit a.csv {LOG} {SHORT} --force --dynamics shared --covariate sale --holidays US",
        capsys,
    )
    assert "Chose --seasons 7: the counts repeat every 7 days" in printed
    assert "--dynamics" not in printed
    assert printed.count("day first") == visible_text("out/report.html").count("day first") == 1
    settings = used(gpdpfa.load("out/model.gpdpfa"))
    assert (settings["seasons"], settings["dynamics"], settings["n_chains"]) == ((7,), "shared", 1)
    assert set(pd.read_csv("out/effects.csv")["name"]) == {
        "season 7",
        "sale",
        "holiday",
        "which holiday",
    }
    assert "--covariate 'sale=no'" in command("forecast out", capsys, 2)
    assert "2024-05-21" in command("forecast out --horizon 2 --covariate sale=no,yes", capsys)


def test_update_adds_a_file_once(capsys):
    write_log("a.csv", TABLE[:123])
    command(f"fit a.csv {LOG} {SHORT} --seasons 7 --covariate sale --no-report", capsys)
    day = TABLE[123:124].assign(s3=900, new=2)  # 03/05/2024, which alone is ambiguous
    write_log("b.csv", day)
    printed = command("update out b.csv", capsys)
    assert "2024-05-03  s3: 900" in printed.split("chance gives")[1].splitlines()[1]
    saved = Path("out/model.gpdpfa").read_bytes()
    write_log("again.csv", TABLE[120:124])
    for name in ("b.csv", "a.csv", "again.csv"):
        assert "Nothing was changed" in command(f"update out {name}", capsys)
    Path("bad.csv").write_text("date,shop,n,sale\n04/05/2024,s1,many,no\n")
    assert "line 2" in command("update out bad.csv", capsys, 2)
    assert Path("out/model.gpdpfa").read_bytes() == saved
    write_log("c.csv", TABLE.iloc[[122, 123, 126]])
    assert "2 days between" in command("update out c.csv", capsys)
    data = gpdpfa.load("out/model.gpdpfa")._fit.data
    assert data.step_labels.equals(TABLE.index[:127])
    assert data.observed[-4:].tolist() == [True, False, False, True]
    assert data.counts.sum() == sum(part.sum().sum() for part in (TABLE[:123], day, TABLE[126:127]))


@pytest.mark.parametrize("flags", [LOG, "", "--cumulative"])
def test_update_completes_a_partial_week(flags, capsys):
    for name, rows in (("a.csv", slice(72)), ("b.csv", slice(71, 73)), ("c.csv", slice(72, 79))):
        if flags == LOG:
            write_log(name, TABLE[rows])
        else:
            (TABLE.cumsum() if flags else TABLE)[rows].to_csv(name)
    command(f"fit a.csv {flags} {SHORT} --every week --no-report", capsys)
    command("update out b.csv", capsys)
    assert gpdpfa.load("out/model.gpdpfa")._fit.data.coverage[-1] == pytest.approx(3 / 7)
    command("update out c.csv", capsys)
    data = gpdpfa.load("out/model.gpdpfa")._fit.data
    assert data.coverage[-2:] == pytest.approx([1, 2 / 7])
    np.testing.assert_array_equal(
        data.counts.sum(axis=1)[1:], TABLE[7:79].resample("W").sum().sum(axis=1)
    )


def test_update_appends_lines_that_have_no_times(capsys):
    Path("a.csv").write_text("n\n" + "4\n7\n" * 9)
    Path("b.csv").write_text("n\n5\n6\n")
    command(f"fit a.csv {SHORT} --no-report", capsys)
    command("update out b.csv", capsys)
    assert gpdpfa.load("out/model.gpdpfa").steps_.tolist() == list(range(20))
