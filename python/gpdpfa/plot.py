"""Figures, on Matplotlib. Each function takes optional axes, and returns those it drew on.

Factors have the numbers of `Model.consensus()`, as in the report.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpdpfa import _extras
from gpdpfa._checks import one_of, whole
from gpdpfa._data.choosing import by_position, positions
from gpdpfa._data.labels import shortened
from gpdpfa._estimators.base import fit_of, posterior_of
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._machine import require_memory
from gpdpfa._posterior.consensus import listed
from gpdpfa._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "correlation",
    "effects",
    "factors",
    "series",
    "surprises",
    "top_features",
    "trace",
    "transitions",
]

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # Labels are the user's text.


def factors(model: Model, n: int = 8, *, normalize: bool = False, ax: Axes | None = None) -> Axes:
    """The strengths of the `n` largest factors; with `normalize`, their shares of each step.

    Returns
    -------
    The Matplotlib axes that it drew on
    """
    # The names are long, so a figure of our own makes room for them beside the lines.
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if ax is None else {}
    ax = _axes(ax, size=(10, 4))
    found = model.consensus()
    strengths = found.strengths
    if normalize:
        strengths = strengths / np.maximum(strengths.sum(axis=1, keepdims=True), 1e-300)
    x = _time_axis(ax, model.steps_)
    for k in np.argsort(-found.shares, kind="stable")[: whole("n", n)]:
        ax.plot(x, strengths[:, k], label=f"{k}: {found.names[k]}")
    ax.set_ylabel("share of the step" if normalize else "strength")
    if model.n_active_factors_:
        for text in ax.legend(fontsize="small", frameon=False, **beside).get_texts():
            text.set(**_PLAIN)
    return ax


def top_features(model: Model, factor: int = 0, n: int = 10, *, ax: Axes | None = None) -> Axes:
    """A factor's heaviest features, as bars.

    Returns
    -------
    The Matplotlib axes that it drew on
    """
    whole("factor", factor, 0, len(model.consensus().shares) - 1)
    ax = _axes(ax)
    top = model.consensus().top_features(n)
    top = top[top["factor"] == factor]
    ax.barh(-top["rank"], top["loading"])
    ax.set_yticks(-top["rank"], [_short(feature) for feature in top["feature"]], **_PLAIN)
    ax.set(xlabel="loading", title=f"factor {factor}")
    return ax


def series(
    model: Model | GPAR,
    feature: Any = 0,
    *,
    level: float = 0.9,
    horizon: int = 0,
    covariates: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One feature's data, its expected value with a credible band, and a forecast, which
    `covariates` are for.

    Returns
    -------
    The Matplotlib axes that it drew on
    """
    posterior = posterior_of(model)
    data = fit_of(model).data
    chosen = positions(feature, data.feature_labels, "features")
    if len(chosen) != 1:
        raise ValueError(f"{feature!r} chooses {len(chosen)} features; give one position")
    ax = _axes(ax)
    steps = np.arange(data.n_steps)
    past = slice(data.n_steps)
    forecast = (
        model.forecast(horizon, covariates=covariates) if whole("horizon", horizon, 0) else None
    )
    x = _time_axis(ax, model.steps_.append(forecast.steps) if forecast else model.steps_)

    is_seen = data.observed & ~data.missing[:, chosen].toarray()[:, 0]
    shown = np.where(is_seen, data.counts[:, chosen].toarray()[:, 0], np.nan)
    ax.plot(x[past], shown, ".", color="0.45", markersize=4, label="data")
    lower, upper = posterior.expected_band(chosen[0], level)
    ax.plot(x[past], posterior.expected(steps, chosen)[:, 0], color="C0", label="fit")
    ax.fill_between(x[past], lower, upper, color="C0", alpha=0.2, linewidth=0)
    if forecast:
        ahead = forecast.to_frame(level, features=by_position(chosen))
        future = x[data.n_steps :]
        ax.plot(future, ahead["mean"], ".-", color="C1", label="forecast")
        ax.fill_between(future, ahead["lower"], ahead["upper"], color="C1", alpha=0.2)
    if isinstance(model, Model):
        ax.set_title(_short(data.feature_labels[chosen[0]]), **_PLAIN)
    ax.set_ylabel("probability" if posterior.fit.prior.binary else "count")
    ax.legend(frameon=False)
    return ax


