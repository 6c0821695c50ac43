"""Straight lines through the last steps of some series, carried on with damping."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpdpfa._expectation.panels import DensePanel
from gpdpfa._types import Array

MEMORY = 12  # In steps
DAMPING = 0.97  # What each step keeps of the slope (Gardner and McKenzie 1985)
EVEN_ODDS = 9  # At this squared t-statistic, the line and the flat level weigh the same.
LOWEST, HIGHEST = 0.02, 10  # A trend stays within these multiples of the level.


@dataclass(frozen=True)
class Lines:
    """By series, in multiples of its flat offset."""

    levels: Array  # At the last step
    slopes: Array
    weights: Array  # Against no trend

    @classmethod
    def of(cls, panel: DensePanel) -> Self:
        """By weighted least squares. The panel's last step is empty."""
        counts, offsets = panel.counts[:-1], panel.offsets[0][:-1]
        times = np.arange(1 - len(counts), 1)[:, None]
        weights = np.exp(times / MEMORY) * offsets + 1e-100
        weights /= weights.sum(axis=0)
        ratios = counts / np.maximum(offsets, 1e-100)
        middle, mean = (weights * times).sum(axis=0), (weights * ratios).sum(axis=0)
        pulls = (
            weights * (times - middle) / ((weights * (times - middle) ** 2).sum(axis=0) + 1e-100)
        )
        slopes = (pulls * ratios).sum(axis=0)
        noise = (weights * (ratios - mean - slopes * (times - middle)) ** 2).sum(axis=0)
        variances = noise * (pulls**2).sum(axis=0)
        return cls(
            mean - slopes * middle, slopes, slopes**2 / (slopes**2 + EVEN_ODDS * variances + 1e-100)
        )

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """With one more series at the end, which has no trend."""
        fields = ("levels", "slopes", "weights")
        return cls(*(np.concatenate([*(getattr(p, name) for p in parts), [0]]) for name in fields))

    def carry(self, flat_levels: Array, leads: Array, chosen: Array | slice) -> Array:
        """Leads x chosen series: `flat_levels`, moved towards their lines."""
        reach = DAMPING * (1 - DAMPING ** leads[:, None]) / (1 - DAMPING)
        lines = np.clip(
            self.levels[chosen] + reach * self.slopes[chosen],
            LOWEST * flat_levels,
            HIGHEST * flat_levels,
        )
        return np.asarray(flat_levels + self.weights[chosen] * (lines - flat_levels))
