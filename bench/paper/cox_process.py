"""The posterior mean rate of a Cox process whose rate is a function of a Gaussian process.

The kernel is squared-exponential. Its length and height are averaged over a grid, by importance
sampling from a Laplace approximation at each point, which is exact in the limit.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import softmax, xlogy

# Gives the rate, and the derivative of its logarithm.
Link = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
SAMPLES = 300


def posterior_mean(
    counts: np.ndarray, places: np.ndarray, links: Sequence[Link], heights: Sequence[float]
) -> np.ndarray:
    """`places` locates the counts, and after them any further points to estimate."""
    rng = np.random.default_rng(0)
    log_weights = []
    rates = []
    for length in np.geomspace(0.7, len(places) / 2, 9):
        values, vectors = np.linalg.eigh(
            np.exp(-(np.subtract.outer(places, places) ** 2) / (2 * length**2))
        )
        root = vectors[:, values > 1e-6] * np.sqrt(values[values > 1e-6])
        for link, height in itertools.product(links, heights):
            basis = np.column_stack([np.ones(len(places)), height * root])  # With an unknown mean
            mode, upper = _laplace(counts, basis[: len(counts)], link)
            noise = rng.standard_normal((len(mode), SAMPLES))
            draws = mode[:, None] + solve_triangular(upper, noise)
            rate = link(basis @ draws)[0]
            fit = (xlogy(counts[:, None], rate[: len(counts)]) - rate[: len(counts)]).sum(axis=0)
            log_weights.append(
                fit + (noise**2 - draws**2).sum(axis=0) / 2 - np.log(upper.diagonal()).sum()
            )
            rates.append(rate)
    return np.hstack(rates) @ softmax(np.concatenate(log_weights))


def _laplace(counts: np.ndarray, basis: np.ndarray, link: Link) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the standard normal weights by Fisher scoring, and its precision's root."""
    mode = np.zeros(basis.shape[1])
    for _ in range(50):
        rate, slope = link(basis @ mode)
        precision = np.eye(len(mode)) + (basis.T * rate * slope**2) @ basis
        step = np.linalg.solve(precision, basis.T @ ((counts - rate) * slope) - mode)
        size = np.abs(basis @ step).max()
        mode += step / max(size, 1)
        if size < 1e-3:
            break
    return mode, cholesky(precision)
