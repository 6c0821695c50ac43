"""Many rows in a step, from the command line."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpdpfa
from gpdpfa._cli import main
from tests.helpers import themed, visible_text

X = themed(300, 15)[0]
SHORT = "--factors 6 --burnin 100 --samples 8 --thin 1 --chains 2 --seed 1 --quiet"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gpdpfa_(words):
    return main(words.split())


def write_log(name, first, last):
    rows, columns = np.nonzero(X.to_numpy()[first:last])
    rows += first
    log = {"day": X.index[rows], "basket": rows + 1000, "item": X.columns[columns]}
    pd.DataFrame(log).to_csv(name, index=False)


def write_matrix(name, rows):
    sparse.save_npz(f"{name}.npz", sparse.csr_array(rows))
    np.savetxt(f"{name}.times", rows.index.astype(str), "%s")
    np.savetxt(f"{name}.labels", rows.columns, "%s")
    return f"{name}.npz --times {name}.times --labels {name}.labels"


def test_a_log_of_baskets_is_fitted_asked_and_updated(capsys):
    write_log("first.csv", 0, 240)
    assert gpdpfa_(f"fit first.csv --time day --feature item --row basket --out out {SHORT}") == 0
    assert "240 rows" in capsys.readouterr().out
    model = gpdpfa.load("out/model.gpdpfa")
    best = pd.read_csv("out/top_rows.csv")
    assert best["row"].astype(str).tolist() == model.top_rows()["row"].tolist()
    assert set(best["text"][0].split(", ")) <= set(X.columns[X.iloc[best["row"][0] - 1000] > 0])
    assert best["text"][0] in visible_text("out/report.html")
    np.testing.assert_allclose(pd.read_csv("out/factors.csv")["share"], model.shares_)

    assert gpdpfa_("recommend out --top 2") == 0
    assert len(pd.read_csv(io.StringIO(capsys.readouterr().out))) == 480
    assert gpdpfa_("recommend out --row 1007 --top 2") == 0
    one = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert one["feature"].tolist() == model.recommend(rows=["1007"], n=2)["feature"].tolist()
    assert gpdpfa_("recommend out --row 7") == 2
    assert "there is no row '7'" in capsys.readouterr().err

    write_log("next.csv", 220, 300)
    for flag in ("--refresh", "--replace"):
        assert gpdpfa_(f"update out next.csv {flag}") == 0
        sizes = gpdpfa.load("out/model.gpdpfa").row_strengths().sum(axis=1)
        np.testing.assert_allclose(sizes, (X > 0).sum(axis=1), 1e-5)


def test_a_matrix_with_times_and_labels_is_fitted_resumed_and_updated(capsys):
    first, later = write_matrix("a", X[:240]), write_matrix("b", X.iloc[240:, ::-1])
    assert gpdpfa_(f"fit {first} --every day --out out {SHORT}") == 0
    assert gpdpfa_(f"fit {first} --every day --out out --resume --samples 9 --no-report") == 0
    assert gpdpfa_("update out b.npz") == 2
    assert "pass --times" in capsys.readouterr().err
    assert gpdpfa_(f"update out {later}") == 0
    model = gpdpfa.load("out/model.gpdpfa")
    assert model.features_.equals(X.columns)
    np.testing.assert_allclose(model.rate().sum(axis=0), X.sum(), 0.05, 3)
    assert (
        gpdpfa_(f"fit {first} --sums --out sums --likelihood negative_binomial --no-report {SHORT}")
        == 0
    )


def test_the_report_and_its_table_quote_paragraphs_as_text(tmp_path):
    (tmp_path / "texts").mkdir()
    kinds = ["=tariff duties <script>alert(1)</script> imports", "navy ships harbor fleet"]
    for year in range(2000, 2006):
        (tmp_path / f"texts/{year}.txt").write_text("\n\n".join(kinds * 10))
    assert gpdpfa_(f"fit texts --paragraphs --out out {SHORT}") == 0
    shown = visible_text("out/report.html")
    assert "=tariff duties &lt;script&gt;alert(1)&lt;/script&gt; imports" in shown
    assert kinds[1] in shown
    assert set(pd.read_csv("out/top_rows.csv")["text"]) == {f"'{kinds[0]}", kinds[1]}
