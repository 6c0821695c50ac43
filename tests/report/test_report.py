"""The report in a real browser. Without Chromium those tests are skipped, unless CI asks for it."""

import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from gpdpfa import GPAR, Model
from gpdpfa._cli import main
from gpdpfa._report import payload
from tests.helpers import (
    WEEK,
    Z_LIMIT,
    drawn,
    fit_quietly,
    planted,
    quick,
    shop,
    suggested,
    visible_text,
    weekly,
)

HOSTILE = [
    "</script><script>window.hit=1</script>",
    '<img src=x onerror="window.hit=1">',
    '<a href="http://127.0.0.1:9/">x</a>',
    "<b>%{x} &amp; {{7*7}}",
]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium")
    if path is None and not os.environ.get("GPDPFA_NEEDS_BROWSER"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser):
    problems = []

    def open_page(path, **options):
        page = browser.new_page(**options)
        page.on(
            "console", lambda message: message.type == "error" and problems.append(message.text)
        )
        page.on("pageerror", problems.append)
        page.on(
            "request", lambda request: request.url != path.as_uri() and problems.append(request.url)
        )
        page.goto(path.as_uri())
        return page

    yield open_page
    for context in browser.contexts:
        context.close()
    assert problems == []


@pytest.fixture(scope="module")
def model():
    X = weekly()[0]
    X = X[X.sum().sort_values(ascending=False).index].set_axis(
        [*HOSTILE, *(f"Zürich {i}" for i in range(21))], axis=1
    )
    covariates = {HOSTILE[1]: np.resize(HOSTILE[:3], len(X))}
    return quick(8, seasons=7, n_chains=2, dynamics="pooled").fit(X, covariates=covariates)


@pytest.fixture(scope="module")
def report(model, tmp_path_factory):
    model.report(path := tmp_path_factory.mktemp("report") / "r.html", title=HOSTILE[0])
    return path


def plotted(page, chart, name):
    return page.evaluate(
        "([id, name]) => document.getElementById(id).data.find(t => t.name.startsWith(name)).y",
        [chart, name],
    )


@pytest.mark.slow
def test_a_factor_is_chosen_by_keyboard(visit, report, model):
    page = visit(report)
    button = page.locator(".factor").nth(1)
    button.press("Enter")
    number = int(button.locator("b").inner_text())
    assert page.locator("article:visible h3").inner_text().startswith(f"Factor {number}:")
    np.testing.assert_allclose(
        plotted(page, "strength", "strength"), model.consensus().strengths[:, number], rtol=0.01
    )
    assert page.locator("#shapes .js-plotly-plot").count() == 1


@pytest.mark.slow
def test_a_search_shows_a_features_data(visit, report, model):
    page = visit(report)
    page.fill("#query", "zurich 12")
    assert page.inner_text("#feature-name") == "Zürich 12"
    assert (
        plotted(page, "feature", "data")
        == model._fit.data.counts[:, [16]].toarray().ravel().tolist()
    )
    assert len(plotted(page, "feature", "forecast")) == 5
    page.fill("#query", "nowhere")
    assert "None of the 25" in page.inner_text("#matches")


@pytest.mark.slow
def test_it_opens_on_the_largest_stable_factor_and_gives_each_band_a_colour(visit, tmp_path):
    X = planted(200, 400, n_factors=16, level=600)[0]
    model = fit_quietly(quick(24, n_burnin=400, n_chains=2), X)
    model.report(tmp_path / "r.html")
    page, found = visit(tmp_path / "r.html"), model.consensus()
    assert len(found.shares) > 12
    largest = np.argmax(found.shares * found.stable)
    assert page.locator("article:visible h3").inner_text().startswith(f"Factor {largest}:")
    colours = page.evaluate("document.getElementById('overview').data.map(t => t.fillcolor)")
    assert len(set(colours)) == len(colours) == 13  # With the grey of the rest


