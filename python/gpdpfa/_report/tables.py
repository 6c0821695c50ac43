"""The CSV files of a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpdpfa._data.choosing import by_position
from gpdpfa._posterior.consensus import nearest_of_chain, numbers_of_reported, reported
from gpdpfa._posterior.factors import Factors
from gpdpfa._predict.forecast import Forecast
from gpdpfa._report.results import LEVEL, Results, describe

NAMES = (
    "factors",
    "top_features",
    "top_rows",
    "strengths",
    "consensus",
    "consensus_features",
    "consensus_strengths",
    "effects",
    "transitions",
    "totals",
    "forecast",
    "forecast_totals",
    "surprises",
    "diagnostics",
    "episodes",
    "overall_effects",
    "backtest",
)
TOP_FEATURES = 50
FORECAST_FEATURES = 200


def tables(results: Results) -> Iterator[tuple[str, pd.DataFrame]]:
    own = reported(results.posterior)
    yield "totals", _totals(results)
    yield "forecast", forecast_table(results.forecast, LEVEL, FORECAST_FEATURES)
    yield "forecast_totals", results.forecast_totals
    yield "surprises", results.surprises
    yield "diagnostics", results.diagnostics.table.reset_index()
    yield "episodes", results.episodes
    if results.track_record is not None:
        yield "backtest", results.track_record
    numbers = numbers_of_reported(results.posterior, results.consensus)

    def tied(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(consensus=numbers[table["factor"].to_numpy(int)])

    if results.data.covariates:
        yield "effects", tied(own.effects())
        yield "overall_effects", results.effects
    if results.is_series:
        return
    top = own.top_features(TOP_FEATURES, 1)
    described = describe(own, top).join(results.diagnostics.factors[["similarity", "stable"]])
    described.insert(2, "weight", results.posterior.weights[nearest_of_chain(results.posterior)])
    yield "factors", tied(described)
    yield "top_features", tied(top)
    if results.prior.rows:
        yield "top_rows", tied(results.top_rows(own))
    yield "strengths", tied(_strengths(own))
    if results.prior.transitions and len(own):
        rows, columns = np.indices(own.transitions.shape).reshape(2, -1)
        yield (
            "transitions",
            pd.DataFrame({"from": rows, "to": columns, "share": own.transitions.ravel()}),
        )
    yield "consensus", results.overview
    if results.factors is not own:
        yield "consensus_features", results.factors.top_features(TOP_FEATURES, 1)
        yield "consensus_strengths", _strengths(results.factors)


def forecast_table(forecast: Forecast, level: float, most_features: int | None) -> pd.DataFrame:
    """For the features with the largest forecasts, largest first."""
    sizes = forecast.mean.reshape(len(forecast.steps), -1).sum(axis=0)
    largest = np.argsort(-sizes, kind="stable")[:most_features]
    return forecast.to_frame(level, features=by_position(largest))


def _strengths(factors: Factors) -> pd.DataFrame:
    labels = factors.fit.data.step_labels
    lower, upper = factors.strength_band(np.arange(len(labels)), LEVEL)
    steps, numbers = np.indices(lower.shape).reshape(2, -1)
    columns = {"mean": factors.strengths, "lower": lower, "upper": upper}
    return pd.DataFrame(
        {"step": labels[steps], "factor": numbers}
        | {name: x.ravel() for name, x in columns.items()}
    )


def _totals(results: Results) -> pd.DataFrame:
    table = pd.DataFrame({"step": results.data.step_labels, "total": results.totals})
    if not results.is_series:
        return table
    lower, upper = results.posterior.expected_band(0, LEVEL)
    mean = results.posterior.expected(np.arange(len(table)), np.zeros(1, np.intp))[:, 0]
    return table.assign(mean=mean, lower=lower, upper=upper)
