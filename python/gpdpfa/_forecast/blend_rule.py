"""The default forecast: negative binomial cells around the expectation, tied by a shared shock."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import gammaincinv, ndtr

from gpdpfa._data.observations import Data
from gpdpfa._expectation.ahead import Ahead
from gpdpfa._expectation.panels import DensePanel
from gpdpfa._expectation.spread import LEAST_EXCESS, log_density, quantiles
from gpdpfa._expectation.trends import Lines
from gpdpfa._expectation.within import LARGEST_CHANCE
from gpdpfa._forecast.future import Future
from gpdpfa._forecast.rule import NUMBERS_FOR_A_CELL
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

UNLISTED = -1  # The position of a tensor's combination that has not occurred


class BlendRule:
    """`features` are positions, or for a tensor also rows of codes."""

    def __init__(self, posterior: Posterior, future: Future, trend: bool) -> None:
        self.posterior, self.future, self.trend = posterior, future, trend
        self.layer = layer = posterior.derived(Ahead)
        self.is_binary, basis = posterior.fit.prior.binary, layer.basis
        self.last_exposure = basis.exposure[-2]
        # The chance of a one is not proportional to exposure, so `_exposed` applies that.
        exposure = (
            np.full(len(future.steps), self.last_exposure) if self.is_binary else future.exposure
        )
        flat = exposure[:, None] * layer.flat_at(future.covariates)
        total, courses = layer.total_course[-1:], layer.courses[-1:]
        if trend:
            total = self._carried(layer.totals, layer.flat_totals, total)
            courses = self._carried(basis.allocated, layer.flat, courses)
        self.offsets = layer.offsets_for(flat, total, courses)
        self.flat_totals = flat.sum(axis=1)

    def _carried(self, counts: Array, offsets: Array, levels: Array) -> Array:
        lines = Lines.of(DensePanel(counts, [offsets], both_sides=False))
        return lines.carry(levels, self.future.leads, slice(None))

    def mean(self, features: Array) -> Array:
        positions, layer = self.posterior.positions_of(features), self.layer
        loadings = layer.loadings(features)
        offsets = [b.rates(a) + 1e-100 for a, b in zip(self.offsets, loadings, strict=True)]
        means = np.einsum("ktv,kv->tv", offsets, layer.ends.levels[:, positions])
        if self.trend:
            places = layer.ends.places[positions]
            means = offsets[0] * layer.ends.lines.carry(
                means / offsets[0], self.future.leads, places
            )
        means *= layer.index(self.future.covariates, positions)
        if (positions == UNLISTED).any():
            means = np.where(
                positions == UNLISTED, offsets[2] * self._unlisted_levels[:, None], means
            )
        return self._exposed(means)

    def _exposed(self, means: Array) -> Array:
        if not self.is_binary:
            return means
        hazards = -np.log1p(-np.minimum(means, LARGEST_CHANCE))
        return np.asarray(-np.expm1(-hazards * self.future.exposure[:, None] / self.last_exposure))

    def _listed(self) -> Iterator[Array]:
        features = np.arange(self.posterior.fit.data.n_features)
        return (
            features[part]
            for part in self.posterior.runs(
                len(features), NUMBERS_FOR_A_CELL * len(self.future.steps)
            )
        )

    @cached_property
    def _unlisted_totals(self) -> Array:
        """By step: what a tensor expects on all the combinations that have not occurred."""
        labels = self.posterior.fit.data.feature_labels
        if not self.posterior.fit.prior.tensor or len(labels) == np.prod(
            labels.levshape, dtype=float
        ):
            return np.zeros(len(self.future.steps))
        return self.novel_totals

    @property
    def novel_totals(self) -> Array:
        """By step: the counts that are expected on features which have never occurred."""
        return np.asarray(self.layer.novelty * self.flat_totals)

    @cached_property
    def _unlisted_levels(self) -> Array:
        listed = sum(self.layer.basis.loadings(features).sums() for features in self._listed())
        return np.asarray(
            self._unlisted_totals / (self.offsets[2] @ np.maximum(1 - listed, 1e-12) + 1e-100)
        )

    def unlisted_terms(self) -> tuple[Array, list[Loadings]]:
        factors = self.posterior.all_factors
        return self.offsets[2] * self._unlisted_levels[
            :, None
        ] * factors.unseen_scales, factors.modes

    @cached_property
    def _spreads(self) -> tuple[Array, Array]:
        return self.layer.spreads(self.future.leads)

    def moments(self, features: Array) -> tuple[Array, Array]:
        """Steps x features: the means, and the variances beyond them."""
        means, (terms, shared) = self.mean(features) + 1e-100, self._spreads
        if self.is_binary:
            return means, -(means**2)
        positions = self.posterior.positions_of(features)
        excess = np.where(positions == UNLISTED, 0, self.layer.excess(means, terms, positions))
        return means, np.maximum(excess, shared[:, None] * means**2)

    def _sums(self, more: Data | None = None) -> Array:
        """Over all features, or their parts that `more` saw: means, their squares, and excess."""
        unlisted = self._unlisted_totals * (
            self.future.exposure / self.last_exposure if self.is_binary else 1
        )
        sums = np.array([unlisted + 1e-100, 0 * unlisted, 0 * unlisted])
        gaps = None if more is None else more.gaps()
        for features in self._listed():
            means, excess = self.moments(features)
            seen = 1 if gaps is None else 1 - gaps[:, features].toarray()
            sums += [
                (seen * means).sum(axis=1),
                ((seen * means) ** 2).sum(axis=1),
                (seen**2 * excess).sum(axis=1),
            ]
        return sums

    @cached_property
    def _whole_sums(self) -> Array:
        return self._sums()

    def total_moments(self, more: Data | None = None) -> tuple[Array, Array]:
        means, squares, excess = self._whole_sums if more is None else self._sums(more)
        return means, np.maximum(excess + self._spreads[1] * (means**2 - squares), 0)

    @cached_property
    def total_mean(self) -> Array:
        return self.total_moments()[0]

    def sample(self, rng: np.random.Generator, n: int, features: Array) -> Array:
        (means, excess), shared = self.moments(features), self._spreads[1][:, None]
        shocks = self._shocks(rng, n)[..., None]
        if self.is_binary:  # At the rates that make the chance of a one come out as `means`
            rates = (
                np.expm1(np.minimum(-np.log1p(-np.minimum(means, 1 - 1e-12)) * shared, 500))
                / shared
            )
            return np.asarray(rng.random((n, *means.shape)) < -np.expm1(-rates * shocks), np.int64)
        own = _own_variation(means, excess, shared)
        return np.asarray(rng.poisson(means * shocks * rng.gamma(1 / own, own, (n, *means.shape))))

    def interval(self, tail: float, features: Array) -> Array:
        means, excess = self.moments(features)
        if self.is_binary:
            return np.array([means > 1 - tail, means > tail], np.int64)
        ends, can_occur = np.zeros((2, *means.shape), np.int64), means > tail
        ends[:, can_occur] = quantiles(
            np.array([[tail], [1 - tail]]), means[can_occur], excess[can_occur]
        )
        return ends

    def sample_totals(self, rng: np.random.Generator, n: int) -> Array:
        means, excess = self.total_moments()
        variation = np.maximum(excess / means**2, LEAST_EXCESS / np.maximum(means, 1))
        totals = rng.poisson(rng.gamma(1 / variation, variation * means, (n, len(means))))
        if self.is_binary and not self.posterior.fit.prior.tensor:
            return np.minimum(totals, self.posterior.fit.data.n_features)
        return np.asarray(totals)

    def log_density(self, more: Data, features: Array) -> float:
        """`features` are the columns of `more`. The cells are taken as independent but for their
        total, which gets the spread that the shared shock gives it."""
        cells, gaps, by_step = more.seen(), more.gaps(), np.zeros(more.n_steps)
        unlisted, shared = self._unlisted_totals.copy(), self._spreads[1][:, None]
        apart = np.zeros(more.n_steps)
        for part in self.posterior.runs(len(features), NUMBERS_FOR_A_CELL * more.n_steps):
            counts, seen = cells[:, part].toarray(), 1 - gaps[:, part].toarray()
            means, excess = self.moments(features[part])
            unlisted -= means @ (self.posterior.positions_of(features[part]) == UNLISTED)
            if self.is_binary:
                hazards = -np.log1p(-np.minimum(means, 1 - 1e-12)) * seen
                by_step += np.where(counts > 0, np.log(-np.expm1(-hazards) + 1e-300), -hazards).sum(
                    axis=1
                )
                continue
            excess = _own_variation(means, excess, shared) * (seen * means) ** 2
            by_step += log_density(counts, seen * means + 1e-100, excess).sum(axis=1)
            apart += excess.sum(axis=1)
        by_step -= np.maximum(unlisted, 0)
        if not self.is_binary:
            totals, (means, excess) = cells.sum(axis=1), self.total_moments(more)
            by_step += log_density(totals, means, excess) - log_density(totals, means, apart)
        return float(by_step[more.observed].sum())

    def _shocks(self, rng: np.random.Generator, n: int) -> Array:
        """Gammas of mean 1, tied from step to step as the points of a random walk are."""
        leads, shapes = self.future.leads, 1 / self._spreads[1]
        steps = np.sqrt(np.diff(leads, prepend=0)) * rng.standard_normal((n, len(leads)))
        return np.asarray(
            gammaincinv(shapes, ndtr(np.cumsum(steps, axis=1) / np.sqrt(leads))) / shapes
        )


def _own_variation(means: Array, excess: Array, shared: Array) -> Array:
    """Squared: that of the gamma which, times the shared shock, gives a cell its variance."""
    return np.clip((excess / means**2 - shared) / (1 + shared), 1e-12, 1e12)