@pytest.mark.slow
def test_a_features_line_owes_nothing_to_the_count_that_it_is_drawn_against(visit, tmp_path):
    counts = drawn(shop(140))
    suggested(counts).report(tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    page.fill("#query", "item4")
    line = np.array(plotted(page, "feature", "expected"))
    dispersion = ((counts["item4"] - line) ** 2 / line).mean()
    assert abs(dispersion - 1) < Z_LIMIT * np.sqrt(2 / 140)


@pytest.mark.slow
def test_hostile_labels_stay_text(visit, report):
    page = visit(report)
    assert page.inner_text("h1") == HOSTILE[0]
    for label in HOSTILE:
        page.fill("#query", label)
        assert page.inner_text("#feature-name") == label
    page.evaluate("Plotly.Fx.hover('overview', [{curveNumber: 0, pointNumber: 70}])")
    tooltip = page.text_content("#overview .hoverlayer")
    assert any(label[:12] in tooltip for label in HOSTILE)
    assert page.evaluate("window.hit") is None
    assert page.locator("img, svg a, script").count() == 3


@pytest.mark.slow
def test_it_fits_a_phone_and_every_axis_has_a_title(visit, report):
    page = visit(report, viewport={"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    charts = page.locator(".js-plotly-plot").count()
    assert charts == page.locator(".xtitle").count() == page.locator(".ytitle").count() == 7


def test_it_reads_with_scripts_off(visit, report, model):
    page = visit(report, java_script_enabled=False)
    assert page.locator("article:visible").count() == len(model.consensus().shares)
    assert re.search(r"140 steps x 25 features.*Sun .0\.3", page.inner_text("main"), re.DOTALL)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("series", "Rate and forecast"),
        ("binary", "Chance in"),
        ("transitions", "What leads to what"),
        ("tensor", "Leaders of 1"),
    ],
)
@pytest.mark.slow
def test_each_kind_of_model(visit, kind, words, tmp_path):
    X = weekly(42)[0].set_axis(pd.MultiIndex.from_product([list("abcde")] * 2), axis=1)
    if kind == "series":
        model = GPAR(seasons=7, n_burnin=50, n_samples=20, random_state=0).fit(X.sum(axis=1))
    elif kind == "binary":
        model = fit_quietly(
            quick(likelihood="bernoulli"), (X > 5).set_axis([f"{HOSTILE[1]}{i}" for i in range(42)])
        )
    else:
        model = fit_quietly(quick(**{kind: True}), X)
    model.report(tmp_path / "r.html")
    assert words in visit(tmp_path / "r.html").text_content("main")


def test_a_large_model_says_what_it_left_out(model, tmp_path, monkeypatch):
    monkeypatch.setattr(payload, "MOST_POINTS", 50)
    monkeypatch.setattr(payload, "MOST_FEATURES", 10)
    model.report(tmp_path / "r.html")
    assert re.search("mean of 3 steps.*10 of the 25 features", visible_text(tmp_path / "r.html"))


def test_a_notebook_shows_a_summary(model):
    shown = model._repr_mimebundle_()["text/html"]
    assert "140 steps x 25 features" in shown
    assert "<script" not in shown
    assert "Model" in Model()._repr_html_()


@pytest.mark.slow
def test_the_pages_figures_are_true_and_the_same_everywhere(visit, tmp_path, capsys):
    rates = shop(143)
    rates.iloc[70:74, 2] *= 4
    drawn(rates[:140]).to_csv(tmp_path / "x.csv")
    short = "--auto --factors 6 --burnin 300 --samples 12 --horizon 3 --seed 0 --quiet"
    assert main(["fit", str(tmp_path / "x.csv"), "--out", str(tmp_path), *short.split()]) == 0
    printed, page = capsys.readouterr().out, visit(tmp_path / "report.html")

    def table(name):
        return pd.read_csv(tmp_path / f"{name}.csv")

    def figures(selector):
        text = re.sub(
            r"\d{4}-\d\d-\d\d|item\d|,", "", " ".join(page.locator(selector).all_inner_texts())
        )
        return np.array(re.findall(r"\d[\d.]*(?:e-\d+)?", text), float)

    for selector, name, truth, rounding in (
        ("#levels .telling span", "overall_effects", WEEK / WEEK.mean(), 0.005),
        ("#totals tbody", "forecast_totals", rates[140:].sum(axis=1), 0.5),
    ):
        shown = figures(selector).reshape(-1, 3)
        np.testing.assert_allclose(shown, table(name)[["mean", "lower", "upper"]], atol=rounding)
        errors = (shown[:, 2] - shown[:, 1]) / (2 * 1.645)
        assert (abs(shown[:, 0] - truth) < Z_LIMIT * errors + rounding).all()
    episode = table("episodes").iloc[0]
    assert (episode["first"], episode["last"], episode["feature"]) == (
        "2024-03-11",
        "2024-03-14",
        "item2",
    )
    np.testing.assert_allclose(
        figures("#episodes tbody")[:2], [episode["observed"], episode["expected"]], rtol=0.01
    )
    errors = table("backtest")[["cell_error", "total_error"]].to_numpy()
    np.testing.assert_allclose(figures("#backtest tbody"), errors.ravel(), rtol=0.01)
    assert (errors[0] < errors[1]).all()
    listed = table("consensus")
    assert set(table("factors")["consensus"]) <= set(listed["factor"])
    assert set(re.findall(r"(\d+) factors?\b", printed + page.inner_text("header"))) == {
        str(len(listed))
    }
    for row in listed.itertuples():
        assert re.search(rf"\b{row.factor} +{row.share:.1%}.*{re.escape(row.name)}", printed)
        assert f"Factor {row.factor}: {row.name}" in page.text_content("#chosen")
