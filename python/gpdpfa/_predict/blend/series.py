"""Dense series, made ready for smoothing: their patterns, outliers and level shifts are found.

The total, the factors and the thick features all pass through here.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from gpdpfa._data.covariates import Covariate, slope_effects
from gpdpfa._predict.blend import outliers
from gpdpfa._predict.blend.history import View
from gpdpfa._predict.blend.seasons import Index, covariate_effect, seasonal_index
from gpdpfa._predict.blend.slopes import numeric_effect
from gpdpfa._types import Array

LEFT_OUT = 1e-6  # The weight of a cell that is not ordinary


@dataclass(frozen=True)
class Pattern:
    """The product of all seasonal indices and effects. Its arrays are steps x series."""

    held_out: Array  # Each without its own count, for predicting it
    fitted: Array  # The best estimate, for taking it out of the counts
    latest: dict[str, Array]  # By covariate: levels x series, or a number's exp(slope) in one row
    season_weights: dict[str, Array]


@dataclass(frozen=True)
class Series:
    """All arrays are steps x series."""

    counts: Array
    exposure: Array  # Zero where a cell was not seen
    weights: Array  # Below 1 for an outlier
    shifts: Array  # 1 since the last level shift
    pattern: Pattern

    @property
    def adjusted(self) -> Array:
        """Counts for a unit of exposure, without the pattern."""
        return np.asarray(self.counts / (self.exposure * self.pattern.fitted + 1e-100))


NO_PATTERN = Pattern(np.ones((1, 1)), np.ones((1, 1)), {}, {})


def prepare_series(
    counts: Array,
    exposure: Array,
    weights: Array,
    covariates: Sequence[Covariate],
    view: View,
    start: Pattern = NO_PATTERN,
) -> Series:
    """The series' own patterns multiply `start`, and use any stacking weights that it has."""
    shifts = np.ones(counts.shape)
    exposure = np.broadcast_to(exposure, counts.shape)
    weights = np.broadcast_to(weights, counts.shape)
    pattern = _fit_pattern(counts, exposure, weights, covariates, view, start)
    if view is View.BOTH_SIDES:
        return Series(counts, exposure, weights, shifts, pattern)
    offsets = exposure * pattern.fitted
    if view is View.ORDINARY:
        weights = weights * np.where(outliers.is_ordinary(counts, offsets), 1, LEFT_OUT)
    else:
        weights = np.minimum(weights, outliers.outlier_weights(counts, offsets))
        shifts = outliers.level_shifts(weights * counts, weights * offsets)
    # What was just found had passed for a season.
    pattern = _fit_pattern(counts, exposure * shifts, weights, covariates, view, start)
    return Series(counts, exposure, weights, shifts, pattern)


def _fit_pattern(
    counts: Array,
    exposure: Array,
    weights: Array,
    covariates: Sequence[Covariate],
    view: View,
    start: Pattern,
) -> Pattern:
    """By backfitting. Effects come before the seasons, which they would blur, and again after."""
    seasons = [covariate for covariate in covariates if covariate.period]
    others = [covariate for covariate in covariates if not covariate.period]
    indices: dict[str, Index] = {}

    def product(parts: Iterable[Array]) -> Array:
        return np.asarray(reduce(np.multiply, parts, np.ones(counts.shape)))

    for covariate in (others if seasons else []) + seasons + others:
        indices.pop(covariate.name, None)
        offsets = exposure * start.fitted * product(index.fitted for index in indices.values())
        if covariate.period:
            shared = start.season_weights.get(covariate.name)
            index = seasonal_index(counts, offsets, weights, covariate, view.has_both_sides, shared)
        elif covariate.is_numeric:
            index = numeric_effect(counts, offsets, weights, covariate, is_own=bool(start.latest))
        else:
            index = covariate_effect(counts, offsets, covariate)
        indices[covariate.name] = index
    return Pattern(
        start.held_out * product(index.held_out for index in indices.values()),
        start.fitted * product(index.fitted for index in indices.values()),
        {name: start.latest.get(name, 1) * index.latest for name, index in indices.items()},
        {name: index.weights for name, index in indices.items() if index.weights is not None},
    )


def pattern_at(tables: dict[str, Array], covariates: Sequence[Covariate]) -> Array:
    """Steps x series, from tables of levels x series. A level that is new has no effect."""
    product = np.ones((1, 1))
    for covariate in covariates:
        table = tables[covariate.name]
        if covariate.is_numeric:
            product = product * slope_effects(covariate.standardised[:, None] * np.log(table))
            continue
        table = np.vstack([table, np.ones(table.shape[1])])
        product = product * table[np.minimum(covariate.codes, len(table) - 1)]
    return product
