"""The recent steps as dense runs of features, and the estimates that a seasonal blend mixes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d, median_filter

from gpdpfa._data.covariates import Covariate
from gpdpfa._forecast.future import Future, recent_steps
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

MEMORIES = np.array([0.5, 1.5, 3, 7, 20, 60, 200, 1e9])  # Of a level, in steps
CYCLE_MEMORIES = (0.5, 0.8, 1.0)  # What an index keeps of each earlier cycle
PSEUDO_COUNTS = (3, 100)  # They pull a feature's own index towards a broader one.
SHORTEST, CYCLES = 500, 12  # The window, in steps and in the longest season


@dataclass(frozen=True)
class Cells:
    """Steps x features, and a last column for the total over all features."""

    counts: Array
    seen: Array  # The part of each cell that was observed
    exposure: Array  # With the covariates' effects; it goes on into the future.
    loadings: Array  # Factors x features


class Window:
    def __init__(self, posterior: Posterior, future: Future) -> None:
        data, factors = posterior.fit.data, posterior.factors
        self.posterior = posterior
        seasons = [
            (old, new)
            for old, new in zip(data.covariates, future.covariates, strict=True)
            if old.period
        ]
        self.periods = [old.period for old, _ in seasons]
        observed = recent_steps(data)
        end = int(observed[-1]) + 1
        self.rows = slice(
            max(int(observed[0]), end - max(SHORTEST, CYCLES * max(self.periods, default=0))), end
        )
        self.length = end - self.rows.start
        self.usable_periods = [period for period in self.periods if 1.5 * period <= self.length]
        self.phases = [np.concatenate([old.codes[self.rows], new.codes]) for old, new in seasons]
        self.exposure = np.concatenate([data.exposure[self.rows], np.ones(len(future.steps))])
        self.strengths = factors.strengths[self.rows] * data.exposure[self.rows, None]
        self.counts, self.gaps = (
            sparse.csc_array(x[self.rows]) for x in (data.seen(), data.gaps())
        )
        self.mix = self.strengths.sum(axis=0) + 1e-100

        def given(covariates: list[Covariate]) -> Array:
            draws = posterior.reported_draws
            return np.mean(
                [
                    draw.effects([c for c in covariates if not c.period])[:, factors.slots]
                    for draw in draws
                ],
                axis=0,
            )

        self.effects = None
        if len(seasons) < len(data.covariates):
            self.effects = np.vstack(
                [given([c.at(self.rows) for c in data.covariates]), given(list(future.covariates))]
            )
        # Unseen cells count as what the model expects of them.
        self.totals = self.counts.sum(axis=1) + self._unseen_totals()

    def _unseen_totals(self) -> Array:
        features = np.flatnonzero(np.diff(self.gaps.indptr))
        total = np.zeros(self.length)
        for run in self.posterior.factors.runs(len(features)):
            total += (
                self.strengths
                * (self.gaps[:, features[run]] @ self.posterior.factors.loadings(features[run]).T)
            ).sum(axis=1)
        return total

    def sample(self, size: int) -> Array:
        """Features, with a chance that grows with their counts."""
        sums = self.counts.sum(axis=0)
        keys = np.random.default_rng(self.posterior.fit.seed).exponential(size=len(sums)) / np.sqrt(
            sums + 0.1
        )
        return np.sort(np.argsort(keys)[: max(size, 20)])

    def cells(self, features: Array) -> Cells:
        def with_total(values: Array, total: Array | float) -> Array:
            return np.column_stack([values, np.broadcast_to(total, len(values))]).astype(np.float32)

        loadings = with_total(self.posterior.factors.loadings(features), 1)
        seen = with_total(1 - self.gaps[:, features].toarray(), 1) * (
            self.exposure[: self.length, None] > 0
        )
        exposure = self.exposure[:, None]
        if self.effects is not None:
            parts = self.mix[:, None] * loadings
            exposure = exposure * (self.effects @ (parts / parts.sum(axis=0)))
        counts = with_total(self.counts[:, features].toarray(), self.totals)
        return Cells(
            counts,
            seen,
            np.broadcast_to(exposure, (len(exposure), len(features) + 1)).astype(np.float32),
            loadings,
        )

    def past(self, cells: Cells, origin: int) -> "Past":
        return Past(self, cells, origin)

    @cached_property
    def trust(self) -> Array:
        """By step, below 1 where the total lies far from those around it, as in a storm or an
        outage.
        """
        observed = self.exposure[: self.length] > 0
        effects = (
            1 if self.effects is None else self.effects[: self.length] @ self.mix / self.mix.sum()
        )
        expected = (self.exposure[: self.length] * effects)[observed]
        totals = self.totals[observed]
        for phases, period in zip(self.phases, self.periods, strict=True):
            own = phases[: self.length][observed]
            if period in self.usable_periods:
                expected = (
                    expected
                    * (
                        (np.bincount(own, totals, period) + 0.5)
                        / (np.bincount(own, expected, period) + 1e-9)
                    )[own]
                )
        logs = np.log((totals + 1) / (expected * (totals.sum() / expected.sum()) + 1))
        errors = np.abs(logs - median_filter(logs, 7, mode="mirror"))
        scale = 1.5 * np.quantile(errors, 0.65) + 1 / np.sqrt(totals + 1)
        trust = np.zeros(self.length)
        trust[observed] = np.minimum(1, 3 * scale / (errors + 1e-12)) ** 2
        return trust


class Past:
    """What could be known before one origin."""

    N_SIZES = 3

    def __init__(self, window: Window, cells: Cells, origin: int) -> None:
        self.window, self.cells, self.origin = window, cells, origin
        trust = window.trust[:origin, None].astype(np.float32)
        self.counts = cells.counts[:origin] * trust
        self.exposure = cells.exposure[:origin] * cells.seen[:origin] * trust
        self.fitted = self._fitted() * cells.seen[:origin] * trust
        self.ages = np.arange(origin)[::-1]
        self.applied: dict[int, Array] = {}
        recent = np.exp(-self.ages / 30)
        self.size_groups = np.digitize(recent @ self.counts / recent.sum(), [0.5, 10])

    def _fitted(self) -> Array:
        """The model's counts.

        Its loadings have seen the outcome, so they are rebuilt from these steps.
        """
        cells, prior = self.cells, self.window.posterior.fit.prior
        strengths = self.window.strengths[: self.origin].astype(np.float32)
        rates = np.maximum(strengths @ cells.loadings, 1e-20)
        unseen = 1 - cells.seen[: self.origin]
        ratios = (
            cells.counts[: self.origin] / (-np.expm1(-rates) if prior.binary else rates) + unseen
        )
        allocated = prior.eta + cells.loadings * (strengths.T @ ratios)
        masses = prior.eta * self.window.posterior.fit.data.n_features + strengths.sum(axis=0)
        rates = strengths @ (allocated / masses[:, None])
        rates = -np.expm1(-rates) if prior.binary else rates
        rates[:, -1] = cells.counts[: self.origin, -1]
        return np.asarray(rates)

    def _by_phase(self, season: int, weights: Array) -> sparse.csr_array:
        phases, period = self.window.phases[season][: self.origin], self.window.periods[season]
        return sparse.csr_array(
            (weights.astype(np.float32), (phases, np.arange(self.origin))), (period, self.origin)
        )

    def _around(self, values: Array, period: int) -> Array:
        """Sums over one whole cycle around each step, or the nearest whole cycle."""
        period = min(period, self.origin)
        running = np.cumsum(values, axis=0, dtype=float)
        sums = running[period - 1 :].copy()
        sums[1:] -= running[:-period]
        return np.asarray(
            sums.astype(np.float32)[np.clip(np.arange(self.origin) - period // 2, 0, len(sums) - 1)]
        )

    def indices(self, season: int) -> Array:
        """Members x phases x features: counts over what the level around them would give."""
        period = self.window.periods[season]
        per_unit = self.exposure / (self._around(self.exposure, period) + 1e-20)
        own, fitted = ((x, per_unit * self._around(x, period)) for x in (self.counts, self.fitted))
        members = [np.ones((period, self.counts.shape[1]), np.float32)]
        for memory in CYCLE_MEMORIES:
            by_phase = self._by_phase(season, memory ** (self.ages // period))
            sums = np.array([by_phase @ x for x in (*own, *fitted)])
            for smooth in (False, True)[: 1 + (period >= 20)]:
                counts, flat, rates, flat_rates = (
                    gaussian_filter1d(sums, 1.5, axis=1, mode="wrap") if smooth else sums
                )
                pooled = np.broadcast_to(
                    (counts[:, -1:] + 0.5) / (flat[:, -1:] + 0.5), counts.shape
                )
                factors = (rates + 0.5 * pooled) / (flat_rates + 0.5)
                members += [
                    pooled,
                    factors,
                    *((counts + n * factors) / (flat + n) for n in PSEUDO_COUNTS),
                ]
        return np.array(members)

    def under_each(self, season: int, indices: Array, steps: Array) -> Array:
        """Two memories x members x steps x features: the forecast if one index were the whole."""
        ahead = indices[:, self.window.phases[season][steps]] * self.multipliers(steps)
        result = []
        for memory in (3, 40):
            weights = np.exp(-self.ages / memory).astype(np.float32)
            exposed = np.einsum(
                "mpv,pv->mv", indices, self._by_phase(season, weights) @ self.exposure
            )
            level = (weights @ (0.9 * self.counts + 0.1 * self.fitted)) / (exposed + 1e-6)
            result.append(ahead * level[:, None])
        return np.array(result)

    def apply(self, season: int, indices: Array, weights: Array) -> None:
        """Mixes a season's indices. The next season, and the level, get what that leaves."""
        self.applied[season] = index = np.einsum("mpv,vm->pv", indices, weights[self.size_groups])
        self.exposure = self.exposure * index[self.window.phases[season][: self.origin]].astype(
            np.float32
        )

    def multipliers(self, steps: Array) -> Array:
        product = self.cells.exposure[steps]
        for season, index in self.applied.items():
            product = product * index[self.window.phases[season][steps]]
        return np.asarray(product, np.float32)

    def levels(self) -> Array:
        """Members x features: averages of the counts and of the fit, some with the total's recent
        level.
        """
        weights = np.exp(-self.ages / MEMORIES[:, None]).astype(np.float32)
        exposed = weights @ self.exposure
        usual = (weights[-1] @ self.counts + 1e-6) / (exposed[-1] + 1e-6)
        # A step of little exposure, such as a closed day, says little about the level.
        prior = 0.02 * exposed[-1] / self.origin + 1e-9
        own, fitted = (
            (weights @ x + prior * usual) / (exposed + prior) for x in (self.counts, self.fitted)
        )
        scaled = [
            x[slow] * (own[quick, -1] / own[slow, -1])
            for x in (own, fitted)
            for slow in (3, 5, 7)
            for quick in (0, 2)
        ]
        even = np.full(own.shape[1], own[3, -1] / self.window.posterior.fit.data.n_features)
        return np.vstack([own, fitted, scaled, even]).astype(np.float32)
