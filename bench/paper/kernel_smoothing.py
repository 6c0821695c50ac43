"""Edge-corrected smoothing with a quartic kernel."""

import numpy as np


def estimate(counts: np.ndarray, ahead: int = 0) -> np.ndarray:
    """The bandwidth minimises an unbiased estimate of squared error; forecasts hold the level."""
    grid = np.arange(len(counts))
    candidates = []
    for bandwidth in np.geomspace(1, len(counts), 40):
        weights = np.clip(1 - (np.subtract.outer(grid, grid) / bandwidth) ** 2, 0, None) ** 2
        weights /= weights.sum(axis=1, keepdims=True)  # The edge correction
        rate = weights @ counts
        candidates.append((rate @ rate - 2 * counts @ (rate - weights.diagonal()), rate))
    best = min(candidates, key=lambda candidate: candidate[0])[1]
    return np.append(best, np.full(ahead, best[-1]))
