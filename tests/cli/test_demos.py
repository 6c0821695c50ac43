import pandas as pd
import pytest

import gpdpfa
from gpdpfa._cli.demos import state_of_the_union
from gpdpfa._sampling import core
from tests.helpers import is_near, program, run, visible_text


@pytest.mark.parametrize("seed", [[], ["--seed", "2"]])
@pytest.mark.slow
def test_the_speeches_have_the_same_themes_with_any_seed(seed, tmp_path):
    # A seed fixes the draws on one instruction set only, and most machines have this one.
    isa = "avx2" if core.instruction_set == "avx512" else core.instruction_set
    printed = run([program("gpdpfa"), "demo", *seed, "--out", tmp_path], GPDPFA_ISA=isa).stdout
    assert "225 years x 2,074 features" in printed
    factors, top = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("factors", "top_features"))
    eras = {
        "terrorists": (2001, 2014),
        "communist": (1946, 1991),
        "silver": (1830, 1900),
        "tribes": (1790, 1890),
    }
    for word, (first, last) in eras.items():
        factor = top.loc[top["feature"] == word].nlargest(1, "loading")["factor"].item()
        assert first <= factors["peak"][factor] <= last
    for theme in (
        {"gold", "silver"},
        {"indian", "tribes"},
        {"health", "insurance"},
        {"navy", "ships"},
    ):
        assert any(theme <= set(words.split(", ")) for words in factors["features"]), theme
    assert factors["share"][factors["stable"]].sum() > 0.25
    assert "American Presidency Project" in visible_text(tmp_path / "report.html")


def test_the_speeches_have_no_season():
    assert gpdpfa.suggest(state_of_the_union())["seasons"] is None


@pytest.mark.slow
def test_the_flights_have_a_week_holidays_and_a_storm(tmp_path):
    printed = run([program("gpdpfa"), "demo", "flights", "--out", tmp_path]).stdout
    assert "365 days x 438 features" in printed
    assert "Chose --seasons 7" in printed
    storm = ["2013-02-08", "2013-02-09"]
    episodes = pd.read_csv(tmp_path / "episodes.csv")
    assert episodes[["first", "last"]].iloc[0].tolist() == storm
    days = (pd.to_datetime(episodes["last"]) - pd.to_datetime(episodes["first"])).dt.days + 1
    assert (episodes["expected"] / days).max() < 1001  # The busiest day
    assert pd.read_csv(tmp_path / "surprises.csv")["step"][:10].isin(storm).any()
    # Two eves and two snowy days came before it, and Tuesdays average 930 departures.
    totals = pd.read_csv(tmp_path / "forecast_totals.csv", index_col="step")["mean"]
    assert is_near(totals["2014-01-07"], 930, 0.06)
    assert "Thanksgiving" in visible_text(tmp_path / "report.html")
