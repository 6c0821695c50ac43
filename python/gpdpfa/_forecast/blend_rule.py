"""The default forecast's distribution: a gamma level times Dirichlet shares, and Poisson noise."""

import numpy as np
from scipy.special import gammaincinv, ndtr

from gpdpfa._data.observations import MISSING, Data
from gpdpfa._forecast.blend import Blend, log_dirichlet_multinomial
from gpdpfa._forecast.level import log_negative_binomial, rolling_levels, squared_variation
from gpdpfa._types import Array

LARGEST_CHANCE = 0.999


class BlendRule:
    def __init__(self, blend: Blend, exposure: Array) -> None:
        self.blend, self.exposure = blend, exposure
        levels = rolling_levels(blend.totals, blend.exposure)
        self.level = levels[-1]
        self.leads = blend.unobserved_since + np.arange(1, len(exposure) + 1)
        self.shapes = 1 / squared_variation(blend.totals, blend.exposure, levels, self.leads)

    def mean(self) -> Array:
        if self.blend.binary:
            return np.asarray(-np.expm1(-self._hazards(self.blend.shares)))
        return np.outer(self.level * self.exposure, self.blend.shares)

    def sample(self, rng: np.random.Generator, n: int, features: Array) -> Array:
        shares, surprises = self.blend.shares[features], self._surprises(rng, n)[..., None]
        if self.blend.binary:
            chances = self._chances(shares, surprises)
            return np.asarray(rng.random(chances.shape) < chances, np.int64)
        alpha = self.blend.concentration * np.append(shares, max(1 - shares.sum(), 0))
        drawn = rng.dirichlet(alpha, surprises.shape[:2])[..., :-1]
        return np.asarray(rng.poisson(self.level * self.exposure[:, None] * surprises * drawn))

    def sample_totals(self, rng: np.random.Generator, n: int) -> Array:
        surprises = self._surprises(rng, n)
        if not self.blend.binary:
            return np.asarray(rng.poisson(self.level * self.exposure * surprises))
        # Features whose shares lie within 5% of each other take one binomial.
        bins = np.round(20 * np.log(self.blend.shares))
        _, groups, sizes = np.unique(bins, return_inverse=True, return_counts=True)
        shares = np.bincount(groups, self.blend.shares) / sizes
        totals = [
            rng.binomial(sizes, self._chances(shares, s[:, None])).sum(axis=1) for s in surprises
        ]
        return np.array(totals)

    def log_density(self, more: Data) -> float:
        cells = more.columns().tocsr()
        hazards = self._hazards(self.blend.shares) if self.blend.binary else None
        total = 0.0
        for step in np.flatnonzero(more.observed):
            stored = slice(*cells.indptr[step : step + 2])
            features, counts = cells.indices[stored], cells.data[stored]
            seen = counts != MISSING
            if hazards is not None:
                total += np.log(-np.expm1(-hazards[step, features[seen]])).sum()
                total -= hazards[step].sum() - hazards[step, features].sum()
                continue
            visible = np.delete(self.blend.shares, features[~seen]).sum()
            mean = self.level * self.exposure[step] * visible
            total += float(log_negative_binomial(counts[seen].sum(), mean, self.shapes[step]))
            total += log_dirichlet_multinomial(
                counts[seen],
                self.blend.shares[features[seen]] / visible,
                self.blend.concentration * visible,
            )
        return float(total)

    def _surprises(self, rng: np.random.Generator, n: int) -> Array:
        """Gammas of mean 1, tied from step to step as the points of a random walk are."""
        strides = np.sqrt(np.diff(self.leads, prepend=0))
        walk = np.cumsum(strides * rng.standard_normal((n, len(self.leads))), axis=1)
        return np.asarray(gammaincinv(self.shapes, ndtr(walk / np.sqrt(self.leads))) / self.shapes)

    def _hazards(self, shares: Array) -> Array:
        """-ln P(0) by step and feature, which unlike P(1) is proportional to the exposure."""
        last = self.blend.exposure[-1]
        chances = np.minimum(self.level * last * shares, LARGEST_CHANCE)
        return np.outer(self.exposure / last, -np.log1p(-chances))

    def _chances(self, shares: Array, surprises: Array) -> Array:
        """P(1) given the surprises, at the rates that make its mean come out as `mean()`."""
        shapes = self.shapes[:, None]
        rates = shapes * np.expm1(np.minimum(self._hazards(shares) / shapes, 500))
        return np.asarray(-np.expm1(-rates * surprises))
