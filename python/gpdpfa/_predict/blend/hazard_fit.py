"""Fits the hazard regression, to a weighted sample of the non-zeros and the zeros."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import expit

from gpdpfa._predict.blend.hazard import PLAIN_MEAN, RECENT_MEAN, Terms
from gpdpfa._predict.blend.history import GOLDEN, THICK, History
from gpdpfa._predict.blend.smoothing import FOREVER, discounted_at
from gpdpfa._types import Array

SAMPLED = 20_000  # Of the non-zeros, and of the zeros
RECENT = 0.3  # Looking back, the part of the window over which a step loses its weight
EMPHASIS = 30  # On a feature whose odds have lately been even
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

    def while_thin(self, terms: Terms, lead: int) -> "Sample":
        """The cells whose features were thin at this lead before them. Choosing by a feature's
        final count would leave out all that took off."""
        origins = self.steps + 1 - lead
        is_kept = origins >= (0 if terms.both_sides else 1)
        if not terms.history.is_binary:
            cells = origins.clip(0), self.features, [FOREVER], terms.both_sides
            is_kept &= discounted_at(terms.history.counts, *cells)[0] < THICK
        return Sample(*(getattr(self, field.name)[is_kept] for field in fields(self)))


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


def _with_emphasis(sample: Sample, odds: Array) -> Array:
    """Weights that favour active features: a ranking is made of them, but the quiet ones are many.
    They rest on the history alone, so they bias no chance. The ones weigh as much as before."""
    weights = sample.weights * (1 + EMPHASIS * np.minimum(odds, 1))
    return np.asarray(
        weights * (sample.weights @ sample.counts + 1) / (weights @ sample.counts + 1)
    )


def fit_coefficients(terms: Terms, sample: Sample, lead: int) -> Array:
    """By Newton's method."""
    sample = sample.while_thin(terms, lead)
    design = terms.at(sample.steps + 1 - lead, sample.steps, sample.features)
    counts = sample.counts
    weights = sample.weights
    if terms.history.is_binary:
        weights = _with_emphasis(sample, odds=np.exp(design[RECENT_MEAN]))
    prior = np.zeros(len(design))
    prior[PLAIN_MEAN] = 1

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
            fits = counts * np.log(rates) - rates
            slopes = counts - rates
            information = rates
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
