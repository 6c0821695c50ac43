"""The default forecast's distribution: a gamma level times Dirichlet shares, and Poisson noise."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtr, softmax

from gpdpfa._data.observations import Data
from gpdpfa._forecast.future import Future
from gpdpfa._forecast.level import log_negative_binomial
from gpdpfa._types import Array

LARGEST_CHANCE = 0.999
CONCENTRATIONS = np.geomspace(0.1, 1e10, 100)


@dataclass(frozen=True)
class Blend:
    levels: Array  # By step ahead, the total per unit of exposure
    shapes: Array  # Of its gamma
    shares: Callable[[Array], Array]  # Of these features, in one row or one for each step
    concentration: float  # Of a Dirichlet around the shares


class BlendRule:
    def __init__(self, blend: Blend, future: Future, data: Data, binary: bool) -> None:
        self.blend, self.future, self.binary = blend, future, binary
        self.totals, self.shapes = blend.levels * future.exposure, blend.shapes
        self.all_features = np.arange(data.n_features)
        self.last_exposure = data.exposure[data.observed][-1]

    def mean(self, features: Array) -> Array:
        shares = self.blend.shares(features)
        if self.binary:
            return np.asarray(-np.expm1(-self._hazards(shares)))
        return np.asarray(self.totals[:, None] * shares)

    def sample(self, rng: np.random.Generator, n: int, features: Array) -> Array:
        shares, surprises = self.blend.shares(features), self._surprises(rng, n)[..., None]
        if self.binary:
            chances = self._chances(shares, surprises)
            return np.asarray(rng.random(chances.shape) < chances, np.int64)
        alpha = self.blend.concentration * np.column_stack([shares, _rest(shares)])
        by_step = np.broadcast_to(alpha, (len(self.totals), alpha.shape[1]))
        drawn = np.stack([rng.dirichlet(row, n)[:, :-1] for row in by_step], axis=1)
        return np.asarray(rng.poisson(self.totals[:, None] * surprises * drawn))

    def sample_totals(self, rng: np.random.Generator, n: int) -> Array:
        surprises = self._surprises(rng, n)
        if not self.binary:
            return np.asarray(rng.poisson(self.totals * surprises))
        # Features whose shares lie within 5% of each other take one binomial.
        each = self.blend.shares(self.all_features)
        bins = np.round(20 * np.log(each.mean(axis=0)))
        _, groups, sizes = np.unique(bins, return_inverse=True, return_counts=True)
        shares = np.array([np.bincount(groups, row) for row in each]) / sizes
        listed = [
            rng.binomial(sizes, self._chances(shares, s[:, None])).sum(axis=1) for s in surprises
        ]
        return np.asarray(listed + rng.poisson(self.totals * _rest(each) * surprises))

    def log_density(self, more: Data, features: Array) -> float:
        """`features` are the columns of `more`."""
        cells, gaps = more.seen().tocsr(), more.gaps().tocsr()
        shares = self.blend.shares(features)
        hazards = self._hazards(shares) if self.binary else None
        total = 0.0
        for step in np.flatnonzero(more.observed):
            stored, row = slice(*cells.indptr[step : step + 2]), shares[step % len(shares)]
            present, counts = cells.indices[stored], cells.data[stored]
            seen = 1 - gaps[[step]].toarray()[0]
            rest = float(_rest(row[None])[0])  # A tensor's combinations that are not listed
            if hazards is not None:
                exposed = hazards[step] * seen
                total += np.log(-np.expm1(-exposed[present])).sum()
                total -= exposed.sum() - exposed[present].sum() + self.totals[step] * rest
                continue
            visible = row @ seen + rest
            total += float(
                log_negative_binomial(counts.sum(), self.totals[step] * visible, self.shapes[step])
            )
            total += float(
                log_dirichlet_multinomial(
                    counts, (row * seen)[present] / visible, self.blend.concentration * visible
                )
            )
        return float(total)

    def _surprises(self, rng: np.random.Generator, n: int) -> Array:
        """Gammas of mean 1, tied from step to step as the points of a random walk are."""
        leads = self.future.leads
        walk = np.cumsum(
            np.sqrt(np.diff(leads, prepend=0)) * rng.standard_normal((n, len(leads))), axis=1
        )
        return np.asarray(gammaincinv(self.shapes, ndtr(walk / np.sqrt(leads))) / self.shapes)

    def _hazards(self, shares: Array) -> Array:
        """-ln P(0) by step and feature, which unlike P(1) is proportional to the exposure."""
        last = self.last_exposure
        chances = np.minimum(self.blend.levels[:, None] * last * shares, LARGEST_CHANCE)
        return np.asarray(self.future.exposure[:, None] / last * -np.log1p(-chances))

    def _chances(self, shares: Array, surprises: Array) -> Array:
        """P(1) given the surprises, at the rates that make its mean come out as `mean()`."""
        shapes = self.shapes[:, None]
        rates = shapes * np.expm1(np.minimum(self._hazards(shares) / shapes, 500))
        return np.asarray(-np.expm1(-rates * surprises))


def _rest(shares: Array) -> Array:
    rest = 1 - shares.sum(axis=1)
    return np.where(rest > 1e-9, rest, 0)


def fit_concentration(trials: Iterable[tuple[float, Array, Array]]) -> float:
    """From past steps: each one's weight, its non-zeros, and the shares forecast for them."""
    evidence = np.zeros(len(CONCENTRATIONS))
    for weight, counts, shares in trials:
        evidence += weight * log_dirichlet_multinomial(counts, shares, CONCENTRATIONS)
    return float(np.exp(softmax(evidence) @ np.log(CONCENTRATIONS)))


def log_dirichlet_multinomial(counts: Array, shares: Array, concentration: Array | float) -> Array:
    """The categories with a count of zero may be left out, which SciPy's version does not allow."""
    alpha, total = np.multiply.outer(concentration, shares), counts.sum()
    cells = (gammaln(counts + alpha) - gammaln(alpha)).sum(axis=-1) - gammaln(counts + 1).sum()
    return np.asarray(
        cells + gammaln(total + 1) + gammaln(concentration) - gammaln(total + concentration)
    )
