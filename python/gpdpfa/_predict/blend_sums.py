"""Sums of the blend's cells, over groups of features and over steps.

Cells are tied in two ways. A feature's errors last from step to step. And a group's features share
a shock, whose size is what the errors of the group's own series show beyond independent cells.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from gpdpfa._predict.blend.noise import LARGEST_WALK, Noise
from gpdpfa._predict.distribution import TINY, Counts
from gpdpfa._predict.periods import Periods
from gpdpfa._types import Array

LEAST_SHOCK = 1e-9


@dataclass(frozen=True)
class Cells:
    """Steps x features."""

    counts: Counts
    lasting: Array  # The squared relative error that the next steps inherit


@dataclass(frozen=True)
class Shock:
    """Steps x groups: the variance of a multiplier of all rates, and its lasting part."""

    variance: Array
    lasting: Array


@dataclass(frozen=True)
class Sums:
    """Steps x groups, each over the group's cells."""

    means: Array
    squares: Array  # Of the means
    variances: Array
    lasting: Array  # The part of the variances that lasts

    @classmethod
    def of_poisson(cls, means: Array) -> Self:
        """Of many cells that are each nearly zero."""
        return cls(means, 0 * means, means, 0 * means)

    def plus(self, cells: Cells, members: sparse.csr_array) -> "Sums":
        squares = cells.counts.mean**2
        return Sums(
            self.means + cells.counts.mean @ members,
            self.squares + squares @ members,
            self.variances + cells.counts.variance @ members,
            self.lasting + (cells.lasting * squares) @ members,
        )

    @property
    def pairs(self) -> Array:
        """The sum of the products of different cells' means."""
        return np.maximum(self.means**2 - self.squares, 0)

    def shock(self, noise: Noise, lasting: Array) -> Shock:
        """From the noise of each group's own series, and its lasting error."""
        pairs = np.maximum(self.pairs, TINY)
        variance = (noise.around(self.means, lasting).variance - self.variances) / pairs
        variance = np.clip(variance, LEAST_SHOCK, LARGEST_WALK)
        return Shock(
            variance, np.clip((lasting * self.means**2 - self.lasting) / pairs, 0, variance)
        )

    def counts(self, shock: Shock) -> Counts:
        return Counts(self.means, self.variances + shock.variance * self.pairs)


def covariances_ahead(
    cells: Cells, members: sparse.csr_array, shock: Shock, periods: Periods
) -> Array:
    """Steps x groups: of each cell with its own feature's later cells in the period, less what
    `over_periods` will reckon for those through the shock."""
    products = cells.counts.mean * periods.later(cells.counts.mean)
    return np.asarray((cells.lasting * products) @ members - shock.lasting * (products @ members))


def over_periods(sums: Sums, shock: Shock, covariances: Array, periods: Periods) -> Counts:
    by_step = sums.counts(shock)
    ahead = np.maximum(covariances + shock.lasting * sums.means * periods.later(sums.means), 0)
    return Counts(periods.sums(by_step.mean), periods.sums(by_step.variance + 2 * ahead))
