"""When each factor stands out, and which few factors a reader is shown first."""

import numpy as np
from scipy.special import rel_entr

from gpdpfa._posterior.factors import Factors
from gpdpfa._types import Array

N_LEADING = 12  # About as many colours as an eye can tell apart
OF_USUAL = 0.5  # Of the share that a factor has in the step of its average count
OF_QUARTILE = 2.5  # Of the lower quartile of its shares
OF_PEAK = 0.7  # Of the highest of its shares
TAIL = 0.1
STEADY = 0.2  # In nats: what a factor's size is worth, beside what it tells of the time


def step_shares(factors: Factors) -> Array:
    """Steps x factors; zero at steps that were not observed."""
    shares = factors.strengths / np.maximum(factors.strengths.sum(axis=1, keepdims=True), 1e-300)
    return np.asarray(shares * factors.fit.data.observed[:, None])


def eras(factors: Factors) -> tuple[Array, Array, Array]:
    """The first step, the peak and the last step of each factor.

    An era spans the middle 80% of the counts that a factor has above its background. Without that
    threshold, a small leak over many steps would stretch it.
    """
    shares = step_shares(factors)
    counts = factors.strengths * factors.fit.data.exposure[:, None]
    excess = np.maximum(shares - _background(shares, counts), 0) * counts.sum(axis=1, keepdims=True)
    return _quantile(excess, TAIL), shares.argmax(axis=0), _quantile(excess, 1 - TAIL)


def leading_factors(factors: Factors, n: int = N_LEADING) -> list[int]:
    """Those with the largest mean share of a step, or of rows the most telling; earliest first."""
    shares = step_shares(factors)
    merits = _telling(factors, shares) if factors.fit.prior.rows else shares.sum(axis=0)
    largest = np.argsort(-merits, kind="stable")[:n]
    return sorted(largest.tolist(), key=_quantile(shares, 0.5).__getitem__)


def _telling(factors: Factors, shares: Array) -> Array:
    """The largest factors of rows are turns of phrase, which have common features at all times. So
    this is what a factor tells of the time, and the square of what it tells of the features."""
    seen = shares[factors.fit.data.observed]
    of_time = (rel_entr(seen, seen.mean(axis=0)) + STEADY * seen).sum(axis=0)
    phi = factors.modes[0]
    cells = phi.counted.tocoo()
    terms = rel_entr(cells.data, phi.rates(factors.shares)[cells.row])
    return np.asarray(of_time * np.bincount(cells.col, terms, len(factors)) ** 2)


def _background(shares: Array, counts: Array) -> Array:
    """By factor. One that is always there, and has no high peak, stands above it throughout."""
    usual = (counts * shares).sum(axis=0) / np.maximum(counts.sum(axis=0), 1e-300)
    is_used = shares.any(axis=1)
    quartile = np.quantile(shares[is_used], 0.25, axis=0) if is_used.any() else 0
    plateau = np.minimum(OF_QUARTILE * quartile, OF_PEAK * shares.max(axis=0))
    return np.asarray(np.maximum(OF_USUAL * usual, plateau))


def _quantile(weights: Array, part: float) -> Array:
    """For each column, the step by which that part of its weight has come."""
    running = np.cumsum(weights, axis=0)
    return np.asarray(np.argmax(running >= part * running[-1], axis=0))
