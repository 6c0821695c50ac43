"""The report: one HTML file that fetches nothing.

Users' text reaches it only through Jinja's escaping.
"""

import base64
import hashlib
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpdpfa._data.covariates import numeric
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import shortened
from gpdpfa._diagnostics.summary import LARGEST_R_HAT, PLAIN_NAMES, SMALLEST_ESS
from gpdpfa._posterior.consensus import listed
from gpdpfa._posterior.draws import band
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._report import words
from gpdpfa._report.payload import Payload, label
from gpdpfa._report.results import LEVEL, Results, describe
from gpdpfa._report.tables import forecast_table

if TYPE_CHECKING:
    import jinja2

MOST_QUOTED = 16  # Levels of a covariate
ROWS_SHOWN = 3
LONGEST_EXCERPT = 400
_TEMPLATES = files("gpdpfa._report") / "templates"


@cache
def _environment() -> "jinja2.Environment":
    import jinja2  # A fit that writes no page is spared its memory.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gpdpfa._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {
        "label": label,
        "excerpt": lambda text: shortened(text, LONGEST_EXCERPT),
        "number": words.number,
        "sentence": words.sentence,
        "counted": counted,
        "chance": words.chance,
        "percent": lambda share: f"{share:.0%}" if share >= 0.095 else f"{share:.1%}",
        "figure": lambda value, spelling: "" if np.isnan(value) else format(value, spelling),
    }
    return environment


def render(results: Results, title: str, credit: str = "") -> str:
    fit = results.posterior.fit
    payload = Payload(results)
    scripts = [
        (source).read_text("utf-8")
        for source in (files("plotly") / "package_data/plotly.min.js", _TEMPLATES / "report.js")
    ]
    digests = [
        base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in scripts
    ]
    return (
        _environment()
        .get_template("report.html")
        .render(
            title=title,
            credit=credit,
            version=version("gpdpfa"),
            style=(_TEMPLATES / "report.css").read_text("utf-8"),
            scripts=scripts,
            digests=digests,
            payload=payload.build(),
            n_bands=len(payload.bands),
            left_out=payload.left_out(),
            fit=fit,
            unit=fit.data.unit,
            results=results,
            level=f"{LEVEL:.0%}",
            read=words.what_was_read(fit),
            assumed=words.what_was_assumed(fit),
            found=words.what_was_found(results),
            checks=words.how_it_fits(results) if fit.data.observed.any() else [],
            factors=[] if results.is_series else _factors(results, payload),
            top_cells=forecast_table(results.forecast, LEVEL, 10)[: min(10, fit.data.n_features)],
            effects=_effects(results),
            slopes=_slopes(results),
            links=_links(results),
            plain_names=PLAIN_NAMES,
            limits=(LARGEST_R_HAT, SMALLEST_ESS),
        )
    )


def summary(posterior: Posterior, kind: str) -> str:
    """For a notebook, which redraws it often, so it runs no forecast and no diagnostics."""
    factors = listed(posterior).pooled
    rows = describe(factors, factors.telling).assign(name=factors.names).to_dict("records") * (
        kind != "GPAR"
    )
    return (
        _environment()
        .get_template("summary.html")
        .render(
            kind=kind,
            read=words.what_was_read(posterior.fit),
            assumed=words.what_was_assumed(posterior.fit),
            factors=rows,
        )
    )


def _factors(results: Results, payload: Payload) -> list[dict[str, Any]]:
    rows = results.overview.to_dict("records")
    top = results.factors.telling
    top = top if "mode" in top else top.assign(mode="")
    by_factor = dict(iter(top.groupby("factor")))
    best = results.top_rows(results.factors)
    return [
        rows[k]
        | {
            "modes": list(by_factor[k].groupby("mode", sort=False)),
            "rows": best[best["factor"] == k][:ROWS_SHOWN].to_dict("records"),
        }
        for k in payload.shown
    ]


def _effects(results: Results) -> list[tuple[str, pd.DataFrame]]:
    """Of many levels, the lowest and the highest."""
    numbers = [covariate.name for covariate in numeric(results.data.covariates)]
    return [
        (name, rows if len(rows) <= MOST_QUOTED else rows.sort_values("mean").iloc[np.r_[:5, -5:0]])
        for name, rows in results.effects.groupby("name", sort=False)
        if name not in numbers
    ]


def _slopes(results: Results) -> list[dict[str, Any]]:
    """By numeric covariate: what a rise does to the total, and to each factor. The rise is a power
    of ten near its standard deviation, since one unit may be far too little or too much to see."""
    found = []
    for covariate in numeric(results.data.covariates) if len(results.factors) else ():
        assert covariate.scale
        rise = 10.0 ** np.floor(np.log10(2 * covariate.scale[1]))
        overall = results.effects[results.effects["name"] == covariate.name]
        draws = results.factors.effect_draws(covariate)[:, 0] ** rise
        found.append(
            {
                "name": covariate.name,
                "rise": np.format_float_positional(rise, 1, fractional=False, trim="-"),
                "total": overall[["mean", "lower", "upper"]].to_numpy(float)[0] ** rise,
                "factors": np.transpose([draws.mean(axis=0), *band(draws, LEVEL)]),
            }
        )
    return found


def _links(results: Results) -> list[tuple[int, int, float]]:
    """The transitions between different factors that carry most."""
    if not (results.prior.transitions and len(results.factors)):
        return []
    matrix = results.factors.transitions * (1 - np.eye(len(results.factors)))
    order = np.argsort(-(results.factors.shares[:, None] * matrix), axis=None)[:10]
    return [
        (j, k, matrix[j, k])
        for j, k in zip(*np.unravel_index(order, matrix.shape), strict=True)
        if matrix[j, k] >= 0.01
    ]
