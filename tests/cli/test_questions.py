"""Rankings, sums, networks, numbers and texts on the command line."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

import gpdpfa
from gpdpfa._cli import main
from tests.estimators.test_networks import meetings
from tests.estimators.test_numeric import PRICE, sales
from tests.helpers import is_near

SHORT = "--factors 8 --burnin 150 --samples 10 --thin 2 --seed 1 --quiet --out out"
LINKS = "--time day --feature one --feature other --undirected --tensor --innovation 0.05"


@pytest.fixture
def ask(tmp_path, monkeypatch, capsys):
    """Runs a command, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def ask(line, status=0):
        assert main(line.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return ask


def assert_same(text, table):
    found = pd.read_csv(StringIO(text))
    assert list(found.columns) == list(table.columns)
    pd.testing.assert_frame_equal(found.select_dtypes("number"), table.select_dtypes("number"))


def test_a_network_is_fitted_asked_and_updated(ask):
    log = meetings(37)
    log[log["day"] <= "2024-02-04"].to_csv("log.csv", index=False)
    log[log["day"] > "2024-02-04"].to_csv("later.csv", index=False)
    ask(f"fit log.csv {LINKS} {SHORT}")
    model = gpdpfa.load("out/model.gpdpfa")
    assert model.tensor == "undirected"
    assert_same(ask("recommend out"), model.recommend())
    assert_same(
        ask("recommend out --step 2024-01-03 --step -1 --top 4"), model.recommend([2, -1], 4)
    )
    assert_same(ask("recommend out --next"), model.forecast().top())
    assert_same(
        ask("recommend out --new --by one --top 2"), model.forecast().top(2, by="one", new=True)
    )
    ahead = model.forecast(14)
    assert_same(ask("forecast out --horizon 14 --by one --every week"), ahead.aggregate("one", "W"))
    assert_same(
        ask("forecast out --horizon 14 --every 7 --level 0.5"), ahead.aggregate(None, 7, 0.5)
    )
    assert len(ask("forecast out --by one --top 3").splitlines()) == 4
    assert "no label 2023-01-01" in ask("recommend out --step 2023-01-01", 2)
    assert "cannot be combined" in ask("recommend out --step -1 --next", 2)
    assert "['one', 'other']" in ask("forecast out --by club", 2)
    ask("update out later.csv")
    assert gpdpfa.load("out/model.gpdpfa")._fit.data.counts.sum() == len(log)


def test_a_step_that_is_a_number_is_a_label(ask):
    table = pd.DataFrame(np.eye(6, 3, dtype=int), pd.RangeIndex(3, 9, name="round"), list("abc"))
    table.to_csv("t.csv")
    ask(f"fit t.csv {SHORT} --no-report")
    assert set(pd.read_csv(StringIO(ask("recommend out --step 4")))["step"]) == {4}
    assert "no label '1'" in ask("recommend out --step 1", 2)


def test_a_price_is_fitted_asked_and_updated(ask):
    table = sales(500).add_prefix("item").join(PRICE).rename_axis("day")
    table[:190].to_csv("t.csv")
    table[190:].to_csv("later.csv")
    ask(f"fit t.csv --numeric price --dynamics pooled {SHORT}")
    assert is_near(pd.read_csv("out/overall_effects.csv")["mean"], np.exp(-0.2), 0.01)
    ask("update out later.csv --alert")
    found = pd.read_csv(
        StringIO(ask("forecast out --horizon 2 --every 1 --covariate price=10,7.5"))
    )
    assert is_near(found["mean"], 2000 * np.exp([0, 0.5]), 0.03)
    assert "needs the covariate 'price'" in ask("recommend out --next", 2)


def test_texts_are_judged_given_their_length(ask):
    rng = np.random.default_rng(0)
    words = [f"word{letter}" for letter in "abcdefghijkl"]
    rates = np.full((61, 12), 30.0)
    rates[[20, 60]] *= 8
    rates[40, 3] *= 3
    texts = [" ".join(np.repeat(words, row)) for row in rng.poisson(rates)]
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=61), "text": texts})
    table[:60].to_csv("t.csv", index=False)
    table[60:].to_csv("later.csv", index=False)
    ask(f"fit t.csv --text text {SHORT}")
    first = pd.read_csv("out/surprises.csv").iloc[0]
    assert (first["step"], first["feature"]) == ("2024-02-10", "wordd")
    said = ask("update out later.csv")
    assert "the total" in said and said.count("word") < 4
