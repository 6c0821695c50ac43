import csv
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpdpfa
from gpdpfa._cli import main
from tests.helpers import assert_same_bits, planted, used, visible_text, weekly

SHORT = "--factors 12 --burnin 200 --samples 10 --thin 2 --seed 1 --quiet"
HOSTILE = ["<script>alert(1)</script>", "=1+1", "@x", '"><b id=x>', "-2+3"]


def gpdpfa_(line):
    return main(line.split())


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = planted(30, 5, 2, level=200)[0] + 5
    pd.DataFrame(X, pd.date_range("2024-01-01", periods=30), HOSTILE).to_csv("t.csv")


def test_fit_says_what_it_read_and_keeps_labels_as_text(tmp_path, capsys):
    assert gpdpfa_(f"fit t.csv --out out {SHORT} --title <i>") == 0
    assert capsys.readouterr().out.startswith("Read 30 days x 5 features")
    assert gpdpfa.load("out/model.gpdpfa").features_.tolist() == HOSTILE
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "out/report.html").read_text())
    assert {*HOSTILE, "<i>"} <= set(texts)
    assert not any(tag in {"img", "i"} or found.get("id") == "x" for tag, found in tags)
    assert [tag for tag, _ in tags].count("script") == 3  # The data, Plotly and the page's own
    for path in tmp_path.glob("out/*.csv"):
        cells = [
            c
            for row in csv.reader(path.read_text().splitlines(), quoting=csv.QUOTE_NONNUMERIC)
            for c in row
        ]
        assert not any(isinstance(cell, str) and cell.startswith(tuple("=+-@")) for cell in cells)
    assert pd.read_csv("out/forecast.csv")["step"].iloc[0] == "2024-01-31"


def test_a_wide_matrix_gets_many_factors_with_their_own_etas(capsys):
    sparse.save_npz("wide.npz", sparse.random_array((250, 20_000), density=0.01, rng=0) > 0)
    line = "fit wide.npz --burnin 2 --samples 1 --thin 1 --no-report --quiet --out"
    assert gpdpfa_(f"{line} auto") == gpdpfa_(f"{line} own --factors 3 --learn-eta") == 0
    said = capsys.readouterr().out
    assert said.count("Chose --factors 200: ") == said.count("Chose --per-factor-eta: ") == 1
    assert gpdpfa_(f"{line} flag --factors 3 --eta 0.2 --per-factor-eta") == 0
    models = [gpdpfa.load(f"{name}/model.gpdpfa") for name in ("auto", "own", "flag")]
    settings = [(used(model)["n_factors"], used(model)["learn_eta"]) for model in models]
    assert settings == [(200, "per_factor"), (3, True), (3, "per_factor")]


@pytest.mark.parametrize(
    ("flag", "make"),
    [("", gpdpfa.Model), ("--auto", gpdpfa.Model), ("--paper", gpdpfa.Model.paper)],
)
def test_the_command_fits_what_python_does(flag, make, capsys):
    X = weekly(56)[0].iloc[:, :8]
    X.to_csv("week.csv")
    assert gpdpfa_(f"fit week.csv --out out --seed 1 --no-report --quiet {flag}") == 0
    assert ("Chose --seasons 7: " in capsys.readouterr().out) == (flag != "--paper")
    assert_same_bits(gpdpfa.load("out/model.gpdpfa"), make(random_state=1).fit(X))


def test_nothing_is_overwritten_unasked(tmp_path, capsys):
    gpdpfa_(f"fit t.csv --out out {SHORT}")
    before = (tmp_path / "out/model.gpdpfa").read_bytes()
    for line in (f"fit t.csv --out out {SHORT} --seed 2", "report out", "forecast out --out t.csv"):
        assert gpdpfa_(line) == 2
        assert "--force" in capsys.readouterr().err
    assert (tmp_path / "out/model.gpdpfa").read_bytes() == before
    assert (
        gpdpfa_(f"fit t.csv --out out {SHORT} --seed 2 --force")
        == gpdpfa_("report out --force")
        == 0
    )
    assert (tmp_path / "out/model.gpdpfa").read_bytes() != before


def test_an_interrupted_fit_resumes(monkeypatch, capsys):
    def press_ctrl_c(fit, controls, sweep, seconds):
        if sweep == 100:
            raise KeyboardInterrupt
        return False, False

    with monkeypatch.context() as patch:
        patch.setattr("gpdpfa._sampling.loop._consult", press_ctrl_c)
        assert gpdpfa_(f"fit t.csv --out out {SHORT}") == 130
    assert gpdpfa_(f"fit t.csv --out out {SHORT} --resume --factors 3") == 2
    assert "n_factors=12" in capsys.readouterr().err
    pd.read_csv("t.csv", index_col=0).add(1).to_csv("other.csv")
    for other in ("other.csv", "t.csv --every 2D"):
        assert gpdpfa_(f"fit {other} --out out {SHORT} --resume") == 2
        assert "not the data of the run" in capsys.readouterr().err
    pd.read_csv("t.csv", index_col=0).to_csv("t.csv", sep=";")
    assert gpdpfa_(f"fit t.csv --out out {SHORT} --resume") == 0
    assert gpdpfa_("fit --out out --resume --samples 15") == 0
    gpdpfa_(f"fit t.csv --out whole {SHORT} --samples 15")
    assert_same_bits(gpdpfa.load("out/model.gpdpfa"), gpdpfa.load("whole/model.gpdpfa"))


def test_forecast_prints_csv(capsys):
    gpdpfa_(f"fit t.csv --out out {SHORT} --no-report")
    capsys.readouterr()
    assert gpdpfa_("forecast out/model.gpdpfa --horizon 3 --top 2") == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [row["step"] for row in rows[::2]] == ["2024-01-31", "2024-02-01", "2024-02-02"]


@pytest.mark.parametrize(
    "matrix", [planted()[0], np.zeros((4, 3)), np.ones((1, 2)), np.c_[np.arange(9)]]
)
@pytest.mark.parametrize("flag", ["", "--binary"])
@pytest.mark.slow
def test_any_matrix_gets_a_report(matrix, flag, tmp_path):
    sparse.save_npz("x.npz", sparse.csr_array(matrix))
    assert gpdpfa_(f"fit x.npz {flag} --out out {SHORT}") == 0
    assert not re.search(r"\b(nan|inf)\b", visible_text(tmp_path / "out/report.html").lower())
    assert isinstance(gpdpfa.load("out/model.gpdpfa"), gpdpfa.GPAR) == (matrix.shape[1] == 1)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        ("fit absent.csv --out out", "absent.csv: No such file"),
        ("fit t.csv --out out --time when", "no column 'when'"),
        ("fit t.csv --out out --feature a", "--time"),
        ("fit t.csv --out out --factors 0", "--factors"),
        ("fit t.csv --out out --eta -1", "eta"),
        ("fit t.csv --out out --every fortnight", "--every"),
        ("fit x.npz --out out --every day", "needs the times of the matrix"),
        ("fit x.npz --out out --count n", "--count does not apply"),
        ("fit t.csv --out t.csv", "must be a folder"),
        ("fit --out out --resume", "no run to resume"),
        ("fit t.csv --out out --seasons 99", "longer than the 30 steps"),
        ("fit t.csv --out out --holidays Atlantis", "--holidays"),
        ("fit t.csv --out out --tensor", "--feature twice"),
        ("report t.csv", "not a gpdpfa model"),
    ],
)
def test_a_mistake_gets_one_line(line, words, capsys, tmp_path):
    assert gpdpfa_(line) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert not (tmp_path / "out").exists()
