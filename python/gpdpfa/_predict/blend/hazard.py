"""The hazard regression, for thin and binary features. It costs their non-zeros.

The log of a thin cell's mean, or the log odds of a one, is linear in terms of the feature's own
history: its averages over several memories, whether it was ever seen, the steps to its nearest
count and its farthest, and its own index for each season. All features share the coefficients,
which are fitted to a weighted sample of the non-zeros and the zeros.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from gpdpfa._data.covariates import Covariate
from gpdpfa._predict.blend.history import GOLDEN, THICK, History
from gpdpfa._predict.blend.smoothing import FOREVER, discounted, discounted_at, with_next_step
from gpdpfa._types import Array

MEMORIES = (0.5, 1, 3, 10, 30, 100, 300, FOREVER)
PRIOR_COUNT, PRIOR_STEPS = 0.05, 0.5  # Of each average
BENT_MEMORY, KNOTS = 30, np.array([0.033, 0.11])  # Or the likeliest features would promise too much
PHASE_PRIOR = 1  # In counts; it shrinks a feature's own index to the total's.
SAMPLED = 20_000  # Of the non-zeros, and of the zeros
RECENT = 0.3  # Looking back, the part of the window over which a step loses its weight
RIDGE = 1.0  # It pulls towards the plain mean of the feature's history.
NEWTON_STEPS = 25


@dataclass(frozen=True)
class Sample:
    """Cells to learn from. Their weights make them stand for all."""

    steps: Array
    features: Array
    counts: Array
    offsets: Array
    weights: Array

    def while_thin(self, terms: "Terms", lead: int) -> "Sample":
        """The cells whose features were thin at this lead before them. Choosing by a feature's
        final count would leave out all that took off."""
        origins = self.steps + 1 - lead
        is_kept = origins >= (0 if terms.both_sides else 1)
        if not terms.history.is_binary:
            cells = origins.clip(0), self.features, [FOREVER], terms.both_sides
            is_kept &= discounted_at(terms.history.counts, *cells)[0] < THICK
        return Sample(*(getattr(self, field.name)[is_kept] for field in fields(self)))


@dataclass(frozen=True)
class Terms:
    """What a cell's hazard is regressed on. Cells come as lists of one length."""

    history: History
    exposure: Array  # By step, with the total's pattern
    step_weights: Array
    both_sides: bool

    def of_history(self, origins: Array, features: Array) -> Array:
        """Terms x cells."""
        averages = np.log(self._averages(origins, features, MEMORIES))
        beyond_knots = np.maximum(averages[MEMORIES.index(BENT_MEMORY)] - np.log(KNOTS)[:, None], 0)
        nearest, farthest = self._distances(origins, features)
        was_seen = nearest > 0
        ages = np.log1p([nearest, farthest, origins])
        return np.vstack([np.ones(len(origins)), averages, beyond_knots, was_seen, ages])

    def of_phase(
        self, covariate: Covariate, origins: Array, codes: Array, features: Array
    ) -> Array:
        """The log of the feature's own index, at these levels of a season or covariate."""
        every_step = sparse.csc_array((self.step_weights * self.exposure)[:, None])
        exposure = self._sums_at_level(every_step, covariate, origins, codes, 0 * features)
        exposure -= self._sums_at_level(self._gaps, covariate, origins, codes, features)
        counts = self._sums_at_level(self._counts, covariate, origins, codes, features)
        mean = self._averages(origins, features, [FOREVER])[0]
        expected = mean / (1 + self.history.is_binary * mean) * exposure.clip(0) / self._unit
        return np.log((counts + PHASE_PRIOR) / (expected + PHASE_PRIOR))

    def at(self, origins: Array, targets: Array, features: Array) -> Array:
        phases = [
            self.of_phase(covariate, origins, covariate.codes[targets], features)
            for covariate in self.history.covariates
        ]
        return np.vstack([self.of_history(origins, features), *phases])

    def rates(self, predictors: Array) -> Array:
        """For a unit of exposure. No thin history speaks for more than a thick count."""
        if self.history.is_binary:
            return np.asarray(np.logaddexp(0, predictors) / self._unit)
        return np.asarray(np.exp(np.minimum(predictors, np.log(THICK))) / self._unit)

    def _averages(self, origins: Array, features: Array, memories: Sequence[float]) -> Array:
        """Memories x cells: counts in a usual step, or the odds of a one."""
        cells = origins, features, memories, self.both_sides
        by_step = with_next_step(self.step_weights * self.exposure)
        exposure = np.array([discounted(by_step, m, self.both_sides)[origins] for m in memories])
        if self._gaps.nnz:
            exposure -= discounted_at(self._gaps, *cells)
        counts = discounted_at(self._counts, *cells)
        if self.history.is_binary:
            is_even = np.isin(self.exposure, (0, self._unit)).all()
            exposure -= (
                self._unit * counts if is_even else discounted_at(self._exposure_of_ones, *cells)
            )
        return np.asarray((counts + PRIOR_COUNT) / (exposure.clip(0) / self._unit + PRIOR_STEPS))

    def _distances(self, origins: Array, features: Array) -> tuple[Array, Array]:
        """In steps; 0 where the feature has no other count."""
        counts = self.history.counts
        wanted = features.astype(np.int64) * (self.history.n_steps + 1) + origins
        before = np.searchsorted(self._keys, wanted)
        after = before + (np.append(self._keys, -1)[before] == wanted)
        first, end = counts.indptr[features], counts.indptr[features + 1]
        steps = np.append(counts.indices, 0)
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
        n_levels, n_places = len(covariate.levels) + 1, self.history.n_steps + 1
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
    def _unit(self) -> float:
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


