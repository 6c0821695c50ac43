"""What the report, the CSV files and the terminal are all made from."""

from functools import cached_property

import numpy as np
import pandas as pd

from gpdpfa._data.labels import as_text
from gpdpfa._forecast.forecast import Forecast, make_forecast
from gpdpfa._forecast.future import Future
from gpdpfa._forecast.unusual import Unusual
from gpdpfa._posterior.consensus import Consensus
from gpdpfa._posterior.diagnostics import Diagnostics
from gpdpfa._posterior.factors import Factors
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

LEVEL = 0.9
RELEVANCE = 0.5  # For naming a factor
SURPRISES = 100


class Results:
    def __init__(
        self,
        posterior: Posterior,
        diagnostics: Diagnostics,
        horizon: int,
        *,
        is_series: bool,
        blend: bool,
        n_factors: int | None = None,
    ) -> None:
        self.posterior, self.diagnostics, self.is_series = posterior, diagnostics, is_series
        self.data, self.prior = posterior.fit.data, posterior.fit.prior
        self.consensus = Consensus(posterior, n_factors)
        self.factors: Factors = self.consensus._factors
        # The user's own covariates are not known ahead.
        self.assumed = {c.name: c.usual_level for c in self.data.covariates if c.is_given}
        given = {name: [level] * horizon for name, level in self.assumed.items()}
        future = Future.after(self.data, horizon, None, given or None)
        self.forecast: Forecast = make_forecast(posterior, future, trend=False, blend=blend)

    @cached_property
    def surprises(self) -> pd.DataFrame:
        return Unusual(self.posterior).surprises(SURPRISES)

    @cached_property
    def totals(self) -> Array:
        return np.where(self.data.observed, self.data.seen().sum(axis=1), np.nan)

    @cached_property
    def forecast_totals(self) -> pd.DataFrame:
        lower, upper = self.forecast.total_interval(LEVEL)
        return pd.DataFrame(
            {
                "step": self.forecast.steps,
                "mean": self.forecast.total_mean,
                "lower": lower,
                "upper": upper,
            }
        )

    @cached_property
    def names(self) -> pd.DataFrame:
        """The features that tell the pooled factors apart."""
        return self.factors.top_features(12, RELEVANCE)

    @cached_property
    def overview(self) -> pd.DataFrame:
        table = describe(self.factors, self.names)
        return table.assign(stability=self.consensus.stability, stable=self.consensus.stable)


def step_shares(factors: Factors) -> Array:
    """Steps x factors; zero at steps that were not observed."""
    shares = factors.strengths / np.maximum(factors.strengths.sum(axis=1, keepdims=True), 1e-300)
    return np.asarray(shares * factors.fit.data.observed[:, None])


def leading_factors(results: Results, n: int) -> list[int]:
    """Those that dominate some stretch of time, which size alone does not tell; earliest first.

    An unstable factor must dominate far more to be among them.
    """
    factors = results.factors
    merits = np.where(results.consensus.stable, 1, 0.1)
    shares = step_shares(factors)
    shares = shares[:: 1 + len(shares) // 2003] ** 2
    # Each pick adds most to the steps that the earlier picks cover least.
    chosen: list[int] = []
    covered = np.zeros((len(shares), 1))
    for _ in range(min(n, shares.shape[1])):
        gains = merits * (np.maximum(shares, covered) - covered).sum(axis=0)
        gains[chosen] = -1
        chosen.append(int(np.argmax(gains)))
        covered = np.maximum(covered, shares[:, chosen[-1:]])
    middles = np.argmax(np.cumsum(shares, axis=0) >= shares.sum(axis=0) / 2, axis=0)
    return sorted(chosen, key=middles.__getitem__)


def describe(factors: Factors, top: pd.DataFrame) -> pd.DataFrame:
    """A factor's era spans the middle 80% of its share of each observed step."""
    shares, steps = step_shares(factors), factors.fit.data.step_labels
    running = np.cumsum(shares, axis=0)
    first, last = (np.argmax(running >= part * running[-1], axis=0) for part in (0.1, 0.9))
    return pd.DataFrame(
        {
            "factor": np.arange(len(factors)),
            "share": factors.shares,
            "from": steps[first],
            "peak": steps[np.argmax(shares, axis=0)],
            "to": steps[last],
            "features": [name_of(rows, 8) for _, rows in top.groupby("factor")],
        }
    )


def name_of(top: pd.DataFrame, n: int) -> str:
    """From one factor's rows of `top_features`."""
    if "mode" not in top:
        return ", ".join(map(as_text, top["feature"][:n]))
    modes = top.groupby("mode", sort=False)["feature"]
    return "; ".join(
        f"{mode}: {', '.join(map(as_text, labels[: (n + 1) // 2]))}" for mode, labels in modes
    )
