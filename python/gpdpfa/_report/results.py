"""The tables that both the CSV files and the page are made from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._data import MISSING
from gpdpfa._diagnostics import Diagnostics
from gpdpfa._forecast import Forecast
from gpdpfa._gpar import GPAR
from gpdpfa._labels import as_text
from gpdpfa._model import Model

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
            "factors": factor_table(model).join(diagnostics.factors[["similarity", "stable"]]),
            "top_features": top,
            "strengths": _strengths(model),
        }
    return Results(model, diagnostics, tables)


def forecast_table(forecast: Forecast, level: float, most_features: int | None) -> pd.DataFrame:
    """For the features with the largest forecasts, largest first."""
    sizes = forecast.mean.reshape(len(forecast.steps), -1).sum(axis=0)
    return forecast.to_frame(level, features=np.argsort(-sizes, kind="stable")[:most_features])


def factor_table(model: Model) -> pd.DataFrame:
    """A factor's era spans the middle 80% of its share of each observed step."""
    strengths = model.strengths_ * model._fitted.data.observed[:, None]
    shares = strengths / np.maximum(strengths.sum(axis=1, keepdims=True), 1e-300)
    running = np.cumsum(shares, axis=0)
    first, last = (np.argmax(running >= part * running[-1], axis=0) for part in (0.1, 0.9))
    top = model.top_features(8)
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
    fit = model._fitted
    data = fit.data
    counts = np.bincount(data.steps, np.where(data.counts == MISSING, 0, data.counts), data.n_steps)
    table = pd.DataFrame({"step": model.steps_, "total": np.where(data.observed, counts, np.nan)})
    if isinstance(model, GPAR):
        ends = data.given_exposure * np.array(model.interval(LEVEL))
        lower, upper = -np.expm1(-ends) if fit.prior.binary else ends
        return table.assign(mean=model.predict(), lower=lower, upper=upper)
    return table


def _forecast_totals(forecast: Forecast) -> pd.DataFrame:
    lower, upper = forecast.total_interval(LEVEL)
    mean = forecast.mean.reshape(len(forecast.steps), -1).sum(axis=1)
    return pd.DataFrame({"step": forecast.steps, "mean": mean, "lower": lower, "upper": upper})
