"""A series' level, as a stack of exponential averages.

Each member of the stack is discounted counts over discounted offsets. Some average the series
itself. Others average its share of a course, that of the total or those of its factors, and
multiply that share by the course's own level.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpdpfa._posterior.loadings import Loadings
from gpdpfa._predict.blend.history import Folds, History, View
from gpdpfa._predict.blend.series import Series
from gpdpfa._predict.blend.smoothing import FOREVER, discounted, with_next_step
from gpdpfa._predict.blend.stacking import stacking_weights
from gpdpfa._types import Array

MEMORIES = (0.5, 1.5, 5, 20, 100, FOREVER)
UNLAGGED_MEMORIES = (1.5, 5)  # These also come without the lag that an average has on a slope.
SHARE_MEMORIES = (1.5, 12, FOREVER)
PRIOR_STEPS = 0.2  # By this many, each average leans on the next longer one.
PRIOR_COUNT = 0.1  # Keeps a level above zero
SIZES = (0.3, 3, 30, 300)  # Of the recent count. They divide cells into groups that share weights.
SIZE_MEMORY = 20
N_GROUPS = len(SIZES) + 1
FACTOR_WEIGHT = 0.5  # The loadings have seen the folds, so the factors get this part of their due.


@dataclass(frozen=True)
class Course:
    """Series that others may follow."""

    series: Series
    levels: Array  # Leads x origins x series


@dataclass(frozen=True)
class Stack:
    """The members for some series. Origins run from the first step to the one after the last."""

    series: Series
    own: Array  # Members x origins x series
    shares: list[tuple[Array, Course, Loadings]]  # The total's, and then any factors'
    groups: Array  # Origins x series

    @classmethod
    def of(
        cls, series: Series, both_sides: bool, followed: Sequence[tuple[Course, Loadings]] = ()
    ) -> Self:
        offsets = series.exposure * series.pattern.fitted * series.shifts
        weights = series.weights**2  # A short memory must all but lose an outlier.
        counts = with_next_step(weights * series.counts)
        weighted = weights * offsets
        shifts = np.vstack([series.shifts[:1], series.shifts])  # As of the step before an origin

        def averages(course: Array | float, *memories: Sequence[float]) -> Array:
            return shifts * _averages(
                counts, with_next_step(weighted * course), both_sides, *memories
            )

        own = averages(1, MEMORIES, () if both_sides else UNLAGGED_MEMORIES)
        shares = [
            (averages(_course_of(series, phi, course.series.adjusted), SHARE_MEMORIES), course, phi)
            for course, phi in followed
        ]
        usual_exposure = series.exposure.sum(axis=0) / np.maximum((offsets > 0).sum(axis=0), 1)
        groups = np.digitize(own[MEMORIES.index(SIZE_MEMORY)] * usual_exposure, SIZES)
        return cls(series, own, shares, groups)

    def members(self, lead_number: int, origins: Array) -> Array:
        following = [
            share[:, origins] * _course_of(self.series, phi, course.levels[lead_number, origins])
            for share, course, phi in self.shares
        ]
        return np.concatenate([self.own[:, origins], *following])

    def levels(self, weights: Array, origins: Array) -> Array:
        """Leads x origins x series, for weights of leads x groups x members."""
        groups = self.groups[origins]
        return np.array(
            [
                np.einsum("mtv,tvm->tv", self.members(number, origins), own[groups])
                for number, own in enumerate(weights)
            ]
        )

    def fit_weights(self, history: History, view: View) -> Array:
        folds = [history.folds_around(view, lead) for lead in history.leads(view)]
        return np.array([self._weights(number, own) for number, own in enumerate(folds)])

    def _weights(self, lead_number: int, folds: Folds) -> Array:
        series = self.series
        offsets = (series.exposure * series.pattern.held_out)[folds.targets]
        predicted = self.members(lead_number, folds.origins) * offsets
        # One outlier after another would speak for the shortest memory, and outweigh all else.
        importance = folds.weights[:, None] * (series.weights[folds.targets] == 1)
        outcomes = series.counts[folds.targets], importance, self.groups[folds.origins], N_GROUPS
        weights = stacking_weights(predicted, *outcomes)
        if len(self.shares) > 1:
            others = slice(-len(SHARE_MEMORIES))
            weights *= FACTOR_WEIGHT
            weights[:, others] += (1 - FACTOR_WEIGHT) * stacking_weights(
                predicted[others], *outcomes
            )
        return weights


def fit_course(series: Series, history: History, view: View) -> Course:
    stack = Stack.of(series, view.has_both_sides)
    origins = np.arange(len(series.counts) + 1)
    return Course(series, stack.levels(stack.fit_weights(history, view), origins))


def _course_of(series: Series, phi: Loadings, levels: Array) -> Array:
    """A series that has shifted follows none, or its shift would count twice."""
    return np.where((series.shifts == 1).all(axis=0), phi.rates(levels) + 1e-100, 1)


def _averages(
    counts: Array,
    offsets: Array,
    both_sides: bool,
    memories: Sequence[float],
    unlagged_memories: Sequence[float] = (),
) -> Array:
    """One for each memory, and then the unlagged ones."""
    prior = PRIOR_STEPS * offsets.sum(axis=0) / np.maximum((offsets > 0).sum(axis=0), 1) + 1e-100
    plain: list[Array] = []
    unlagged = []
    for memory in reversed(memories):
        count = discounted(counts, memory, both_sides)
        offset = discounted(offsets, memory, both_sides)
        prior_count = prior * plain[-1] if plain else PRIOR_COUNT
        plain.append((count + prior_count) / (offset + prior))
        if memory in unlagged_memories:
            # Smoothed twice, it lags twice as far (Brown 1963).
            decay = np.exp(-1 / memory)
            count += decay * discounted(count, memory, both_sides)
            offset += decay * discounted(offset, memory, both_sides)
            twice = (count + prior_count) / (offset + prior)
            unlagged.append(plain[-1] * np.clip(plain[-1] / (twice + 1e-300), 0.5, 2))
    return np.array(plain[::-1] + unlagged)
