"""Straight lines through the last steps of some series, carried on with damping."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpdpfa._predict.blend.series import Series
from gpdpfa._types import Array

MEMORY = 12  # In steps
DAMPING = 0.97  # What each step keeps of the slope (Gardner and McKenzie 1985)
EVEN_ODDS = 9  # At this squared t-statistic, the line and the flat level weigh the same.
# A trend stays within these multiples of the level.
LOWEST = 0.02
HIGHEST = 10


@dataclass(frozen=True)
class Trend:
    """By series, in the units of its level."""

    levels: Array  # At the last step
    slopes: Array
    weights: Array  # Against no trend

    @classmethod
    def of(cls, series: Series) -> Self:
        """By weighted least squares."""
        ratios = series.adjusted / series.shifts
        times = np.arange(1 - len(ratios), 1)[:, None]
        offsets = series.exposure * series.pattern.fitted * series.shifts
        weights = np.exp(times / MEMORY) * series.weights * offsets + 1e-100
        weights /= weights.sum(axis=0)
        middle = (weights * times).sum(axis=0)
        mean = (weights * ratios).sum(axis=0)
        pulls = weights * (times - middle)
        pulls /= (pulls * (times - middle)).sum(axis=0) + 1e-100
        slopes = (pulls * ratios).sum(axis=0)
        noise = (weights * (ratios - mean - slopes * (times - middle)) ** 2).sum(axis=0)
        variances = noise * (pulls**2).sum(axis=0)
        sureness = slopes**2 / (slopes**2 + EVEN_ODDS * variances + 1e-100)
        return cls(mean - slopes * middle, slopes, sureness)

    def __getitem__(self, series: Array) -> "Trend":
        return Trend(self.levels[series], self.slopes[series], self.weights[series])

    def growth(self, flat_levels: Array, leads: Array) -> Array:
        """Leads x series: what moves the levels towards their lines."""
        reach = DAMPING * (1 - DAMPING ** leads[:, None]) / (1 - DAMPING)
        lines = (self.levels + reach * self.slopes) / (flat_levels + 1e-100)
        return np.asarray(1 + self.weights * (np.clip(lines, LOWEST, HIGHEST) - 1))
