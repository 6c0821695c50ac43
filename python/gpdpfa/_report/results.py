"""The tables that both the CSV files and the page are made from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._data.labels import as_text
from gpdpfa._data.observations import MISSING
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._forecast.forecast import Forecast
from gpdpfa._posterior.diagnostics import Diagnostics
from gpdpfa._types import Array

LEVEL = 0.9
TOP_FEATURES = 50
FORECAST_FEATURES = 200


@dataclass(frozen=True)
class Results:
    model: Model | GPAR
    diagnostics: Diagnostics
    tables: dict[str, pd.DataFrame]


def collect(model: Model | GPAR, horizon: int) -> Results:
    diagnostics, forecast = model.diagnostics(), model.forecast(horizon)
    tables = {
        "totals": _totals(model),
        "forecast": forecast_table(forecast, LEVEL, FORECAST_FEATURES),
        "forecast_totals": _forecast_totals(forecast),
        "diagnostics": diagnostics.table.reset_index(),
    }
    if isinstance(model, Model):
        top = model.top_features(TOP_FEATURES)
        tables |= {
            "factors": _factors(model, top).join(diagnostics.factors[["similarity", "stable"]]),
            "top_features": top,
            "strengths": _strengths(model),
        }
    return Results(model, diagnostics, tables)


def forecast_table(forecast: Forecast, level: float, most_features: int | None) -> pd.DataFrame:
    """For the features with the largest forecasts, largest first."""
    sizes = forecast.mean.reshape(len(forecast.steps), -1).sum(axis=0)
    return forecast.to_frame(level, features=np.argsort(-sizes, kind="stable")[:most_features])


def step_shares(model: Model) -> Array:
    """Steps x factors."""
    return model.strengths_ / np.maximum(model.strengths_.sum(axis=1, keepdims=True), 1e-300)


def leading_factors(model: Model, n: int) -> list[int]:
    """Those that dominate some stretch of time, which size alone does not tell; earliest first."""
    shares = step_shares(model) * model._fitted.data.observed[:, None]
    # Each pick adds most to the steps that the earlier picks cover least.
    chosen: list[int] = []
    covered = np.zeros((len(shares), 1))
    for _ in range(min(n, shares.shape[1])):
        gains = (np.maximum(shares, covered) - covered).sum(axis=0)
        gains[chosen] = -1
        chosen.append(int(np.argmax(gains)))
        covered = np.maximum(covered, shares[:, chosen[-1:]])
    middles = np.argmax(np.cumsum(shares, axis=0) >= shares.sum(axis=0) / 2, axis=0)
    return sorted(chosen, key=middles.__getitem__)


def _factors(model: Model, top: pd.DataFrame) -> pd.DataFrame:
    """A factor's era spans the middle 80% of its share of each observed step."""
    shares = step_shares(model) * model._fitted.data.observed[:, None]
    running = np.cumsum(shares, axis=0)
    first, last = (np.argmax(running >= part * running[-1], axis=0) for part in (0.1, 0.9))
    top = top[top["rank"] <= 8]
    return pd.DataFrame(
        {
            "factor": np.arange(model.n_active_factors_),
            "share": model.shares_,
            "weight": model.weights_,
            "from": model.steps_[first],
            "peak": model.steps_[np.argmax(shares, axis=0)],
            "to": model.steps_[last],
            "features": [", ".join(map(as_text, g["feature"])) for _, g in top.groupby("factor")],
        }
    )


def _strengths(model: Model) -> pd.DataFrame:
    lower, upper = model.interval(LEVEL, of="strengths")
    steps, factors = np.indices(lower.shape).reshape(2, -1)
    columns = {"mean": model.strengths_, "lower": lower, "upper": upper}
    return pd.DataFrame(
        {"step": model.steps_[steps], "factor": factors}
        | {name: values.ravel() for name, values in columns.items()}
    )


def _totals(model: Model | GPAR) -> pd.DataFrame:
    data = model._fitted.data
    counts = np.bincount(data.steps, np.where(data.counts == MISSING, 0, data.counts), data.n_steps)
    table = pd.DataFrame({"step": model.steps_, "total": np.where(data.observed, counts, np.nan)})
    if isinstance(model, GPAR):
        lower, upper = model._posterior.expected_band(0, LEVEL)
        return table.assign(mean=model.predict(), lower=lower, upper=upper)
    return table


def _forecast_totals(forecast: Forecast) -> pd.DataFrame:
    lower, upper = forecast.total_interval(LEVEL)
    mean = forecast.mean.reshape(len(forecast.steps), -1).sum(axis=1)
    return pd.DataFrame({"step": forecast.steps, "mean": mean, "lower": lower, "upper": upper})
