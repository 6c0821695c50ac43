"""The log-Gaussian Cox process, with a rate that is constant in each of equal bins."""

import numpy as np

from bench.paper.cox_process import posterior_mean


def estimate(counts: np.ndarray, ahead: int = 0, *, bins: int) -> np.ndarray:
    size = len(counts) + ahead
    width = size / bins
    centres = (np.floor((np.arange(size) + 0.5) / width) + 0.5) * width

    def link(g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return counts.mean() * np.exp(g), np.ones_like(g)

    return posterior_mean(counts, centres, [link], heights=(0.15, 0.3, 0.6, 1.2))
