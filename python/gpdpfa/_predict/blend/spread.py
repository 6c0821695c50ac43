"""The noise of each part of a fitted blend: its total, its thick features and its thin ones."""

import numpy as np

from gpdpfa._predict.blend import noise
from gpdpfa._predict.blend.fit import Blend
from gpdpfa._predict.blend.history import Folds
from gpdpfa._predict.blend.levels import Stack
from gpdpfa._predict.blend.noise import Errors, Noise
from gpdpfa._predict.blend.series import Series
from gpdpfa._types import Array


def of_total(blend: Blend) -> Noise:
    folds = _folds(blend)
    levels = blend.total.levels[:, folds.origins]
    errors = _errors(blend, blend.total.series, levels, folds)
    return _fitted(errors, noise.fit_groups(errors), blend.total.series, levels, folds)


def of_groups(blend: Blend) -> Array:
    """What `of_thick` starts from."""
    assert blend.thick
    folds = _folds(blend)
    sample = blend.thick.sample
    levels = sample.levels(blend.thick.weights, folds.origins)
    return noise.fit_groups(_errors(blend, sample.series, levels, folds))


def of_thick(blend: Blend, stack: Stack, by_group: Array | None) -> Noise:
    assert blend.thick
    folds = _folds(blend)
    levels = stack.levels(blend.thick.weights, folds.origins)
    errors = _errors(blend, stack.series, levels, folds)
    return _fitted(errors, by_group, stack.series, levels, folds)


def of_thin(blend: Blend) -> Noise:
    """One for them all."""
    thin = blend.thin
    sample = thin.sample.while_thin(thin.terms, lead=1)
    design = thin.terms.at(sample.steps, sample.steps, sample.features)
    means = sample.offsets * thin.terms.rates(thin.coefficients[0] @ design)
    errors = Errors.of_cells(sample.counts[:, None], means[:, None], sample.weights[:, None])
    dispersion, *rest = noise.fit_terms(errors)[:, 0]
    return Noise.of_terms(np.array([[dispersion], [sum(rest)], [0], [0]]))


def _reach(blend: Blend) -> int:
    if blend.view.has_both_sides:
        return 1
    return int(np.clip(blend.history.n_steps // 3, 1, noise.LONGEST_SUM))


def _folds(blend: Blend) -> Folds:
    return blend.history.folds(blend.view, least_memory=noise.LEAST_MEMORY + _reach(blend))


def _errors(blend: Blend, series: Series, levels: Array, folds: Folds) -> Errors:
    return Errors.of_folds(series, levels, blend.history.leads(blend.view), folds, _reach(blend))


def _fitted(
    errors: Errors, by_group: Array | None, series: Series, levels: Array, folds: Folds
) -> Noise:
    means = levels[0] * (series.exposure * series.pattern.held_out)[folds.targets]
    return noise.fit_noise(errors, by_group, series, means, folds)
