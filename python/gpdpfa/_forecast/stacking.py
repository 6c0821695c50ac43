"""Weights for a mixture of forecasts of Poisson means."""

import numpy as np

from gpdpfa._types import Array


def stack(members: Array, counts: Array, importance: Array, weights: Array, rounds: int) -> Array:
    """Climbs the likelihood from `weights`, which add up to 1. Stopping early keeps them broad."""
    if not counts.any():
        return weights
    kind = members.dtype
    sums, means = members @ importance.astype(kind), members[:, counts > 0] + 1e-12
    tokens = (importance * counts)[counts > 0]
    for _ in range(rounds):
        mean = weights.astype(kind) @ means
        gradient = means @ (tokens / mean).astype(kind) - sums
        gradient -= weights @ gradient
        direction = weights * gradient
        # Newton's step along that direction. That of EM would crawl on large counts.
        curvature = tokens @ (direction.astype(kind) @ means / mean).astype(float) ** 2
        steepest = np.abs(gradient[weights > 1e-3]).max()
        step = min(direction @ gradient / (curvature + 1e-30), 1 / (steepest + 1e-30))
        weights = weights * np.exp(np.clip(step * gradient, -1, 1))
        weights = np.maximum(weights / weights.sum(), 1e-6)
    return np.asarray(weights / weights.sum())
