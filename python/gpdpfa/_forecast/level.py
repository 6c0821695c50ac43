"""The next steps' total, and how far off it may be, learned from the totals so far."""

import numpy as np
import scipy  # Its signal module is large, and loads on first use.
from scipy.special import gammaln, softmax, xlogy

from gpdpfa._types import Array

# Exponential averages from the last value to the plain mean.
SMOOTHING_RATES = np.array([1, 0.5, 0.25, 0.1, 0.04, 0.015, 0])
ERROR_MEMORY = 5.0  # Steps over which an average's past errors are forgotten
SPREAD_MEMORY = 20.0
PRIOR_COUNT = 0.05  # Keeps the level above zero after a run of empty steps
SQUARED_VARIATIONS = np.geomspace(1e-6, 10, 120)


def _discounted(values: Array, keep: float) -> Array:
    return np.asarray(scipy.signal.lfilter([1.0], [1.0, -keep], values, axis=-1))


def rolling_levels(totals: Array, exposure: Array) -> Array:
    """Entry t is the level, per unit of exposure, that steps 0..t alone would forecast."""
    averages = np.array(
        [
            (_discounted(totals, 1 - rate) + PRIOR_COUNT) / _discounted(exposure, 1 - rate)
            for rate in SMOOTHING_RATES
        ]
    )
    # What each average said of each step, from one and from two steps before.
    deviance, expected, actual, tried = np.zeros((4, *averages.shape))
    for lag in (1, 2):
        seen, said = totals[lag:], averages[:, :-lag] * exposure[lag:]
        deviance[:, lag:] += 2 * (xlogy(seen, seen / said) - seen + said)
        expected[:, lag:] += said
        actual[:, lag:] += seen
        tried[:, lag:] += 1
    keep = np.exp(-1 / ERROR_MEMORY)
    deviance, expected, actual, tried = _discounted(
        np.array([deviance, expected, actual, tried]), keep
    )
    # A quasi-likelihood with unknown dispersion; each step was tried twice, hence 4 and not 2.
    weights = softmax(-tried / 4 * np.log(np.maximum(deviance, 0) + 1e-9), axis=0)
    # An average lags a rise or a fall. Half of its recent bias is made up.
    catch_up = np.sqrt(np.clip((actual + 1) / (expected + 1), 0.25, 4))
    return np.asarray((weights * averages * catch_up).sum(axis=0))


# scipy.stats.nbinom takes p, which rounds to 1 at large shapes, and only whole counts.
def log_negative_binomial(count: Array, mean: Array, shape: Array) -> Array:
    ways = gammaln(count + shape) - gammaln(shape) - gammaln(count + 1)
    return np.asarray(ways - shape * np.log1p(mean / shape) + xlogy(count, mean / (mean + shape)))


def level_and_shapes(totals: Array, exposure: Array, leads: Array) -> tuple[float, Array]:
    """The next steps' total per unit of exposure, and for each lead the shape of its gamma."""
    levels = rolling_levels(totals, exposure)
    return levels[-1], 1 / _squared_variation(totals, exposure, levels, leads)


def _squared_variation(totals: Array, exposure: Array, levels: Array, leads: Array) -> Array:
    """For each lead time, the level's variance over its squared mean, beyond Poisson noise.

    It is fitted to past errors at leads 1, 2, 4..., and grows as a random walk's past the last.
    """
    tested = [lead for lead in 2 ** np.arange(8) if lead == 1 or lead <= len(totals) // 3]
    grid = SQUARED_VARIATIONS[:, None]
    fitted = []
    for lead in tested:
        seen, said = totals[lead:][-200:], (levels[:-lead] * exposure[lead:])[-200:]
        recency = np.exp(-np.arange(len(seen))[::-1] / SPREAD_MEMORY)
        evidence = log_negative_binomial(seen, said, 1 / grid) @ recency
        fitted.append(softmax(evidence) @ SQUARED_VARIATIONS)
    within = np.interp(leads, tested, np.maximum.accumulate(fitted))
    return np.asarray(
        np.minimum(within * np.maximum(leads / tested[-1], 1), SQUARED_VARIATIONS[-1])
    )
