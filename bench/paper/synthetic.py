"""Table 2: one series with a known rate."""

from functools import partial

import joblib
import numpy as np
import pandas as pd

import gpdpfa
from bench.paper import independent_gamma, kernel_smoothing, lgcp, sgcp
from bench.paper.common import summarize

WITHHELD = 5
AS_PRINTED = {"scale": 1.0, "theta_start": 0.01, "start_prior": (1.0, 1.0)}


def true_rates() -> dict[str, tuple[np.ndarray, float]]:
    """Each rate on its grid, and the grid's step."""
    t1 = np.arange(51.0)
    t2 = 0.2 * np.arange(26)
    t3 = np.arange(101.0)
    return {
        "SDS1": (2 * np.exp(-t1 / 15) + np.exp(-(((t1 - 25) / 10) ** 2)), 1.0),
        "SDS2": (5 * np.sin(t2**2) + 6, 0.2),
        "SDS3": (np.interp(t3, [0, 30, 50, 75, 100], [2, 3, 1, 2.5, 3]), 1.0),
    }


def _gpar(counts: np.ndarray, ahead: int = 0, **settings: object) -> np.ndarray:
    model = gpdpfa.GPAR.paper(random_state=0, progress=False, **settings).fit(counts)
    return np.append(model.rate(), model.forecast(ahead).mean if ahead else [])


def _score(name: str, seed: int, quick: bool) -> list[dict]:
    short = {"n_burnin": 100, "n_samples": 20} if quick else {}
    methods = {
        "GPAR": partial(_gpar, **short),
        "GPAR as printed": partial(_gpar, **short, **AS_PRINTED),
        "GPAR, no time": independent_gamma.estimate,
        "SGCP": sgcp.estimate,
        "KS": kernel_smoothing.estimate,
        **{f"LGCP{bins}": partial(lgcp.estimate, bins=bins) for bins in (10, 25, 100)},
    }
    rate, step = true_rates()[name]
    counts = np.random.default_rng(seed).poisson(rate)
    return [
        {
            "data": name,
            "method": label,
            "MSE": step * ((method(counts) - rate) ** 2).sum(),
            "PMSE": step * ((method(counts[:-WITHHELD], WITHHELD) - rate)[-WITHHELD:] ** 2).sum(),
        }
        for label, method in methods.items()
    ]


def table(quick: bool) -> pd.DataFrame:
    jobs = [(name, seed, quick) for name in true_rates() for seed in range(1 if quick else 30)]
    scores = joblib.Parallel(n_jobs=-1)(joblib.delayed(_score)(*job) for job in jobs)
    return summarize(
        [row for rows in scores for row in rows], ["data", "method"], {"MSE": 2, "PMSE": 2}
    )
