"""The report: one HTML file with no script and nothing to fetch."""

from html import escape
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import numpy as np

from gpdpfa._data.axis import following
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._posterior.diagnostics import LARGEST_R_HAT, PLAIN_NAMES, SMALLEST_ESS
from gpdpfa._report.charts import Chart, number, table, text
from gpdpfa._report.results import LEVEL, Results, leading_factors, step_shares

COLOURED = 12  # The leading factors get a colour each, and are not folded away.


def render(results: Results, title: str, credit: str = "") -> str:
    model = results.model
    sections = (
        [_overview(results, model), _factors(results, model)] if isinstance(model, Model) else []
    )
    sections += [_forecast(results), _convergence(results)]
    style = files("gpdpfa._report").joinpath("style.css").read_text("utf-8")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)}</title>
<style>{style}</style>
</head>
<body>
<main>
{_header(results, title)}
{"".join(sections)}
<footer>{escape(credit)} {_settings(results)}</footer>
</main>
</body>
</html>
"""


def _header(results: Results, title: str) -> str:
    model = results.model
    data, binary = model._fitted.data, model._fitted.prior.binary
    facts = [
        (data.n_steps, data.unit),
        (int(data.counts.clip(0).sum()), "one" if binary else "count"),
    ]
    if isinstance(model, Model):
        facts[1:1] = [(data.n_features, "feature")]
        facts.append((model.n_active_factors_, "factor"))
    tiles = "".join(
        "<div><b>{}</b>{}</div>".format(*escape(counted(*fact)).split(" ", 1)) for fact in facts
    )
    gaps = [(int((~data.observed).sum()), data.unit), (int((data.counts < 0).sum()), "cell")]
    unobserved = " and ".join(counted(*gap) for gap in gaps if gap[0])
    first, last = map(text, model.steps_[[0, -1]])
    lead = f"{'Presence' if binary else 'Counts'} from {first} to {last}."
    if unobserved:
        lead += f" Not observed, and filled in by the model: {escape(unobserved)}."
    return f'<header><h1>{escape(title)}</h1><p>{lead}</p><div class="facts">{tiles}</div></header>'


def _overview(results: Results, model: Model) -> str:
    if model.n_active_factors_ == 0:
        return "<section><h2>Factors</h2><p>No factor holds any counts.</p></section>"
    factors, unit = results.tables["factors"], escape(model._fitted.data.unit)
    shares, leading = step_shares(model), leading_factors(model, COLOURED)
    others = [k for k in leading_factors(model, len(factors)) if k not in leading]
    styles = {k: f"c{i}" for i, k in enumerate(leading)}
    styles |= {k: ("other", "other faint")[i % 2] for i, k in enumerate(others)}
    chart, floor = Chart(model.steps_, 1), np.zeros(len(shares))
    for k, style in styles.items():
        chart.area(
            floor, floor + shares[:, k], f"solid {style}", title=f"{k}: {factors['features'][k]}"
        )
        floor = floor + shares[:, k]
    top = results.tables["top_features"]
    keys = [
        f'<a class="{styles[k]}" href="#factor-{k}"><i></i>'
        f"{', '.join(map(text, top['feature'][top['factor'] == k][:3]))}</a>"
        for k in leading
    ]
    if others:
        keys.append(f'<span class="other"><i></i>{counted(len(others), "other factor")}</span>')
    return (
        f"<section><h2>What each {unit} is made of</h2><p>A factor is a group of features that "
        f"rise and fall together. This is each factor's share of every {unit}.</p>"
        f"{chart.html('Shares of the factors over time', size='tall', top='100%')}"
        f'<div class="legend">{"".join(keys)}</div></section>'
    )


def _factors(results: Results, model: Model) -> str:
    rows, leading = results.tables["factors"].to_dict("records"), leading_factors(model, COLOURED)
    if not rows:
        return ""
    cards = [_card(results, model, rows[k], f"c{i}") for i, k in enumerate(leading)]
    rest = ""
    if folded := [_card(results, model, r, "small") for r in rows if r["factor"] not in leading]:
        rest = (
            f"<details><summary>{counted(len(folded), 'other factor')}, largest first</summary>"
            f'<div class="cards">{"".join(folded)}</div></details>'
        )
    return (
        f"<section><h2>The leading factors</h2><p>In order of time. The line is a factor's "
        f"strength, with a {LEVEL:.0%} credible band; the bars are its heaviest features.</p>"
        f'<div class="cards">{"".join(cards)}</div>{rest}</section>'
    )


def _card(results: Results, model: Model, row: dict[str, Any], style: str) -> str:
    k = row["factor"]
    line = results.tables["strengths"].iloc[k :: model.n_active_factors_]
    chart = Chart(model.steps_, line["upper"][model._fitted.data.observed].max())
    chart.area(line["lower"], line["upper"], "band")
    chart.line(line["mean"], "")
    top = results.tables["top_features"]
    top = top[top["factor"] == k][:8]
    bars = "".join(
        f'<li style="--w:{100 * loading / top["loading"].max():.0f}%">'
        f'<span title="{text(feature)}">{text(feature)}</span><small>{loading:.1%}</small></li>'
        for feature, loading in zip(top["feature"], top["loading"], strict=True)
    )
    era = " to ".join(dict.fromkeys([text(row["from"]), text(row["to"])]))
    doubt = "" if row["stable"] or np.isnan(row["similarity"]) else " · <em>unstable</em>"
    return (
        f'<article id="factor-{k}" class="{style}"><h3>{era}</h3>'
        f"<p>Factor {k} · {row['share']:.1%} of the data{doubt}</p>"
        f"{chart.html(f'Strength of factor {k}', ticks=2)}<ol>{bars}</ol></article>"
    )


def _forecast(results: Results) -> str:
    model, ahead = results.model, results.tables["forecast_totals"]
    data, is_series = model._fitted.data, isinstance(model, GPAR)
    past = results.tables["totals"]
    past = past if is_series else past.iloc[-max(60, 6 * len(ahead)) :]
    steps = model.steps_[-len(past) :].append(following(model.steps_, len(ahead)))
    chart = Chart(steps, max(ahead["upper"].max(), past["total"].fillna(0).max()))
    chart.line(past["total"], "data" if is_series else "")
    if is_series:
        chart.area(past["lower"], past["upper"], "band")
        chart.line(past["mean"], "")
    chart.area(ahead["lower"], ahead["upper"], "band future", len(past))
    chart.line(ahead["mean"], "future", len(past))

    first = ahead.iloc[0]
    words = (
        f"For {text(steps[len(past)])} the model expects {'' if is_series else 'a total of '}"
        f"{number(first['mean'])}, with a {LEVEL:.0%} chance of {number(first['lower'])} to "
        f"{number(first['upper'])}. The forecast holds the recent level and follows no trend."
    )
    leaders = ""
    if isinstance(model, GPAR):
        lower, upper = (
            100 * (1 / np.ravel(c)[-1] - 1) for c in model.interval(LEVEL, of="c")[::-1]
        )
        words += (
            f" The fitted trend is between {lower:+.1f}% and {upper:+.1f}% a {escape(data.unit)}."
        )
    else:
        leaders = _leading_features(results)
    return (
        f"<section><h2>{'Rate and forecast' if is_series else 'Forecast'}</h2><p>{words}</p>"
        f"{chart.html('Totals and their forecast', size='medium')}{leaders}</section>"
    )


def _leading_features(results: Results) -> str:
    cells = results.tables["forecast"]
    horizon = len(results.tables["forecast_totals"])
    rows = cells.iloc[: min(8, len(cells) // horizon)].itertuples()
    when = text(cells["step"].iloc[0])
    if results.model._fitted.prior.binary:
        return table(
            ["Likeliest features", f"Chance in {when}"],
            [[text(r.feature), f"{r.mean:.0%}"] for r in rows],
        )
    body = [
        [text(r.feature), number(r.mean), f"{number(r.lower)} to {number(r.upper)}"] for r in rows
    ]
    return table(["Largest features", f"Expected in {when}", f"{LEVEL:.0%} range"], body)


def _convergence(results: Results) -> str:
    def verdict(row: Any) -> str:
        if np.isnan(row.r_hat):
            return "too few draws" if row.moved else "did not move"
        return '<b class="good">yes</b>' if row.agreed else '<b class="bad">not yet</b>'

    def figure(value: float, spelling: str) -> str:
        return "" if np.isnan(value) else format(value, spelling)

    diagnostics = results.diagnostics
    rows = [
        [
            PLAIN_NAMES[row.Index].removeprefix("the ").capitalize(),
            verdict(row),
            "over 9" if row.r_hat > 9 else figure(row.r_hat, ".2f"),
            figure(row.ess_bulk, ",.0f"),
        ]
        for row in diagnostics.table.itertuples()
    ]
    return (
        f"<section><h2>How far to trust it</h2><p>{escape(diagnostics.summary)}</p>"
        f"{table(['Quantity', 'Settled', 'R-hat', 'Effective draws'], rows)}"
        f'<p class="note">The results come from random sampling, in chains. A quantity has settled '
        f"when R-hat, which compares chains, is at most {LARGEST_R_HAT} and the draws are worth "
        f"{SMALLEST_ESS} independent ones.</p></section>"
    )


def _settings(results: Results) -> str:
    fit = results.model._fitted
    facts = [
        f"{counted(len(fit.chains), 'chain')} of {counted(fit.sweeps, 'sweep')}",
        f"at most {counted(fit.prior.n_factors, 'factor')}",
        f"{fit.prior.dynamics} dynamics",
        f"seed {fit.seed}",
    ]
    return f"Made by gpdpfa {version('gpdpfa')}: {escape(as_text(', '.join(facts)))}."
