"""How the forecast would have done from past origins, beside the naive one.

It is out of sample: at each origin the blend is fitted again, to the steps before it. The factors
have seen all steps, so they are left out.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.ahead import Ahead
from gpdpfa._predict.blend.fit import fit_blend
from gpdpfa._predict.blend.history import History, View
from gpdpfa._predict.future import Future
from gpdpfa._types import Array

COLUMNS = ["method", "trials", "horizon", "cell_error", "total_error"]
N_ORIGINS = 8
LONGEST_HORIZON = 24
FEWEST_STEPS = 4
SAMPLED_CELLS = 50_000


def track_record(posterior: Posterior) -> pd.DataFrame:
    """A row for each `method`, with the root mean square `cell_error` and `total_error`.

    The naive forecast repeats the last observed step, or the last at the same time of the longest
    season.
    """
    whole = History.of(posterior, View.PAST)
    features, weights = whole.sample(np.arange(whole.n_features), SAMPLED_CELLS)
    history = replace(
        whole, counts=whole.counts[:, features], gaps=whole.gaps[:, features], factors=None
    )
    n_steps = history.n_steps
    periods = [
        c.period for c in history.covariates if 0 < 2 * c.period <= n_steps and not c.is_monthly
    ]
    period = max(periods, default=1)
    horizon = int(np.clip(min(periods, default=2), 1, min(LONGEST_HORIZON, max(n_steps // 8, 1))))
    first = max(n_steps - max(N_ORIGINS * horizon, n_steps // 4), n_steps // 2, FEWEST_STEPS)
    origins = np.unique(np.linspace(first, n_steps - horizon, N_ORIGINS).round().astype(int))
    by_origin = [
        _errors(history, origin, horizon, period)
        for origin in origins
        if first <= n_steps - horizon and history.totals[:origin].any()
    ]
    errors = np.concatenate([np.zeros((2, 0, len(features))), *by_origin], axis=1)
    if not (n_trials := errors.shape[1]):
        return pd.DataFrame(columns=COLUMNS)
    methods = ["model", "seasonal naive" if period > 1 else "naive"]
    of_cells = np.sqrt((errors**2 @ weights).mean(axis=1) / weights.sum())
    of_totals = np.sqrt(((errors @ weights) ** 2).mean(axis=1))
    values = methods, n_trials, horizon, of_cells, of_totals
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


def _errors(history: History, origin: int, horizon: int, period: int) -> Array:
    """The two methods x steps x features; zero where either cell had a gap."""
    exposure = history.exposure
    features = np.arange(history.n_features)
    targets = origin + np.arange(horizon)
    sources = targets - period * (1 + (targets - origin) // period)
    while (is_unseen := (sources >= 0) & (exposure[sources.clip(0)] == 0)).any():
        sources = sources - period * is_unseen
    is_tried = (sources >= 0) & (exposure[targets] > 0)
    targets = targets[is_tried]
    sources = sources[is_tried]
    if not len(targets):
        return np.zeros((2, 0, len(features)))
    covariates = tuple(covariate.at(targets) for covariate in history.covariates)
    future = Future(pd.Index(targets), exposure[targets], covariates, targets + 1 - origin)
    ahead = Ahead(fit_blend(history.between(0, origin), View.PAST))
    means = ahead.rates(future, features) * exposure[targets, None]
    counts, gaps = history.cells_at(targets[:, None], features[None])
    earlier, earlier_gaps = history.cells_at(sources[:, None], features[None])
    forecasts = [
        -np.expm1(-means) if history.is_binary else means,
        earlier * (exposure[targets] / exposure[sources])[:, None],
    ]
    return np.asarray((counts - forecasts) * (gaps + earlier_gaps == 0))
