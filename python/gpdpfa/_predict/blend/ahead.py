"""The blend after the last step: each feature's rate at any lead, and its noise."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from gpdpfa._data.covariates import Covariate
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend import spread
from gpdpfa._predict.blend.fit import Blend, fit_blend, fit_factors, stacks
from gpdpfa._predict.blend.history import History, View, interpolation
from gpdpfa._predict.blend.levels import fit_course
from gpdpfa._predict.blend.noise import Noise
from gpdpfa._predict.blend.series import Series, pattern_at
from gpdpfa._predict.blend.trends import Trend
from gpdpfa._predict.future import Future
from gpdpfa._types import Array

UNKNOWN_LEVEL = 4  # The squared relative error for a feature that was never observed


@dataclass(frozen=True)
class State:
    """Of dense series after the last step. The series are the last axis of every array."""

    levels: Array  # By fitted lead
    indices: dict[str, Array]  # By covariate, and then by level
    trend: Trend

    @classmethod
    def of(cls, series: Series, levels: Array) -> Self:
        return cls(levels[:, -1], series.pattern.latest, Trend.of(series))


class Ahead:
    """Its arrays are the future's steps x the features that are asked for."""

    def __init__(self, blend: Blend, *, pools_noise: bool = True) -> None:
        self.blend = blend
        self.pools_noise = pools_noise
        self.history = blend.history
        self.total = State.of(blend.total.series, blend.total.levels)
        self.places = np.cumsum(self.history.is_thick) - 1  # Among the thick features

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        return cls(fit_blend(History.of(posterior, View.PAST), View.PAST))

    @classmethod
    def of_shares(cls, posterior: Posterior) -> Self:
        """Its unit of exposure is one count of the step's total."""
        return cls(fit_blend(History.of(posterior, View.PAST).given_totals(), View.PAST))

    def of_groups(self, members: sparse.csr_array) -> "Ahead":
        """Its features are these groups' sums. One group's shock says nothing of another's."""
        return Ahead(fit_blend(self.history.of_groups(members), View.PAST), pools_noise=False)

    def rates(self, future: Future, features: Array) -> Array:
        """For a unit of exposure, with no trend."""
        rates = np.empty((len(future.leads), len(features)))
        is_thick = self.history.is_thick[features]
        if is_thick.any():
            state = self._thick[0]
            places = self.places[features[is_thick]]
            indices = {name: table[:, places] for name, table in state.indices.items()}
            pattern = pattern_at(indices, future.covariates)
            rates[:, is_thick] = pattern * self._at_leads(state.levels[:, places], future)
        if not is_thick.all():
            rates[:, ~is_thick] = self._hazards(future, features[~is_thick])
        average = self.total_rates(future) / self.history.n_features
        return np.where(self.history.steps_seen[features] > 0, rates, average)

    def total_rates(self, future: Future) -> Array:
        """In one column, from the total's own history."""
        return np.asarray(self.total_pattern(future) * self._at_leads(self.total.levels, future))

    def total_pattern(self, future: Future) -> Array:
        return pattern_at(self.total.indices, future.covariates) * np.ones((len(future.leads), 1))

    def growth(self, future: Future, features: Array) -> Array:
        """What a trend would multiply the rates by. Thin features have the total's."""
        growth = np.repeat(self.total_growth(future), len(features), axis=1)
        if (is_thick := self._is_thick(features)).any():
            state = self._thick[0]
            places = self.places[features[is_thick]]
            levels = self._at_leads(state.levels[:, places], future)
            growth[:, is_thick] = state.trend[places].growth(levels, future.leads)
        return growth

    def total_growth(self, future: Future) -> Array:
        return self.total.trend.growth(self._at_leads(self.total.levels, future), future.leads)

    @cached_property
    def total_noise(self) -> Noise:
        return spread.of_total(self.blend)

    def noise(self, features: Array) -> Noise:
        """Of counts."""
        noise = self._all_noise[np.where(self._is_thick(features), self.places[features], -1)]
        noise.terms[2, (self.history.steps_seen[features] == 0) & (features >= 0)] = UNKNOWN_LEVEL
        return noise

    @cached_property
    def novelty(self) -> float:
        """The level of the counts on features that had not occurred before."""
        total = self.blend.total.series
        # At first every feature is new, which says nothing.
        is_telling = (total.counts > 0).cumsum(axis=0) > 1
        counts = self.history.debuts[:, None] * is_telling
        series = Series(
            counts, total.exposure * is_telling, total.weights, 1 + 0 * counts, total.pattern
        )
        level = fit_course(series, self.history, View.PAST).levels[0, -1, 0]
        return float(level * is_telling.any())

    def factor_rates(self, future: Future) -> Array:
        """Steps x the factors of all chains."""
        return np.asarray(
            pattern_at(self._factors.indices, future.covariates)
            * self._at_leads(self._factors.levels, future)
        )

    @cached_property
    def _factors(self) -> State:
        blend = self.blend
        course = blend.thick.factors if blend.thick else None
        course = course or fit_factors(self.history, View.PAST, blend.total)
        assert course
        return State.of(course.series, course.levels)

    @cached_property
    def _thick(self) -> tuple[State, Noise]:
        assert self.blend.thick
        by_group = spread.of_groups(self.blend) if self.pools_noise else None
        origin = np.array([self.history.n_steps])
        states = []
        noises = []
        for _, stack in stacks(self.blend, np.flatnonzero(self.history.is_thick)):
            states.append(State.of(stack.series, stack.levels(self.blend.thick.weights, origin)))
            noises.append(spread.of_thick(self.blend, stack, by_group))
        return _joined(states), _joined(noises)

    @cached_property
    def _all_noise(self) -> Noise:
        """Of the thick features, and last of any thin one."""
        thin = spread.of_thin(self.blend)
        return _joined([self._thick[1], thin]) if self.blend.thick else thin

    def _is_thick(self, features: Array) -> Array:
        """A tensor's combination that has not occurred, at -1, is thin."""
        return np.asarray(self.history.is_thick[features] & (features >= 0))

    def _hazards(self, future: Future, features: Array) -> Array:
        terms = self.blend.thin.terms
        coefficients = self._at_leads(self.blend.thin.coefficients, future)
        own = terms.of_history(np.full(len(features), self.history.n_steps), features)
        logs = coefficients[:, : len(own)] @ own
        for number, (fitted, later) in enumerate(
            zip(self.history.covariates, future.covariates, strict=True)
        ):
            logs += coefficients[:, [len(own) + number]] * self._own_terms(fitted, later, features)
        return np.asarray(self.total_pattern(future) * terms.rates(logs))

    def _own_terms(self, fitted: Covariate, later: Covariate, features: Array) -> Array:
        """The hazard's term for one season or covariate."""
        terms = self.blend.thin.terms
        origin = self.history.n_steps
        if fitted.is_numeric:
            slopes = terms.of_slope(fitted, np.full(len(features), origin), features)
            return np.outer(later.standardised, slopes)
        levels, rows = np.unique(later.codes, return_inverse=True)
        cells = np.broadcast_arrays(origin, levels[:, None], features)
        return terms.of_phase(fitted, *map(np.ravel, cells)).reshape(len(levels), -1)[rows]

    def _at_leads(self, by_fitted_lead: Array, future: Future) -> Array:
        return interpolation(self.history.leads(View.PAST), future.leads) @ by_fitted_lead


def _joined(parts: list[Any]) -> Any:
    """Arrays side by side, in any nest of dataclasses and dictionaries."""
    first = parts[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(parts, axis=-1)
    if isinstance(first, dict):
        return {key: _joined([part[key] for part in parts]) for key in first}
    return type(first)(*(_joined([getattr(p, f.name) for p in parts]) for f in fields(first)))
