"""What the tables share."""

import warnings
from typing import Any

import pandas as pd

import gpdpfa


def fitted(X: Any, sweeps: int, seed: int, missing: Any = None, **settings: Any) -> gpdpfa.Model:
    """Half of the sweeps are burn-in."""
    schedule = {"n_burnin": sweeps // 2, "n_samples": max(sweeps // 20, 1), "thin": 10}
    model = gpdpfa.Model.paper(
        **schedule, random_state=seed, n_threads=1, progress=False, **settings
    )
    with warnings.catch_warnings(action="ignore"):
        return model.fit(X, missing=missing)


def summarize(rows: list[dict], keys: list[str], digits: dict[str, int]) -> pd.DataFrame:
    """Mean ± standard error."""
    groups = pd.DataFrame(rows).groupby(keys, sort=False)
    mean = groups.mean()
    error = groups.sem()
    columns = {
        name: [
            "" if pd.isna(m) else f"{m:.{n}f}" + ("" if pd.isna(e) else f" ± {e:.{n}f}")
            for m, e in zip(mean[name], error[name], strict=True)
        ]
        for name, n in digits.items()
    }
    return pd.DataFrame(columns, mean.index).reset_index()
