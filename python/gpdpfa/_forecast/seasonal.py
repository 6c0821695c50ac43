"""Learns the default forecast where there are seasons or covariates.

A cell's mean is a level times an index for each season. Each is a mixture of simple estimates,
from the feature's own counts and from the factors, weighted by how they forecast from past origins.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from gpdpfa._forecast.blend_rule import Blend, fit_concentration
from gpdpfa._forecast.future import Future
from gpdpfa._forecast.level import SQUARED_VARIATIONS, log_negative_binomial
from gpdpfa._forecast.stacking import stack
from gpdpfa._forecast.window import MEMORIES, Past, Window
from gpdpfa._machine import chunks, require_memory
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

MOST_ORIGINS = 24
TREND_SPREAD = 0.3  # The prior's, for the power of each sign of a trend
TRIAL_CELLS = 600_000  # Weights are learned on a sample of the features that fills this many.


@dataclass(frozen=True)
class Weights:
    by_season: list[Array]  # Of the indices: size groups x members
    levels: Array  # Lead groups x size groups x members
    trends: Array  # Lead groups x the signs of a trend


def learn_seasonal_blend(posterior: Posterior, future: Future) -> Blend:
    window = Window(posterior, future)
    trials = _Trials(window)
    weights = trials.learn()
    horizon, n_features = len(future.steps), posterior.fit.data.n_features
    require_memory({"the forecast (ask for fewer steps)": 16.0 * horizon * n_features})
    ahead, groups = window.length + np.arange(horizon), trials.lead_group(future.leads)
    means = np.empty((horizon, n_features))
    for part in chunks(n_features, 4 * (window.length + horizon)):
        past = window.past(window.cells(np.arange(n_features)[part]), window.length)
        means[:, part] = _predict(past, ahead, groups, weights)[:, :-1]
    levels = means.sum(axis=1)
    shares = means / levels[:, None]
    shapes, concentration = trials.spread(weights, future.leads)
    return Blend(levels, shapes, lambda features: shares[:, features], concentration)


def _predict(past: Past, ahead: Array, groups: Array, weights: Weights) -> Array:
    for season, by_size in enumerate(weights.by_season):
        past.apply(season, past.indices(season), by_size)
    return _with_levels(past.levels(), past.size_groups, past.multipliers(ahead), groups, weights)


def _with_levels(
    levels: Array, sizes: Array, multipliers: Array, groups: Array, weights: Weights
) -> Array:
    level = np.einsum("mv,gvm->gv", levels, weights.levels[:, sizes])
    trend = np.exp(np.einsum("sv,gs->gv", _signs(levels), weights.trends))
    return np.asarray((level * trend)[groups] * multipliers + 1e-12)


def _signs(levels: Array) -> Array:
    """Of a rise or a fall: in each feature, and in the total, which is the last column."""
    own = levels[: len(MEMORIES)]
    logs = np.log(own + 3)
    by_feature = np.array([logs[1] - logs[3], logs[2] - logs[4]])
    in_total = np.array(
        [logs[0, -1] - logs[2, -1], logs[2, -1] - logs[4, -1], logs[4, -1] - logs[6, -1]]
    )
    return np.clip(np.vstack([by_feature, np.outer(in_total, np.ones(levels.shape[1]))]), -1, 1)


class _Trials:
    """Forecasts from past origins, each made from the steps before it alone."""

    def __init__(self, window: Window) -> None:
        self.window = window
        length, cycle = window.length, min(window.periods, default=4)
        self.longest_lead = int(
            np.clip(cycle if cycle <= 24 else 8, min(7, length // 3), length // 3) or 1
        )
        first = min(
            max(int(1.3 * max(window.usable_periods, default=2)), length // 8, 2),
            length - 1,
        )
        span = min(
            length - first,
            int(12 * max(window.usable_periods, default=7)),
            int(40 * self.longest_lead),
        )
        # The golden ratio spreads the origins over the phases, and the power favours recent ones.
        ages = span * (np.arange(MOST_ORIGINS) * 0.618034 % 1) ** 1.5
        self.origins = np.unique(length - 1 - ages.astype(int))
        n_features = window.posterior.fit.data.n_features
        self.features = window.sample(
            TRIAL_CELLS // max(length, len(self.origins) * self.longest_lead)
        )
        self.sampled_part = len(self.features) / n_features
        self.cells = window.cells(self.features)
        self.pasts = [window.past(self.cells, origin) for origin in self.origins]
        self.targets = [
            np.arange(origin, min(origin + self.longest_lead, length)) for origin in self.origins
        ]
        self.counts = np.concatenate([self.cells.counts[steps] for steps in self.targets])
        self.seen = np.concatenate([self.cells.seen[steps] for steps in self.targets])
        self.trial = np.repeat(np.arange(len(self.origins)), list(map(len, self.targets)))
        self.steps = np.concatenate(self.targets)
        self.leads = self.steps - self.origins[self.trial] + 1
        self.n_lead_groups = int(self.lead_group(np.array(self.longest_lead))) + 1
        self.sizes = np.array([past.size_groups for past in self.pasts])[self.trial]
        self.importance = window.trust[self.steps][:, None] * np.append(
            np.ones(len(self.features)), 0
        )

    def lead_group(self, leads: Array) -> Array:
        return np.ceil(np.log(np.minimum(leads, self.longest_lead)) / np.log(3) - 1e-9).astype(int)

    def learn(self) -> Weights:
        by_season = []
        for season in range(len(self.window.periods)):
            candidates = [past.indices(season) for past in self.pasts]
            members = np.concatenate(
                [
                    past.under_each(season, indices, steps)
                    for past, indices, steps in zip(
                        self.pasts, candidates, self.targets, strict=True
                    )
                ],
                axis=2,
            )
            weights = self._stack(
                members.reshape(-1, *members.shape[2:]), np.zeros(len(self.steps), int)
            )[0]
            by_season.append(weights.reshape(len(weights), *members.shape[:2]).sum(axis=1))
            for past, indices in zip(self.pasts, candidates, strict=True):
                past.apply(season, indices, by_season[-1])
        self.levels = np.array([past.levels() for past in self.pasts])
        self.multipliers = np.concatenate(
            [past.multipliers(steps) for past, steps in zip(self.pasts, self.targets, strict=True)]
        )
        groups = self.lead_group(self.leads)
        levels = self._stack(self.levels[self.trial].transpose(1, 0, 2) * self.multipliers, groups)
        flat = Weights(by_season, levels, np.zeros((len(levels), len(_signs(self.levels[0])))))
        return Weights(by_season, levels, self._trends(self._means(flat), groups))

    def _means(self, weights: Weights) -> Array:
        parts = [
            _with_levels(
                levels,
                past.size_groups,
                self.multipliers[self.trial == i],
                self.lead_group(self.leads[self.trial == i]),
                weights,
            )
            for i, (levels, past) in enumerate(zip(self.levels, self.pasts, strict=True))
        ]
        return np.concatenate(parts) * self.seen

    def _stack(self, members: Array, groups: Array) -> Array:
        """Lead groups x size groups x members.

        Each group starts from the weights of all, and stays near.
        """
        everywhere = self.importance * self.seen > 0
        pooled = self._mixture(members, everywhere, np.full(len(members), 1 / len(members)), 25)
        result = np.tile(
            pooled,
            (
                self.n_lead_groups if groups.any() else 1,
                Past.N_SIZES,
                1,
            ),
        )
        for group, size in np.ndindex(result.shape[:2]):
            chosen = everywhere & (groups == group)[:, None] & (self.sizes == size)
            result[group, size] = self._mixture(
                members,
                chosen,
                0.8 * pooled + 0.2 / len(pooled),
                12,
            )
        return result

    def _mixture(self, members: Array, chosen: Array, weights: Array, rounds: int) -> Array:
        importance = (self.importance * self.seen)[chosen]
        return stack(
            members[:, chosen], self.counts[chosen] / self.seen[chosen], importance, weights, rounds
        )

    def _trends(self, means: Array, groups: Array) -> Array:
        """A Poisson regression on the signs, shrunk by how much the origins disagree on it."""
        signs = np.array([_signs(levels) for levels in self.levels])
        result = np.zeros((self.n_lead_groups, signs.shape[1]))
        for group in np.unique(groups):
            into = (self.trial == np.arange(len(signs))[:, None]) & (groups == group)
            expected, actual = (into @ (self.importance * x) for x in (means, self.counts))
            for _ in range(3):
                fitted = expected * np.exp(np.einsum("osv,s->ov", signs, result[group]))
                scores = np.einsum("osv,ov->os", signs, actual - fitted)
                information = np.einsum("osv,ov,orv->sr", signs, fitted, signs) + 1e-6 * np.eye(
                    signs.shape[1]
                )
                noise = 2 * np.diag((scores**2).sum(axis=0)) / np.diag(information) + np.eye(
                    signs.shape[1]
                )
                ridge = noise / TREND_SPREAD**2
                result[group] += np.linalg.solve(
                    information + ridge, scores.sum(axis=0) - ridge @ result[group]
                )
        return np.clip(result, -1, 1)

    def spread(self, weights: Weights, leads: Array) -> tuple[Array, float]:
        """For each lead the shape of the total's gamma, and the shares' concentration."""
        means, counts = self._means(weights)[:, :-1] + 1e-12, self.counts[:, :-1]
        totals, expected, groups = (
            counts.sum(axis=1),
            means.sum(axis=1),
            self.lead_group(self.leads),
        )
        trust = self.window.trust[self.steps] * self.seen.any(axis=1)
        evidence = log_negative_binomial(totals, expected, 1 / SQUARED_VARIATIONS[:, None]) * trust
        fitted = [
            softmax(evidence[:, groups == g].sum(axis=1)) @ SQUARED_VARIATIONS
            for g in np.unique(groups)
        ]
        middles = [self.leads[groups == g].mean() for g in np.unique(groups)]
        within = np.interp(leads, middles, np.maximum.accumulate(fitted))
        variation = np.minimum(
            within * np.maximum(leads / self.longest_lead, 1), SQUARED_VARIATIONS[-1]
        )
        rows = np.flatnonzero(totals)[-40:]
        concentration = fit_concentration(
            (trust[i], counts[i][counts[i] > 0], means[i][counts[i] > 0] / expected[i])
            for i in rows
        )
        return 1 / variation, concentration / self.sampled_part
