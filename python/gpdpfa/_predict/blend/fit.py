"""Fits the blend: all that the features share. What each has of its own is found when asked for."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpdpfa._machine import chunks
from gpdpfa._posterior.factors import Factors
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._predict.blend.hazard import Terms
from gpdpfa._predict.blend.hazard_fit import Sample, draw_sample, fit_coefficients
from gpdpfa._predict.blend.history import History, View
from gpdpfa._predict.blend.levels import Course, Stack, fit_course
from gpdpfa._predict.blend.series import Pattern, Series, prepare_series
from gpdpfa._types import Array

LEAST_ACTIVITY = 0.01
SAMPLED_CELLS = 200_000  # Weights are learned on a sample of the thick features.
NUMBERS_EACH = 32  # For a cell of a thick feature, in the sense of `chunks`


@dataclass(frozen=True)
class Thick:
    """What the thick features share."""

    factors: Course | None
    sample: Stack
    weights: Array  # Leads x groups x members


@dataclass(frozen=True)
class Thin:
    """What the thin or binary features share."""

    terms: Terms
    sample: Sample
    coefficients: Array  # Leads x terms


@dataclass(frozen=True)
class Blend:
    history: History
    view: View
    total: Course
    thick: Thick | None
    thin: Thin


def fit_blend(history: History, view: View) -> Blend:
    total = _fit_total(history, view)
    thick = _fit_thick(history, view, total) if history.is_thick.any() else None
    return Blend(history, view, total, thick, _fit_thin(history, view, total))


def _fit_total(history: History, view: View) -> Course:
    columns = (
        history.totals[:, None],
        history.exposure_of_totals[:, None],
        history.step_weights[:, None],
    )
    return fit_course(prepare_series(*columns, history.covariates, view), history, view)


def _fit_thick(history: History, view: View, total: Course) -> Thick:
    factors = fit_factors(history, view, total) if history.n_features > 1 else None
    features = history.sample(np.flatnonzero(history.is_thick), SAMPLED_CELLS)[0]
    sample = _stack(history, view, total, factors, features, {})
    return Thick(factors, sample, sample.fit_weights(history, view))


def _fit_thin(history: History, view: View, total: Course) -> Thin:
    pattern = total.series.pattern
    exposure = history.exposure * pattern.fitted[:, 0]
    # Looking back, the total's level would promise too much at the top of a ranking.
    level = total.levels[0, :, 0] if view.has_both_sides else np.ones(history.n_steps + 1)
    activity = np.maximum(level / level.mean(), LEAST_ACTIVITY)
    terms = Terms(history, exposure, total.series.weights[:, 0], activity, view.has_both_sides)
    sample = draw_sample(terms, history.exposure * pattern.held_out[:, 0])
    coefficients = [fit_coefficients(terms, sample, lead) for lead in history.leads(view)]
    return Thin(terms, sample, np.array(coefficients))


def fit_factors(history: History, view: View, total: Course) -> Course | None:
    """The courses of the factors, whose counts are smoothed like any others."""
    if history.factors is None:
        return None
    counts = _counts_by_factor(history, history.factors)
    series = _beside_total(history, view, total, counts, history.exposure[:, None], {})
    return fit_course(series, history, view)


def _counts_by_factor(history: History, factors: Factors) -> Array:
    """Steps x factors: each count divided as the posterior expects, and the gaps filled in."""
    rates = factors.strengths[history.rows] * history.factor_exposure[:, None] + 1e-30
    ratios = np.zeros(rates.shape)
    for part in factors.runs():
        loadings = factors.loadings(np.arange(history.n_features)[part])
        cells = history.counts[:, part].tocsr().tocoo()
        cells.data = cells.data / (loadings.at(rates, *cells.coords) + 1e-100)
        ratios += loadings.gather(cells + history.gaps[:, part])
    return np.asarray(rates * ratios)


def stacks(blend: Blend, features: Array) -> Iterator[tuple[slice, Stack]]:
    """Of thick features, a few at a time."""
    history = blend.history
    for part in chunks(len(features), NUMBERS_EACH * history.n_steps):
        assert blend.thick
        weights = blend.thick.sample.series.pattern.season_weights
        followed = blend.total, blend.thick.factors
        yield part, _stack(history, blend.view, *followed, features[part], weights)


def _stack(
    history: History,
    view: View,
    total: Course,
    factors: Course | None,
    features: Array,
    season_weights: dict[str, Array],
) -> Stack:
    counts = history.counts[:, features].toarray()
    series = _beside_total(history, view, total, counts, history.seen(features), season_weights)
    followed = [(total, Loadings.of_one_factor(np.ones(len(features))))]
    if factors and history.factors:
        followed.append((factors, history.factors.loadings(features)))
    return Stack.of(series, view.has_both_sides, followed)


def _beside_total(
    history: History,
    view: View,
    total: Course,
    counts: Array,
    exposure: Array,
    season_weights: dict[str, Array],
) -> Series:
    """Series that start from the total's pattern, and share its outliers."""
    start: Pattern = replace(total.series.pattern, season_weights=season_weights)
    return prepare_series(counts, exposure, total.series.weights, history.covariates, view, start)
