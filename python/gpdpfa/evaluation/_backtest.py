"""Rolling-origin backtests, beside the naive forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.base import clone

from gpdpfa._checks import fraction, switch, whole
from gpdpfa._choices import AUTO
from gpdpfa._data.covariates import continued, season
from gpdpfa._data.observations import Data
from gpdpfa._data.validation import prepare
from gpdpfa._estimators.base import Estimator, posterior_of, sample
from gpdpfa._estimators.planning import controls_for, data_to_fit, plan
from gpdpfa._predict.forecast import make_forecast, uses_blend
from gpdpfa._predict.future import Future
from gpdpfa._sampling.loop import threads_per_worker
from gpdpfa._sampling.shards import Shards
from gpdpfa._types import Array
from gpdpfa.evaluation._metrics import ndcg_at, poisson_deviance, recall_at

_SMOOTHING_RATES = {"mean": 0.0, "last": 1.0, "ema_0.05": 0.05, "ema_0.2": 0.2, "ema_0.5": 0.5}


@dataclass(frozen=True)
class _Settings:
    horizon: int
    level: float
    floor: float
    period: int
    blend: bool | None
    m: int


def naive_forecasts(X: Any, floor: float = 0.01) -> dict[str, Array]:
    """The mean, the last value and exponential averages, each as one row of features.

    A forecast of zero has infinite deviance, so a share `floor` of each is spread evenly.

    Returns
    -------
    dict from each method's name to an array of shape (features,)
    """
    return _naive(prepare(X, binary=False), floor)


def _naive(data: Data, floor: float) -> dict[str, Array]:
    fraction("floor", floor)
    steps = np.flatnonzero(data.observed)
    counts = data.counts.tocsr()[steps]
    gaps = data.gaps.tocsr()[steps]
    forecasts = {}
    for name, rate in _SMOOTHING_RATES.items():
        weights = (1 - rate) ** np.arange(len(steps))[::-1]
        exposure = data.exposure[steps] * weights
        seen = exposure.sum() - exposure @ gaps
        forecasts[name] = (weights @ counts) / np.where(seen > 1e-9 * exposure.sum(), seen, np.inf)
    least = floor * (forecasts["mean"].mean() or 1)
    return {
        name: (1 - floor) * row + floor * max(row.mean(), least) for name, row in forecasts.items()
    }


def _seasonal(past: Data, phases: Array, steps: Array, floor: float) -> dict[str, Array]:
    """The naive forecasts, from the earlier steps of the same phase alone."""
    overall = _naive(past, floor)
    by_phase = {}
    for phase in np.unique(phases[steps]):
        rows = np.flatnonzero((phases[: past.n_steps] == phase) & past.observed)
        by_phase[phase] = _naive(past.take_steps(rows), floor) if len(rows) else overall
    names = ("last", "mean", "ema_0.2", "ema_0.5")
    return {
        f"seasonal_{name}": np.array([by_phase[p][name] for p in phases[steps]]) for name in names
    }


def backtest(
    model: Estimator,
    X: Any,
    *,
    horizon: int = 1,
    origins: int | Sequence[int] = 5,
    level: float = 0.8,
    floor: float = 0.01,
    missing: Any = None,
    exposure: Any = None,
    covariates: Any = None,
    period: int | None = None,
    blend: bool | None = None,
    m: int = 50,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Refit a copy of `model` on the steps before each origin, and score the next `horizon`.

    Each copy chooses its open settings from its own steps alone.

    `origins` lists positions, or says how many to spread over the second half. `blend` chooses the
    forecast, as in `Model.forecast`. The seasonal baselines have the `period`, by default the
    model's longest season. Folds run on `n_jobs` joblib workers.

    Returns
    -------
    DataFrame with a row for each origin, step ahead and method. It has the Poisson `deviance`,
    `absolute_error`, the actual `total` and its `forecast`. The model's rows add `lower`, `upper`
    and `covered`. A binary model's table adds the `recall` and `ndcg` of each method's `m`
    likeliest features.
    """
    data = data_to_fit(model, X, missing=missing, exposure=exposure, covariates=covariates)[0]
    periods = [one for one in plan(model, data, Shards()).prior.seasons if isinstance(one, int)]
    period = max(periods, default=0) if period is None else whole("period", period, 2)
    last = data.n_steps - whole("horizon", horizon)
    blend = None if blend is None else switch("blend", blend)
    settings = _Settings(
        horizon, fraction("level", level), fraction("floor", floor), period, blend, whole("m", m)
    )
    if last < 1:
        raise ValueError(f"a horizon of {horizon} needs more than the {data.n_steps} steps of X")
    if np.ndim(origins) == 0:
        spread = np.linspace(last, max(1, min(data.n_steps // 2, last)), whole("origins", origins))
        cuts = np.unique(spread.round().astype(int)).tolist()
    else:
        cuts = [whole("an origin", origin, 1, last) for origin in np.ravel(origins)]
    template = clone(model).set_params(progress=False)
    if (workers := min(len(cuts), joblib.effective_n_jobs(n_jobs))) > 1:
        template.set_params(n_threads=threads_per_worker(model.n_threads or 0, workers), n_jobs=1)
    folds = joblib.Parallel(n_jobs=n_jobs)(
        joblib.delayed(_fold)(clone(template), data, cut, settings) for cut in cuts
    )
    return pd.DataFrame([row for fold in folds for row in fold])


def _fold(model: Estimator, data: Data, origin: int, settings: _Settings) -> list[dict[str, Any]]:
    floor = settings.floor
    period = settings.period
    steps = np.arange(origin, origin + settings.horizon)
    past = data.take_steps(np.arange(origin))
    coming = data.take_steps(steps)
    if model.likelihood == AUTO and past.counts.max() <= 1 < data.counts.max():
        model.set_params(likelihood="poisson")  # Chances of a one are no forecast of counts.
    fit = plan(model, past, Shards())
    sample(model, fit, controls_for(model))
    fitted = fit.data
    coming = replace(
        coming,
        covariates=continued(
            fitted.covariates, past.step_labels, coming.step_labels, coming.covariates
        ),
    )
    future = Future.of_batch(fitted, coming)
    forecast = make_forecast(
        posterior_of(model), future, trend=False, blend=uses_blend(fit, settings.blend)
    )
    means = {"model": forecast.mean}
    means |= {name: np.outer(future.exposure, row) for name, row in _naive(past, floor).items()}
    if period:
        phases = season(period, data.step_labels, data.lengths).codes
        means |= {
            name: future.exposure[:, None] * rows
            for name, rows in _seasonal(past, phases, steps, floor).items()
        }
    counts = coming.counts.toarray()
    parts_seen = 1 - coming.gaps.toarray()
    lower, upper = forecast.total_interval(settings.level)

    rows = []
    for lead in np.flatnonzero(data.observed[steps]):
        actual = np.where(parts_seen[lead] < 1, np.nan, counts[lead])
        total = actual.sum()
        seen = ~np.isnan(actual)
        for method, mean in means.items():
            row = {
                "origin": origin,
                "ahead": lead + 1,
                "method": method,
                "deviance": poisson_deviance(actual, mean[lead]),
                "absolute_error": np.abs(actual - mean[lead])[seen].mean(),
                "total": total,
                "forecast": mean[lead].sum(),
            }
            if method == "model" and seen.all():
                covered = float(lower[lead] <= total <= upper[lead])
                row |= {"lower": lower[lead], "upper": upper[lead], "covered": covered}
            if fit.prior.binary:
                row |= _ranking_scores(actual[seen], mean[lead][seen], settings.m)
            rows.append(row)
    return rows


def _ranking_scores(ones: Array, chances: Array, m: int) -> dict[str, float]:
    """A step without a one has none."""
    measures = {"recall": recall_at, "ndcg": ndcg_at}
    return {
        name: at(ones[None], chances[None], m) if ones.any() else np.nan
        for name, at in measures.items()
    }
