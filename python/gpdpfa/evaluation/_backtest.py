"""Rolling-origin backtests, beside the naive forecasts."""

from collections.abc import Sequence
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone

from gpdpfa._checks import fraction, whole
from gpdpfa._data.observations import MISSING, Data, prepare
from gpdpfa._estimators.base import Estimator
from gpdpfa._sampling.loop import threads_per_worker
from gpdpfa._types import Array
from gpdpfa.evaluation._metrics import poisson_deviance

_SMOOTHING_RATES = {"mean": 0.0, "last": 1.0, "ema_0.05": 0.05, "ema_0.2": 0.2, "ema_0.5": 0.5}


def naive_forecasts(X: Any, floor: float = 0.01) -> dict[str, Array]:
    """The mean, the last value and exponential averages, each as one row of features.

    A forecast of zero has infinite deviance, so a share `floor` of each is spread evenly.
    """
    return _naive(prepare(X, binary=False), floor)


def _naive(data: Data, floor: float) -> dict[str, Array]:
    fraction("floor", floor)
    steps = np.flatnonzero(data.observed)
    cells = data.columns().tocsr()[steps]
    counts, gaps = cells.maximum(0), (cells == MISSING).astype(float)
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
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Refit a copy of `model` on the steps before each origin, and score the next `horizon`.

    `origins` lists positions, or says how many to spread over the second half. The result has a
    row for each origin, step ahead and method, with the Poisson `deviance`, `absolute_error`,
    the actual `total` and its `forecast`; the model's rows add `lower`, `upper` and `covered`.
    Folds run on `n_jobs` joblib workers.
    """
    binary = model._prior().binary
    data = prepare(model._as_matrix(X), binary=binary, missing=missing, exposure=exposure)
    last = data.n_steps - whole("horizon", horizon)
    fraction("level", level)
    fraction("floor", floor)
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
        joblib.delayed(_fold)(clone(template), data, cut, horizon, level, floor) for cut in cuts
    )
    return pd.DataFrame([row for fold in folds for row in fold])


def _fold(
    model: Estimator, data: Data, origin: int, horizon: int, level: float, floor: float
) -> list[dict[str, Any]]:
    cells = sparse.csr_array(data.columns(), dtype=float)
    cells.data[cells.data == MISSING] = np.nan
    model.fit(
        cells[:origin], missing=~data.observed[:origin], exposure=data.given_exposure[:origin]
    )
    ahead = data.given_exposure[origin : origin + horizon]
    forecast = model.forecast(horizon, exposure=ahead)
    means = {"model": forecast.mean.reshape(horizon, -1)}
    means |= {name: np.outer(ahead, row) for name, row in _naive(model._fit.data, floor).items()}
    lower, upper = forecast.total_interval(level)

    rows = []
    for lead in np.flatnonzero(data.observed[origin : origin + horizon]):
        actual = cells[[origin + lead]].toarray()[0]
        total, seen = actual.sum(), ~np.isnan(actual)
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
            rows.append(row)
    return rows
