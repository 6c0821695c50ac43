"""The sigmoidal Gaussian Cox process: a ceiling times the logistic of a Gaussian process.

Counts on a grid have a tractable likelihood, so no thinned events need to be sampled.
"""

from functools import partial

import numpy as np
from scipy.special import expit, logit

from bench.paper.cox_process import posterior_mean


def estimate(counts: np.ndarray, ahead: int = 0) -> np.ndarray:
    def link(ceiling: float, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = expit(g + logit(1 / ceiling))
        return ceiling * counts.mean() * share, 1 - share

    links = [partial(link, ceiling) for ceiling in (1.4, 2, 3, 5)]
    return posterior_mean(counts, np.arange(len(counts) + ahead), links, heights=(0.5, 1, 2))
