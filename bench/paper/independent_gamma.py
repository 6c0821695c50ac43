"""GPAR without time dependence: each step's rate is a fresh draw from one gamma."""

import numpy as np

from bench.paper.common import fitted


def estimate(counts: np.ndarray, ahead: int = 0) -> np.ndarray:
    """The gamma's shape matches the counts' overdispersion, and a tight prior pins each c_t."""
    excess = max(counts.var() - counts.mean(), 0.02 * counts.mean() ** 2)
    settings = {
        "dynamics": "static",
        "theta_start": counts.mean() ** 2 / excess,
        "e0": 1e4,
        "f0": 1e4,
    }
    rate = fitted(counts[:, None], 4000, 0, n_factors=1, **settings).rate()[:, 0]
    return np.append(rate, np.full(ahead, rate.mean()))