def _scaled_rows(cells: sparse.csc_array, scales: Array) -> sparse.csc_array:
    data = cells.data * scales[cells.indices]
    return sparse.csc_array((data, cells.indices, cells.indptr), cells.shape)


def draw_sample(terms: Terms, offsets: Array) -> Sample:
    """`offsets` are by step."""
    history = terms.history
    ages = 0 if terms.both_sides else np.arange(history.n_steps)[::-1]
    importance = np.exp(-ages / (RECENT * history.n_steps)) * terms.step_weights * (offsets > 0)
    if history.n_steps * history.n_features <= 2 * SAMPLED:
        features, steps = np.divmod(
            np.arange(history.n_steps * history.n_features), history.n_steps
        )
        weights = importance[steps]
    else:
        steps, features, weights = _sampled_cells(history, importance)
    counts, gaps = history.cells_at(steps, features)
    offsets = offsets[steps] * (1 - gaps)
    columns = steps, features, np.minimum(counts, THICK), offsets, weights
    return Sample(*(column[offsets * weights > 0] for column in columns))


def _sampled_cells(history: History, importance: Array) -> tuple[Array, Array, Array]:
    """Their steps, features and weights. Active features head any ranking, so they come oftener."""
    activity = importance @ history.counts.sign() + 1e-9
    merits = activity if history.is_binary else np.minimum(activity, THICK)
    shares = np.mean([merits**power / (merits**power).sum() for power in range(3)], axis=0)

    cells = history.counts.tocoo()
    chances = np.minimum(SAMPLED * importance[cells.row] * (shares / activity)[cells.col], 1)
    if cells.nnz <= SAMPLED:
        chances = np.ones(cells.nnz)
    is_kept = np.random.default_rng(0).random(cells.nnz) < chances
    non_zeros = (
        cells.row[is_kept],
        cells.col[is_kept],
        importance[cells.row[is_kept]] / chances[is_kept],
    )

    # A lattice covers the cells more evenly than random draws do.
    numbers = np.arange(SAMPLED) + 0.5
    features = np.searchsorted(np.cumsum(shares), numbers / SAMPLED)
    steps = np.searchsorted(np.cumsum(importance), numbers * GOLDEN % 1 * importance.sum())
    weights = (
        importance.sum() / (SAMPLED * shares[features]) * (history.counts[steps, features] == 0)
    )
    steps, features, weights = map(np.append, non_zeros, (steps, features, weights))
    order = np.lexsort((steps, features))
    return steps[order], features[order], weights[order]


def fit_coefficients(terms: Terms, sample: Sample, lead: int) -> Array:
    """By Newton's method."""
    sample = sample.while_thin(terms, lead)
    design = terms.at(sample.steps + 1 - lead, sample.steps, sample.features)
    counts, weights = sample.counts, sample.weights
    prior = np.zeros(len(design))
    prior[len(MEMORIES)] = 1

    def posterior(coefficients: Array) -> tuple[float, Array, Array]:
        """Its logarithm, and by cell the slope and the information."""
        predictors = np.maximum(coefficients @ design, -60)
        unit_rates = terms.rates(predictors)
        rates = np.minimum(sample.offsets * unit_rates, 300)
        if terms.history.is_binary:
            chances = -np.expm1(-rates)
            rises = rates * expit(predictors) / np.logaddexp(0, predictors)  # Of the rates
            fits = np.where(counts > 0, np.log(chances), -rates)
            slopes = rises * (counts / chances - 1)
            information = rises**2 * (1 - chances) / chances
        else:
            fits, slopes, information = counts * np.log(rates) - rates, counts - rates, rates
        penalty = RIDGE / 2 * ((coefficients - prior) ** 2).sum()
        return float(weights @ fits - penalty), weights * slopes, weights * information

    coefficients = prior
    best, slopes, information = posterior(coefficients)
    for _ in range(NEWTON_STEPS):
        gradient = design @ slopes - RIDGE * (coefficients - prior)
        curvature = (design * information) @ design.T + RIDGE * np.eye(len(prior))
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < 0.1:
            break
        while (tried := posterior(coefficients + step))[0] < best:
            step /= 2
        coefficients = coefficients + step
        best, slopes, information = tried
    return coefficients
