"""The default forecast: counts around the blend, tied together by a shock that all share."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.special import gammaincinv, ndtr

from gpdpfa._data.labels import is_default
from gpdpfa._data.observations import Data
from gpdpfa._posterior.draws import tail_of
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.ahead import Ahead
from gpdpfa._predict.blend.noise import LARGEST_WALK, Noise
from gpdpfa._predict.blend_sums import Cells, Shock, Sums, covariances_ahead, over_periods
from gpdpfa._predict.distribution import TINY, Counts
from gpdpfa._predict.future import Future
from gpdpfa._predict.groups import Groups, as_ones, n_unlisted, unlisted_by_group
from gpdpfa._predict.periods import Periods
from gpdpfa._predict.rule import NUMBERS_FOR_A_CELL, Aggregate
from gpdpfa._types import Array

UNLISTED = -1  # The position of a tensor's combination that has not occurred


class BlendRule:
    """`features` are positions, or for a tensor also rows of codes."""

    def __init__(self, posterior: Posterior, ahead: Ahead, future: Future, trend: bool) -> None:
        self.posterior = posterior
        self.future = future
        self.trend = trend
        self.ahead = ahead
        self.is_binary = posterior.fit.prior.binary

    def mean(self, features: Array) -> Array:
        positions = self.posterior.positions_of(features)
        rates = self.ahead.rates(self.future, positions.clip(0))
        if self.trend:
            rates *= self.ahead.growth(self.future, positions)
        if (is_unlisted := positions == UNLISTED).any():
            loadings = self.posterior.all_factors.loadings(features[is_unlisted])
            is_possible = ~self.posterior.self_loops.among(features[is_unlisted])
            rates[:, is_unlisted] = loadings.rates(self._unlisted_strengths) * is_possible
        rates *= self.future.exposure[:, None]
        return np.asarray(-np.expm1(-rates) if self.is_binary else rates)

    def counts(self, features: Array) -> Counts:
        return self._cells(features).counts

    def zero_inflation(self, features: Array) -> Array:
        if self.is_binary:
            return np.zeros(len(features))
        return self.ahead.noise(self.posterior.positions_of(features)).zero_inflation

    def interval(self, tail: float, features: Array) -> Array:
        return self.counts(features).interval(tail)

    @cached_property
    def total_mean(self) -> Array:
        listed = sum(self.mean(features).sum(axis=1) for features in self._listed())
        return np.asarray(listed + self._unlisted_totals)

    def totals(self, gaps: sparse.csc_array) -> Counts:
        return self._sums(self._total, gaps).counts(self._shock)[:, 0]

    def aggregate(self, groups: Groups, periods: Periods, level: float) -> Aggregate:
        sums = self._whole_sums if groups.is_total else self._sums(groups)
        shock = self._shock if groups.is_total else self._shock_by_group(groups, sums)
        covariances = np.zeros(sums.means.shape)
        for features in self._listed() if periods.lengths.max() > 1 else ():
            members = groups.members[features]
            covariances += covariances_ahead(self._cells(features), members, shock, periods)
        counts = over_periods(sums, shock, covariances, periods)
        return Aggregate(counts.mean, *counts.interval(tail_of(level)))

    @property
    def novel_totals(self) -> Array:
        return np.asarray(self._novel_rates * self.future.exposure)

    @property
    def unseen_mean(self) -> Array:
        fit = self.posterior.fit
        # Elsewhere a new feature may bring a new label, and those are without number.
        if not (self.is_binary and (fit.prior.tensor or is_default(fit.data.feature_labels))):
            return self.novel_totals
        n_unseen = (~self.posterior.has_occurred).sum() + self._n_unlisted
        return np.minimum(self.novel_totals, n_unseen)

    def unlisted_terms(self) -> tuple[Array, list[Loadings]]:
        factors = self.posterior.all_factors
        exposed = self._unlisted_strengths * self.future.exposure[:, None]
        return exposed * factors.unseen_scales, factors.modes

    def sample(self, rng: np.random.Generator, n: int, features: Array) -> Array:
        cells = self._cells(features)
        shock = self._shock
        means = cells.counts.mean
        shocks = _draw_shocks(rng, n, shock)
        if self.is_binary:  # At the rates that make the chance of a one come out as `means`
            hazards = -np.log1p(-np.minimum(means, 1 - 1e-12))
            rates = np.expm1(np.minimum(hazards * shock.variance, 500)) / shock.variance
            return Counts.of_chances(-np.expm1(-rates * shocks)).sample(rng)
        # A feature takes the whole shock, unless its own errors are too small to hold it.
        loadings = np.sqrt(
            np.minimum(cells.counts.variance / (shock.variance * means**2 + TINY), 1)
        )
        own = np.log1p(np.maximum(cells.lasting - loadings**2 * shock.lasting, 0))
        own = np.maximum.accumulate(own)
        rates = means * (1 + loadings * (shocks - 1)) * np.exp(_draw_walks(rng, n, own) - own / 2)
        # The rest of the variance is new at each step.
        explained = (1 + loadings**2 * shock.variance) * np.exp(own) - 1
        dispersions = cells.counts.variance / (means + TINY) - explained * means
        return Counts(rates, rates * dispersions.clip(0)).sample(rng)

    def log_densities(self, more: Data, features: Array) -> Array:
        """`features` are the columns of `more`. The cells are taken as independent but for their
        total, which gets the spread that the shared shock gives it."""
        observed = more.counts
        gaps = more.gaps
        by_step, apart = np.zeros((2, more.n_steps))
        unlisted = self._unlisted_totals.copy()
        for part in self.posterior.runs(len(features), NUMBERS_FOR_A_CELL * more.n_steps):
            counts = self.counts(features[part])
            unlisted -= counts.mean @ (self.posterior.positions_of(features[part]) == UNLISTED)
            if not self.is_binary:
                shared = np.minimum(
                    self._shock.variance * counts.mean**2, counts.variance - counts.mean
                )
                counts = Counts(counts.mean, counts.variance - shared.clip(0))
            counts = counts.thinned(1 - gaps[:, part].toarray())
            by_step += counts.log_pmf(observed[:, part].toarray()).sum(axis=1)
            apart += counts.variance.sum(axis=1)
        unlisted = np.maximum(unlisted, 0)
        by_step -= unlisted
        if not self.is_binary:
            sums = observed.sum(axis=1)
            totals = self.totals(gaps)
            by_step += totals.log_pmf(sums) - Counts(totals.mean, apart + unlisted).log_pmf(sums)
        return np.where(more.observed, by_step, 0)

    def _cells(self, features: Array) -> Cells:
        means = self.mean(features)
        if self.is_binary:
            return Cells(Counts.of_chances(means), np.zeros(means.shape))
        positions = self.posterior.positions_of(features)
        noise = self.ahead.noise(positions)
        lasting = self._lasting(noise, self.ahead.growth(self.future, positions))
        return Cells(noise.around(means, lasting), lasting)

    def _lasting(self, noise: Noise, growth: Array) -> Array:
        """A sure slope that the forecast does not follow is an error that it must expect."""
        lasting = noise.lasting(self.future.leads)
        return (
            lasting
            if self.trend
            else np.maximum(lasting, ((growth - 1) ** 2).clip(max=LARGEST_WALK))
        )

    @cached_property
    def _shock(self) -> Shock:
        """That which all features share."""
        sums = self._whole_sums
        return self._shock_of(
            sums,
            self.ahead.total_noise,
            self.ahead.total_rates(self.future),
            self.ahead.total_growth(self.future),
            sums.means + (self.novel_totals - self._unlisted_totals)[:, None],
        )

    def _shock_by_group(self, groups: Groups, sums: Sums) -> Shock:
        if not (self.ahead.history.sizes @ groups.members).any():
            return Shock(0 * sums.means, 0 * sums.means)
        own = self.ahead.of_groups(groups.members)
        each = np.arange(len(groups.labels))
        rates = own.rates(self.future, each)
        growth = own.growth(self.future, each)
        return self._shock_of(sums, own.noise(each), rates, growth, sums.means)

    def _shock_of(
        self, sums: Sums, noise: Noise, rates: Array, growth: Array, whole: Array
    ) -> Shock:
        """`noise`, `rates` and `growth` are those of the sums' own series. Where its forecast and
        the `whole` of the cells disagree, either may be wrong."""
        own = rates * self.future.exposure[:, None] * (growth if self.trend else 1)
        disagreement = ((own - whole) / (np.maximum(own, whole) + TINY)) ** 2
        return sums.shock(noise, self._lasting(noise, growth) + disagreement)

    def _sums(self, groups: Groups, gaps: sparse.csc_array | None = None) -> Sums:
        """Over what is seen."""
        sums = Sums.of_poisson(self._unlisted_means(groups))
        for features in self._listed():
            cells = self._cells(features)
            if gaps is not None:
                cells = Cells(cells.counts.thinned(1 - gaps[:, features].toarray()), cells.lasting)
            sums = sums.plus(cells, groups.members[features])
        return sums

    @cached_property
    def _total(self) -> Groups:
        return Groups.total(self.posterior.fit.data.n_features)

    @cached_property
    def _whole_sums(self) -> Sums:
        return self._sums(self._total)

    def _unlisted_means(self, groups: Groups) -> Array:
        if groups.is_total:
            return self._unlisted_totals[:, None]
        if groups.level is None or not self._unlisted_totals.any():
            return np.zeros((len(self.future.steps), len(groups.labels)))
        terms = self.unlisted_terms()
        return unlisted_by_group(self.posterior, groups, *terms, self._unlisted_loops)

    def _listed(self) -> Iterator[Array]:
        features = np.arange(self.posterior.fit.data.n_features)
        parts = self.posterior.runs(len(features), NUMBERS_FOR_A_CELL * len(self.future.steps))
        return (features[part] for part in parts)

    @cached_property
    def _novel_rates(self) -> Array:
        return np.asarray(self.ahead.novelty * self.ahead.total_pattern(self.future)[:, 0])

    @cached_property
    def _unlisted_totals(self) -> Array:
        """By step: what a tensor expects on all the combinations that have not occurred."""
        if self.is_binary:
            return as_ones(self.novel_totals, self._n_unlisted)
        return np.asarray(self.novel_totals * (self._n_unlisted > 0))

    @cached_property
    def _n_unlisted(self) -> float:
        """Of those that can occur."""
        if not self.posterior.fit.prior.tensor:
            return 0
        return n_unlisted(self.posterior) - len(self._unlisted_loops)

    @cached_property
    def _unlisted_loops(self) -> Array:
        """Of a tensor of pairs: the self-loops, where the data have none. They get no share."""
        if (n_modes := self.posterior.fit.data.feature_labels.nlevels) > 2:
            return np.zeros((0, n_modes), int)
        loops = self.posterior.self_loops.of_pairs()
        return np.asarray(loops[self.posterior.positions_of(loops) == UNLISTED])

    @cached_property
    def _unlisted_strengths(self) -> Array:
        """Steps x factors, scaled so that those combinations share what is expected of them."""
        factors = self.posterior.all_factors
        strengths = self.ahead.factor_rates(self.future)
        parts = chain(self._listed(), [self._unlisted_loops])
        listed = sum(factors.loadings(features).sums() for features in parts)
        rest = strengths @ np.maximum(1 - listed, 1e-12) + TINY
        return np.asarray(strengths * (self._novel_rates / rest)[:, None])


def _draw_walks(rng: np.random.Generator, n: int, variances: Array) -> Array:
    """n normal random walks down each column, whose variances rise as given."""
    deviations = np.sqrt(np.diff(variances, axis=0, prepend=0))
    return np.cumsum(deviations * rng.standard_normal((n, *variances.shape)), axis=1)


def _draw_shocks(rng: np.random.Generator, n: int, shock: Shock) -> Array:
    """n x steps x 1: gammas of mean 1, tied from step to step as white noise on a walk is."""
    lasting = np.maximum.accumulate(shock.lasting)
    white = np.maximum(shock.variance - lasting, 0)
    normals = _draw_walks(rng, n, lasting) + np.sqrt(white) * rng.standard_normal((n, *white.shape))
    chances = ndtr(normals / np.sqrt(lasting + white))
    return np.asarray(gammaincinv(1 / shock.variance, chances) * shock.variance)
