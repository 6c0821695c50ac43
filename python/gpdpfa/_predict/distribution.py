"""The one distribution of a count, behind every interval, sample, score and p-value."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import betainc, betaincc, betaln, gammaln, pdtr, pdtrc, xlog1py, xlogy

from gpdpfa._types import Array

TINY = 1e-100
LEAST_EXCESS = 1e-7  # Of variance over mean, beyond 1. It stands for the Poisson.
POISSON_SHARE = 0.001  # Mixed into a binomial, so that no count is impossible: timetables change.
IDLE = 0.5  # At a lower mean nothing is timetabled, so a second count is not ruled out.


@dataclass(frozen=True)
class Counts:
    """Panjer's family: binomial where the variance is below the mean, Poisson where it is at it,
    and negative binomial above. The two arrays have one shape."""

    mean: Array
    variance: Array
    is_binary: bool = False

    @classmethod
    def of_chances(cls, chances: Array) -> Self:
        return cls(chances, chances * (1 - chances), is_binary=True)

    def __getitem__(self, cells: Any) -> "Counts":
        return Counts(self.mean[cells], self.variance[cells], self.is_binary)

    def thinned(self, parts: Array) -> "Counts":
        """Of cells that are seen only in part."""
        if self.is_binary:
            return Counts.of_chances(-np.expm1(xlog1py(parts, -self.mean)))
        return Counts(parts * self.mean, parts * self.mean + parts**2 * (self.variance - self.mean))

    def log_pmf(self, counts: Array) -> Array:
        mean, is_binomial, size, odds = self._parameters
        if self.is_binary:
            return np.log(np.maximum(np.where(counts > 0, mean, 1 - mean), TINY))
        ways = -betaln(counts + 1, size) - np.log(counts + size)
        result = np.asarray(ways + xlogy(counts, odds) - (counts + size) * np.log1p(odds))
        if is_binomial.any():
            counts = np.broadcast_to(counts, mean.shape)[is_binomial]
            result[is_binomial] = _log_binomial(counts, size[is_binomial], mean[is_binomial])
        return result

    def at_most(self, counts: Array) -> Array:
        return self._tail(counts, betaincc, pdtr, beyond_all=1)

    def above(self, counts: Array) -> Array:
        return self._tail(counts, betainc, pdtrc, beyond_all=0)

    def log_p_values(self, counts: Array) -> Array:
        """Twice the smaller tail."""
        at_least = np.where(counts > 0, self.above(np.maximum(counts - 1, 0)), 1)
        tails = np.minimum(at_least, self.at_most(counts))
        # Where a tail underflows, its first term is nearly all of it.
        logs = np.where(tails > 1e-300, np.log(np.maximum(tails, 1e-300)), self.log_pmf(counts))
        return np.minimum(np.log(2) + logs, 0)

    def quantile(self, chance: float) -> Array:
        """By bisection, between Cantelli's bounds."""
        deviation = np.sqrt(self.variance + self.mean)
        low = np.floor(self.mean - deviation * np.sqrt((1 - chance) / chance)).clip(0)
        high = np.ceil(self.mean + deviation * np.sqrt(chance / (1 - chance)))
        high = np.where(self.mean <= 1 - chance, 0, high)  # Markov's bound settles thin cells.
        low, high = (end.clip(max=2**62).astype(np.int64) for end in (low, high))
        while (is_open := low < high).any():
            middle = low[is_open] + (high[is_open] - low[is_open]) // 2
            is_enough = self[is_open].at_most(middle) >= chance
            high[is_open] = np.where(is_enough, middle, high[is_open])
            low[is_open] = np.where(is_enough, low[is_open], middle + 1)
        return np.asarray(high)

    def interval(self, tail: float) -> Array:
        return np.array([self.quantile(tail), self.quantile(1 - tail)])

    def sample(self, rng: np.random.Generator) -> Array:
        mean, is_binomial, size, odds = self._parameters
        rates = mean.copy()
        is_mixed = ~is_binomial & (odds > LEAST_EXCESS)
        rates[is_mixed] = rng.gamma(size[is_mixed], odds[is_mixed])
        counts = rng.poisson(rates)
        if is_binomial.any():
            chosen = is_binomial & (rng.random(mean.shape) >= self._poisson_share)
            counts[chosen] = rng.binomial(size[chosen].astype(np.int64), (mean / size)[chosen])
        return np.asarray(counts)

    @property
    def _poisson_share(self) -> float:
        return 0 if self.is_binary else POISSON_SHARE

    @cached_property
    def _parameters(self) -> tuple[Array, Array, Array, Array]:
        """The mean, which branch, its trials or shape, and the negative binomial's odds."""
        mean = np.maximum(self.mean, TINY)
        excess = (self.variance - self.mean) / mean
        odds = np.maximum(excess, LEAST_EXCESS)
        if self.is_binary:
            return mean, np.ones(mean.shape, bool), np.ones(mean.shape), odds
        is_binomial = (excess < -0.01) & (mean > IDLE)
        # Trials are whole, so the variance is only near the one that was asked for.
        trials = np.maximum(np.ceil(mean), np.rint(mean / np.maximum(-excess, 0.01)))
        return mean, is_binomial, np.where(is_binomial, trials, mean / odds), odds

    def _tail(self, counts: Array, of_beta: Any, of_poisson: Any, beyond_all: int) -> Array:
        mean, is_binomial, size, odds = self._parameters
        rest = size - is_binomial * counts
        chances = np.where(is_binomial, mean / size, odds / (1 + odds))
        tails = np.where(rest > 0, of_beta(counts + 1, np.maximum(rest, TINY), chances), beyond_all)
        if not (self._poisson_share and is_binomial.any()):
            return tails
        return np.asarray(tails + POISSON_SHARE * is_binomial * (of_poisson(counts, mean) - tails))


def _log_binomial(counts: Array, trials: Array, mean: Array) -> Array:
    misses = np.maximum(trials - counts, 0)
    ways = -betaln(counts + 1, misses + 1) - np.log1p(trials)
    binomial = ways + xlogy(counts, mean / trials) + xlog1py(misses, -mean / trials)
    poisson = xlogy(counts, mean) - mean - gammaln(counts + 1)
    return np.asarray(
        np.logaddexp(
            np.where(counts <= trials, binomial, -np.inf) + np.log1p(-POISSON_SHARE),
            poisson + np.log(POISSON_SHARE),
        )
    )
