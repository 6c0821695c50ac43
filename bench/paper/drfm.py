"""A dynamic rank factor model, by Gibbs sampling.

    z[t] = mean + loadings @ s[t] + N(0, I),    s[t, k] = rho[k] s[t - 1, k] + N(0, 1)

Each feature's counts tell only the order of its z over time (the extended rank likelihood).
This is an interpretation of the paper's one-sentence description: the transition is diagonal,
each factor's loadings share a gamma precision, and a rate is the mean of the feature's observed
counts under the predictive distribution of z.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata


class _Levels:
    """The cells, grouped by feature and count, in rising order."""

    def __init__(self, counts: np.ndarray) -> None:
        self.steps = np.argsort(counts.T, axis=1, kind="stable").ravel()
        self.features = np.repeat(np.arange(counts.shape[1]), len(counts))
        values = counts[self.steps, self.features]
        is_start = (np.diff(values, prepend=-1) != 0) | (np.diff(self.features, prepend=-1) != 0)
        self.starts = np.flatnonzero(is_start)
        self.of_cell = np.cumsum(is_start) - 1
        self.feature = self.features[self.starts]
        self.value = values[self.starts]
        self.is_lowest = np.diff(self.feature, prepend=-1) != 0

    def bounds(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ordered = z[self.steps, self.features]
        below = np.roll(np.maximum.reduceat(ordered, self.starts), 1)
        above = np.roll(np.minimum.reduceat(ordered, self.starts), -1)
        return np.where(self.is_lowest, -np.inf, below), np.where(
            np.roll(self.is_lowest, -1), np.inf, above
        )

    def draw_scores(self, rng: np.random.Generator, z: np.ndarray, mean: np.ndarray) -> None:
        for parity in (0, 1):  # Alternate levels do not bound each other.
            cells = self.of_cell % 2 == parity
            where = self.steps[cells], self.features[cells]
            low, high = (bound[self.of_cell[cells]] for bound in self.bounds(z))
            u = rng.uniform(ndtr(low - mean[where]), ndtr(high - mean[where]))
            z[where] = np.clip(mean[where] + ndtri(np.clip(u, 1e-15, 1 - 1e-15)), low, high)

    def expected_counts(self, z: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        rises = np.where(self.is_lowest, self.value, np.diff(self.value, prepend=0))
        reached = ndtr((mean[:, self.feature] - self.bounds(z)[0]) / deviation[:, self.feature])
        return np.add.reduceat(rises * reached, np.flatnonzero(self.is_lowest), axis=1)


def _gaussian(rng: np.random.Generator, precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Columns with this precision, and with means that solve it against `shift`."""
    lower = cholesky(precision, lower=True)
    white = solve_triangular(lower, shift, lower=True) + rng.standard_normal(shift.shape)
    return solve_triangular(lower.T, white)


def estimate(counts: np.ndarray, sweeps: int, seed: int, n_factors: int = 30) -> np.ndarray:
    """Rates for each step, and for one more."""
    rng = np.random.default_rng(seed)
    levels = _Levels(counts)
    n_steps = len(counts)
    n_factors = min(n_factors, n_steps - 1)
    z = ndtri(rankdata(counts + rng.uniform(0, 0.5, counts.shape), axis=0) / (n_steps + 1))
    s = np.linalg.svd(z, full_matrices=False)[0][:, :n_factors] * np.sqrt(n_steps)
    rho = np.full(n_factors, 0.5)
    shrinkage = np.ones(n_factors)
    rates = []
    for sweep in range(sweeps):
        design = np.column_stack([s, np.ones(n_steps)])
        weights = _gaussian(rng, design.T @ design + np.diag([*shrinkage, 0.01]), design.T @ z)
        loadings = weights[:-1]
        mean = weights[-1]
        shrinkage = rng.gamma(1 + counts.shape[1] / 2, 1 / (0.01 + (loadings**2).sum(axis=1) / 2))
        # The ranks fix no scale, and Gibbs steps within narrow bounds barely move it.
        precision = np.append(shrinkage, 0.01)[:, None]
        energy = ((z - design @ weights) ** 2).sum(axis=0) + (precision * weights**2).sum(axis=0)
        scale = np.sqrt(rng.gamma((n_steps + n_factors + 1) / 2, 2 / energy))
        z = z * scale
        loadings = loadings * scale
        mean = mean * scale

        evidence = (z - mean) @ loadings.T
        gram = loadings @ loadings.T
        for t in range(n_steps):
            inner = t + 1 < n_steps
            pull = rho * ((s[t - 1] if t else 0) + (s[t + 1] if inner else 0))
            s[t] = _gaussian(rng, gram + np.diag(1 + inner * rho**2), evidence[t] + pull)
        spread = 1 / (1 + (s[:-1] ** 2).sum(axis=0))
        rho = rng.normal(spread * (s[1:] * s[:-1]).sum(axis=0), np.sqrt(spread))
        levels.draw_scores(rng, z, mean + s @ loadings)

        if sweep >= sweeps // 2 and sweep % 5 == 0:
            centre = mean + np.vstack([s, rho * s[-1]]) @ loadings
            deviation = np.ones_like(centre)
            deviation[-1] = np.sqrt(1 + (loadings**2).sum(axis=0))
            rates.append(levels.expected_counts(z, centre, deviation))
    return np.mean(rates, axis=0)
