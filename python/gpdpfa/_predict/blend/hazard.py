"""The hazard regression, for thin and binary features. It costs their non-zeros.

The log of a thin cell's mean, or the log odds of a one, is linear in terms of the feature's own
history: its averages over several memories, whether it was ever seen, the steps to its nearest
count and its farthest, and its own index for each season or slope on each number. With both sides,
the level of the total is a term too. All features share the coefficients; see `hazard_fit.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gpdpfa._data.covariates import Covariate
from gpdpfa._predict.blend.history import THICK, History
from gpdpfa._predict.blend.smoothing import FOREVER, discounted, discounted_at, with_next_step
from gpdpfa._types import Array

MEMORIES = (0.5, 1, 3, 10, 30, 100, 300, FOREVER)
# Each average starts with this count over this many steps.
PRIOR_COUNT = 0.05
PRIOR_STEPS = 0.5
KNOTS = np.array([0.033, 0.11])  # The line bends at these recent means, or its top would be off.
PHASE_PRIOR = 1  # In counts; it shrinks a feature's own index to the total's.
SLOPE_PRIOR = 10  # The same for its own slope
# Places among the terms
WAS_SEEN = 0
RECENT_MEAN = 1 + MEMORIES.index(30)
PLAIN_MEAN = len(MEMORIES)


@dataclass(frozen=True)
class Terms:
    """What a cell's hazard is regressed on. Cells come as lists of one length."""

    history: History
    exposure: Array  # By step, with the total's pattern
    step_weights: Array
    activity: Array  # By origin: the total's level, over its mean
    both_sides: bool

    def of_history(self, origins: Array, features: Array) -> Array:
        """Terms x cells."""
        averages = np.log(self._averages(origins, features, MEMORIES))
        beyond_knots = np.maximum(averages[RECENT_MEAN - 1] - np.log(KNOTS)[:, None], 0)
        nearest, farthest = self._distances(origins, features)
        was_seen = nearest > 0
        ages = np.log1p([nearest, farthest, origins])
        activity = np.log(self.activity)[origins] * [was_seen, ~was_seen]
        return np.vstack([was_seen, averages, beyond_knots, np.ones(len(origins)), activity, ages])

    def of_phase(
        self, covariate: Covariate, origins: Array, codes: Array, features: Array
    ) -> Array:
        """The log of the feature's own index, at these levels of a season or covariate."""
        every_step = sparse.csc_array((self.step_weights * self.exposure)[:, None])
        exposure = self._sums_at_level(every_step, covariate, origins, codes, 0 * features)
        exposure -= self._sums_at_level(self._gaps, covariate, origins, codes, features)
        counts = self._sums_at_level(self._counts, covariate, origins, codes, features)
        mean = self._averages(origins, features, [FOREVER])[0]
        expected = mean / (1 + self.history.is_binary * mean) * exposure.clip(0) / self.unit
        return np.log((counts + PHASE_PRIOR) / (expected + PHASE_PRIOR))

    def of_slope(self, covariate: Covariate, origins: Array, features: Array) -> Array:
        """The feature's own slope on a number, beyond the total's: one Newton step from zero."""
        z = covariate.standardised
        cells = origins, features, [FOREVER], self.both_sides

        def exposed(values: Array) -> Array:
            by_step = with_next_step(self.step_weights * self.exposure * values)
            whole = discounted(by_step, FOREVER, self.both_sides)[origins]
            return np.asarray(whole - discounted_at(_scaled_rows(self._gaps, values), *cells)[0])

        exposure = np.maximum(exposed(np.ones(len(z))), 1e-9 * self.unit)
        centre = exposed(z) / exposure
        variance = np.maximum(exposed(z**2) / exposure - centre**2, 0)
        counts = discounted_at(self._counts, *cells)[0]
        score = discounted_at(_scaled_rows(self._counts, z), *cells)[0] - counts * centre
        return np.asarray(score / (counts * variance + SLOPE_PRIOR))

    def at(self, origins: Array, targets: Array, features: Array) -> Array:
        own = [
            self.of_slope(covariate, origins, features) * covariate.standardised[targets]
            if covariate.is_numeric
            else self.of_phase(covariate, origins, covariate.codes[targets], features)
            for covariate in self.history.covariates
        ]
        return np.vstack([self.of_history(origins, features), *own])

    def rates(self, predictors: Array) -> Array:
        """For a unit of exposure. No thin history speaks for more than a thick count."""
        if self.history.is_binary:
            return np.asarray(np.logaddexp(0, predictors) / self.unit)
        return np.asarray(np.exp(np.minimum(predictors, np.log(THICK))) / self.unit)

    def _averages(self, origins: Array, features: Array, memories: Sequence[float]) -> Array:
        """Memories x cells: counts in a usual step, or the odds of a one."""
        cells = origins, features, memories, self.both_sides

        def in_steps(exposure: Array) -> Array:
            by_step = with_next_step(self.step_weights * exposure / self.unit)
            return np.array([discounted(by_step, m, self.both_sides)[origins] for m in memories])

        counts = discounted_at(self._counts, *cells)
        is_missing = self.history.exposure == 0
        steps = in_steps(np.where(is_missing, self.unit, self.exposure))
        filled: Array | float = 0.0
        if self._gaps.nnz or is_missing.any():
            gaps = in_steps(is_missing * self.unit) + discounted_at(self._gaps, *cells) / self.unit
            filled = _filled_in(counts, steps, gaps)
        if self.history.is_binary:
            is_even = np.isin(self.exposure, (0, self.unit)).all()
            ones = counts if is_even else discounted_at(self._exposure_of_ones, *cells) / self.unit
            steps = (steps - ones - filled).clip(0)
        return np.asarray((counts + filled + PRIOR_COUNT) / (steps + PRIOR_STEPS))

    def _distances(self, origins: Array, features: Array) -> tuple[Array, Array]:
        """In steps; 0 where the feature has no other count."""
        counts = self.history.counts
        wanted = features.astype(np.int64) * (self.history.n_steps + 1) + origins
        before = np.searchsorted(self._keys, wanted)
        after = before + (np.append(self._keys, -1)[before] == wanted)
        first = counts.indptr[features]
        end = counts.indptr[features + 1]
        steps = np.append(counts.indices, np.int64(0))
        has_earlier = before > first
        has_later = (after < end) & self.both_sides
        nearest = np.minimum(
            np.where(has_earlier, origins - steps[before - 1], np.inf),
            np.where(has_later, steps[after] - origins, np.inf),
        )
        farthest = np.maximum(
            has_earlier * (origins - steps[first]), has_later * (steps[end - 1] - origins)
        )
        return np.where(has_earlier | has_later, nearest, 0), farthest

    def _sums_at_level(
        self,
        values: sparse.csc_array,
        covariate: Covariate,
        origins: Array,
        codes: Array,
        features: Array,
    ) -> Array:
        """Over a feature's steps before the origin, or all but it, at which the level was that."""
        n_levels = len(covariate.levels) + 1
        n_places = self.history.n_steps + 1
        used, features = np.unique(features, return_inverse=True)
        cells = values[:, used].tocoo()
        keys = (cells.col.astype(np.int64) * n_levels + covariate.codes[cells.row]) * n_places
        order = np.argsort(keys + cells.row)
        keys = (keys + cells.row)[order]
        running = np.append(0, np.cumsum(cells.data[order]))
        starts = (features * n_levels + np.minimum(codes, n_levels - 1)) * n_places

        def between(first: Array | int, end: Array | int) -> Array:
            places = np.searchsorted(keys, [starts + first, starts + end])
            return np.asarray(running[places[1]] - running[places[0]])

        return between(0, origins) + (between(origins + 1, n_places) if self.both_sides else 0)

    @cached_property
    def unit(self) -> float:
        """The usual exposure."""
        return float(np.median(self.exposure[self.exposure > 0]))

    @cached_property
    def _keys(self) -> Array:
        cells = self.history.counts.tocoo()
        return np.asarray(cells.col.astype(np.int64) * (self.history.n_steps + 1) + cells.row)

    @cached_property
    def _counts(self) -> sparse.csc_array:
        return _scaled_rows(self.history.counts, self.step_weights)

    @cached_property
    def _gaps(self) -> sparse.csc_array:
        return _scaled_rows(self.history.gaps, self.step_weights * self.exposure)

    @cached_property
    def _exposure_of_ones(self) -> sparse.csc_array:
        return _scaled_rows(self._counts, self.exposure)


def _filled_in(counts: Array, steps: Array, gaps: Array) -> Array:
    """Memories x cells: what the gaps would add to the counts, at the next longer memory's mean.
    Left out, a long gap would leave a short memory with nothing but its prior."""
    filled = np.zeros(counts.shape)
    mean = counts[-1] / ((steps[-1] - gaps[-1]).clip(0) + PRIOR_STEPS)
    for memory in reversed(range(len(counts))):
        filled[memory] = gaps[memory] * mean
        mean = (counts[memory] + filled[memory]) / (steps[memory] + 1e-100)
    return filled


def _scaled_rows(cells: sparse.csc_array, scales: Array) -> sparse.csc_array:
    data = cells.data * scales[cells.indices]
    return sparse.csc_array((data, cells.indices, cells.indptr), cells.shape)
