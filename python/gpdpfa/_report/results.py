"""What the report, the CSV files and the terminal are all made from."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import cached_property

import numpy as np
import pandas as pd

from gpdpfa._checks import whole
from gpdpfa._data.labels import as_text
from gpdpfa._diagnostics.predictive import predictive_check
from gpdpfa._diagnostics.summary import Diagnostics
from gpdpfa._posterior.consensus import Consensus, listed
from gpdpfa._posterior.eras import eras
from gpdpfa._posterior.factors import Factors
from gpdpfa._posterior.naming import description
from gpdpfa._posterior.rows import top_rows
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.effects import overall_effects
from gpdpfa._predict.forecast import Forecast, make_forecast, uses_blend
from gpdpfa._predict.future import Future
from gpdpfa._predict.track_record import track_record
from gpdpfa._predict.unusual import UnusualSteps
from gpdpfa._types import Array

LEVEL = 0.9
SURPRISES = 100
EPISODES = 20
TOP_ROWS = 10
FEATURES_OF_A_ROW = 8


class Results:
    def __init__(
        self,
        posterior: Posterior,
        diagnose: Callable[[], Diagnostics],
        threads: int,
        horizon: int,
        n_factors: int | None = None,
    ) -> None:
        horizon = whole("horizon", horizon)
        self.posterior = posterior
        self._diagnose = diagnose
        self._n_factors = n_factors
        self.is_series = posterior.fit.prior.is_series
        self.data = posterior.fit.data
        self.prior = posterior.fit.prior
        _ = posterior.factors  # Every part needs them, so they come first.
        self._threads = threads
        self._top_rows: dict[Factors, pd.DataFrame] = {}
        # The user's own covariates are not known ahead.
        self.assumed = {c.name: c.usual_level for c in self.data.covariates if c.is_given}
        given = {name: [level] * horizon for name, level in self.assumed.items()}
        future = Future.after(self.data, horizon, None, given or None)
        blend = uses_blend(posterior.fit)
        self.forecast: Forecast = make_forecast(posterior, future, trend=False, blend=blend)

    def prepare(self, pool: Executor) -> None:
        """Makes the slow parts side by side. Those that share work are one job, or two threads
        would each do it."""
        jobs = [
            pool.submit(lambda: (self.diagnostics, self.top_rows(self.factors))),
            pool.submit(lambda: (self.surprises, self.episodes)),
            pool.submit(lambda: self.predictive_check),
        ]
        for job in jobs:
            job.result()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return self._diagnose()

    @cached_property
    def consensus(self) -> Consensus:
        return listed(self.posterior, self._n_factors)

    @property
    def factors(self) -> Factors:
        return self.consensus.pooled

    def top_rows(self, factors: Factors) -> pd.DataFrame:
        """With each row's step, and what it holds. Without rows it is empty."""
        if not self.prior.rows:
            return pd.DataFrame(columns=["factor"])
        if factors not in self._top_rows:
            self._top_rows[factors] = _described_rows(factors, self._threads)
        return self._top_rows[factors]

    @property
    def _unusual(self) -> UnusualSteps:
        return UnusualSteps(self.posterior, given_total=self.data.is_text)

    @cached_property
    def surprises(self) -> pd.DataFrame:
        return self._unusual.surprises(SURPRISES)

    @cached_property
    def episodes(self) -> pd.DataFrame:
        return self._unusual.episodes(EPISODES)

    @property
    def predictive_check(self) -> pd.DataFrame:
        return self.posterior.derived(predictive_check)

    @property
    def effects(self) -> pd.DataFrame:
        return self.posterior.derived(overall_effects)

    @property
    def track_record(self) -> pd.DataFrame | None:
        has_one = "forecast" in self.diagnostics.verdicts.index
        return self.posterior.derived(track_record) if has_one else None

    @cached_property
    def totals(self) -> Array:
        return np.where(self.data.observed, self.data.counts.sum(axis=1), np.nan)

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
    def overview(self) -> pd.DataFrame:
        table = describe(self.factors, self.factors.telling)
        return table.assign(
            stability=self.consensus.stability,
            stable=self.consensus.stable,
            name=self.factors.names,
        )


def describe(factors: Factors, top: pd.DataFrame) -> pd.DataFrame:
    first, peak, last = eras(factors)
    steps = factors.fit.data.step_labels
    return pd.DataFrame(
        {
            "factor": np.arange(len(factors)),
            "share": factors.shares,
            "from": steps[first],
            "peak": steps[peak],
            "to": steps[last],
            "features": [description(rows, 8) for _, rows in top.groupby("factor")],
        }
    )


def _described_rows(factors: Factors, threads: int) -> pd.DataFrame:
    data = factors.fit.data
    table = top_rows(factors, data.as_rows(), TOP_ROWS, threads)
    rows = data.as_rows().take(table["row"].to_numpy())
    cells = rows.X.tocoo()
    of_cells = table["factor"].to_numpy()[cells.row]
    loadings = factors.modes[0].at(np.eye(len(factors)), of_cells, cells.col)
    names = pd.Series(data.feature_labels[cells.col].to_flat_index(), cells.row)
    leaders = (
        names.iloc[np.argsort(-loadings, kind="stable")].groupby(level=0).head(FEATURES_OF_A_ROW)
    )
    features = leaders.map(as_text).groupby(level=0).agg(", ".join)
    return table.assign(
        row=rows.labels.to_flat_index(),
        step=data.step_labels[rows.steps],
        text=features.reindex(table.index, fill_value="")
        if rows.excerpts is None
        else rows.excerpts,
    )