def effects(
    model: Model | GPAR, name: str | int | None = None, *, n: int = 4, ax: Axes | None = None
) -> Axes:
    """One season (by its period) or covariate, by default the first, on the `n` largest factors.

    Returns
    -------
    The Matplotlib axes that it drew on
    """
    table = listed(posterior_of(model)).pooled.effects()
    if table.empty:
        raise ValueError("the model has no effects: fit it with seasons or covariates")
    names = list(table["name"].unique())
    name = names[0] if name is None else f"season {name}" if isinstance(name, int) else name
    ax = _axes(ax)
    table = table[
        (table["name"] == one_of("name", name, names)) & (table["factor"] < whole("n", n))
    ]
    for factor, rows in table.groupby("factor"):
        x = np.arange(len(rows))
        (line,) = ax.plot(
            x, rows["mean"], marker="." if len(rows) <= 31 else "", label=f"factor {factor}"
        )
        if len(rows) == 1:  # A number's one level has no width to fill.
            ax.vlines(x, rows["lower"], rows["upper"], color=line.get_color())
        ax.fill_between(
            x, rows["lower"], rows["upper"], color=line.get_color(), alpha=0.2, linewidth=0
        )
    ticks = x[:: 1 + (len(x) - 1) // 12]
    ax.set_xticks(ticks, [_short(level) for level in rows["level"].iloc[ticks]], **_PLAIN)
    ax.set_xlabel(_short(name), **_PLAIN)
    ax.set_ylabel("times the average" if len(x) > 1 else "multiplies by")
    ax.legend(frameon=False)
    return ax


def surprises(model: Model | GPAR, n: int = 10, *, ax: Axes | None = None) -> Axes:
    """The `n` least expected cells, each with what was seen and what was expected.

    Returns
    -------
    The Matplotlib axes that it drew on
    """
    ax = _axes(ax)
    table = model.surprises(n=n)
    y = -np.arange(len(table))
    ax.hlines(y, table["expected"], table["observed"], color="0.7")
    ax.plot(table["expected"], y, "o", color="C0", markerfacecolor="white", label="expected")
    ax.plot(table["observed"], y, "o", color="C1", label="observed")
    ax.set_yticks(
        y, [f"{_short(row.step)}  {_short(row.feature)}" for row in table.itertuples()], **_PLAIN
    )
    ax.set_xlabel("count")
    ax.legend(frameon=False)
    return ax


def transitions(model: Model, n: int = 20, *, ax: Axes | None = None) -> Axes:
    """What each of the `n` largest factors, in rows, passes to each at the next step.

    Returns
    -------
    The Matplotlib axes that it drew on
    """
    if not fit_of(model).prior.transitions:
        raise ValueError("the model has no transitions: fit it with transitions=True")
    ax = _axes(ax)
    matrix = model.consensus().pooled.transitions[: whole("n", n), :n]
    ax.figure.colorbar(
        ax.imshow(matrix, cmap="Blues", vmin=0), ax=ax, shrink=0.8, label="share of the strength"
    )
    ax.set(
        xlabel="to factor",
        ylabel="from factor",
        xticks=range(len(matrix)),
        yticks=range(len(matrix)),
    )
    return ax


def correlation(
    model: Model, of: str = "strengths", *, n: int = 10, ax: Axes | None = None
) -> Axes:
    """The paper's correlation maps.

    Between steps: `of="data"`, `"strengths"`, or `"fit"` (data against fitted rates). Between
    the loadings of the `n` largest factors: `of="components"`.

    Returns
    -------
    The Matplotlib axes that it drew on
    """
    one_of("of", of, ("data", "strengths", "fit", "components"))
    data = fit_of(model).data
    if of == "components":
        rows = columns = model.consensus().components[: whole("n", n)]
    else:
        width = data.n_steps + (0 if of == "strengths" else data.n_features)
        require_memory({"the map (fit fewer steps)": 40.0 * data.n_steps * width})
        rows = model.consensus().strengths if of == "strengths" else data.counts.toarray()
        columns = model.rate() if of == "fit" else rows
    ax = _axes(ax)
    image = ax.imshow(_standard(rows) @ _standard(columns).T, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    axis = "factor" if of == "components" else "step"
    ax.set(xlabel=axis, ylabel=axis, title=f"correlation of {of}")
    return ax


def trace(model: Model | GPAR, name: str = "log_likelihood", *, ax: Axes | None = None) -> Axes:
    """An entry of `draws_`, one line a chain. An entry that is a vector is summed.

    Returns
    -------
    The Matplotlib axes that it drew on
    """
    values = model.draws_[one_of("name", name, list(model.draws_))]
    ax = _axes(ax)
    ax.plot(values.reshape(*values.shape[:2], -1).sum(axis=2).T, linewidth=0.8)
    ax.set(xlabel="draw", ylabel=name if values.ndim == 2 else f"sum of {name}")
    return ax


def _axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is None:
        _extras.require("matplotlib", "plot")
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    return ax


def _short(label: object) -> str:
    return shortened(label, 40)


def _time_axis(ax: Axes, labels: pd.Index) -> Array:
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels.dtype.kind in "iufM" and labels.is_monotonic_increasing:
        if labels.dtype.kind == "M":
            from matplotlib import dates

            ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return labels.to_numpy()
    ticks = np.unique(np.linspace(0, len(labels) - 1, 6).astype(int))
    ax.set_xticks(ticks, [_short(label) for label in labels[ticks]], **_PLAIN)
    return np.arange(len(labels))


def _standard(rows: Array) -> Array:
    """Rows of mean 0 and length 1; a constant row stays zero."""
    centred = rows - rows.mean(axis=1, keepdims=True) if rows.size else rows
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(lengths > 0, lengths, 1)
