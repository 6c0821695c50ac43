"""How the forecast would have done from past origins, beside the naive one."""

import numpy as np
import pandas as pd

from gpdpfa._expectation.ahead import Ahead
from gpdpfa._posterior.summaries import Posterior


def track_record(posterior: Posterior) -> pd.DataFrame:
    """A row for each `method`, with the root mean square `cell_error` and `total_error`.

    The naive forecast repeats the last observed step, or the last at the same time of the longest
    season. Nothing is refitted, so the factors and the weights have seen the outcomes.
    """
    layer = posterior.derived(Ahead)
    run, trials, exposure = layer.sample, layer.trials(), layer.basis.exposure
    period = max((season.period for season in layer.seasons if not season.is_monthly), default=1)
    sources = trials.targets - period * (1 + (trials.targets - trials.origins) // period)
    while (is_unseen := (sources >= 0) & (exposure[sources] == 0)).any():
        sources = sources - period * is_unseen
    rows = (sources >= 0) & (exposure[trials.targets] > 0)
    targets, sources = trials.targets[rows], sources[rows]
    is_known = (run.seen[targets] == 1) & (run.seen[sources] == 1)
    forecasts = {
        "model": layer.foretold(run, trials)[0][rows],
        "seasonal naive" if period > 1 else "naive": run.counts[sources]
        * (exposure[targets] / exposure[sources])[:, None],
    }
    weights, table = layer.sample_weights, []
    for method, means in forecasts.items() if len(targets) else ():
        errors = (run.counts[targets] - means) * is_known
        squares = (errors**2 @ weights).mean() / weights.sum(), ((errors @ weights) ** 2).mean()
        table.append(
            (
                method,
                len(targets),
                int((trials.targets - trials.origins).max()) + 1,
                *np.sqrt(squares),
            )
        )
    return pd.DataFrame(table, columns=["method", "trials", "horizon", "cell_error", "total_error"])
