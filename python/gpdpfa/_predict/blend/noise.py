"""How far counts lie from the blend, learned from its errors on the validation folds.

    variance = dispersion * mean + (white + level + walk * lead) * mean ** 2

The first two terms are new at each step. The others last: an error in the level, and a random
walk. Single steps cannot tell white from level, so sums over steps are fitted too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpdpfa._predict.blend.history import Folds, interpolation
from gpdpfa._predict.blend.levels import SIZES
from gpdpfa._predict.blend.series import Series
from gpdpfa._predict.distribution import Counts
from gpdpfa._types import Array

LONGEST_SUM = 32  # In steps
LEAST_MEMORY = 20  # Of the folds: a variance needs more of them than a mean.
VAGUE = np.array([1, 1e-3, 1e-3, 1e-4])  # The terms before any evidence
VAGUE_STEPS = 0.1  # The weight of those
POOLED_STEPS = 2  # The weight of a group's terms, for one of its features
ROUNDS = 20
LARGEST_SQUARE = 25  # Of an error, in variances
LARGEST_WALK = 4  # Squared, as a share of the mean
SURE = 4  # By this many standard errors, counts surely vary less than Poisson ones.
DUE = 3  # From this mean on, a zero is rare by chance.
FEWEST_LAPSES = 3  # A feature that has fallen to zero this often is zero-inflated.


@dataclass(frozen=True)
class Noise:
    """By series."""

    terms: Array  # 4 x series, in the order above
    least_dispersion: Array  # 1, but for counts such as a timetable's
    zero_inflation: Array  # The chance of a zero is at least this.

    @classmethod
    def of_terms(cls, terms: Array) -> Self:
        return cls(terms, np.ones(terms.shape[1]), np.zeros(terms.shape[1]))

    def __getitem__(self, series: Array) -> "Noise":
        return Noise(
            self.terms[:, series], self.least_dispersion[series], self.zero_inflation[series]
        )

    def lasting(self, leads: Array) -> Array:
        """Leads x series: the squared error that lasts, as a share of the mean."""
        return np.asarray(self.terms[2] + np.minimum(self.terms[3] * leads[:, None], LARGEST_WALK))

    def around(self, means: Array, lasting: Array | None = None) -> Counts:
        lasting = self.lasting(np.ones(1))[0] if lasting is None else lasting
        variances = self.terms[0] * means + (self.terms[1] + lasting) * means**2
        return Counts(means, np.maximum(variances, self.least_dispersion * means))


@dataclass(frozen=True)
class Errors:
    """Of single steps, and of sums. The last axis is the series, and the one before the errors."""

    design: Array  # What each of the four terms multiplies
    squares: Array
    weights: Array

    @classmethod
    def of_cells(cls, counts: Array, means: Array, weights: Array) -> Self:
        design = np.array([means, means**2, means**2, means**2])
        return cls(design, (counts - means) ** 2, weights * means / (1 + means))

    @classmethod
    def of_folds(
        cls, series: Series, levels: Array, leads: Array, folds: Folds, reach: int
    ) -> Self:
        """`levels` are leads x the folds' origins x series. Steps up to `reach` ahead count."""
        ahead = np.arange(1, reach + 1)
        steps = folds.origins + ahead[:, None] - 1
        is_inside = steps < len(series.counts)
        steps = np.where(is_inside, steps, 0)
        means = np.tensordot(interpolation(leads, ahead), levels, 1)
        means *= (series.exposure * series.pattern.held_out)[steps]
        errors = series.counts[steps] - means
        # An outlier that is kept from the levels is still part of the spread, unless it is twice
        # as far out.
        weights = np.minimum(4 * series.weights[steps], 1) * is_inside[..., None]
        lengths = 2 ** np.arange(int(np.log2(reach)) + 1)
        spans = [(n - 1, n) for n in lengths] + [(0, n) for n in lengths[1:]]
        design = []
        squares = []
        importance = []
        for first, end in spans:
            own = (means * weights)[first:end]
            later = np.cumsum(own[::-1], axis=0)  # What each step of the walk moves
            total = later[-1]
            walk = (later**2).sum(axis=0) + first * total**2
            design.append(
                [(own * weights[first:end]).sum(axis=0), (own**2).sum(axis=0), total**2, walk]
            )
            squares.append((errors * weights)[first:end].sum(axis=0) ** 2)
            recency = folds.weights * is_inside[end - 1]
            importance.append(recency[:, None] / (recency.max() or 1) * total / (1 + total))
        # The spans overlap, so each is only part of an observation.
        return cls(np.hstack(design), np.vstack(squares), np.vstack(importance) / len(lengths))

    def groups(self) -> Array:
        """By series, from its mean count."""
        totals = self.weights.sum(axis=0) + 1e-100
        means = self.design[1] / (self.design[0] + 1e-100)
        return np.digitize((self.weights * means).sum(axis=0) / totals, SIZES)

    def pooled(self, series: Array) -> "Errors":
        """As the errors of one series."""
        return Errors(
            self.design[..., series].reshape(4, -1, 1),
            self.squares[:, series].reshape(-1, 1),
            self.weights[:, series].reshape(-1, 1),
        )


def fit_terms(errors: Errors, prior: Array = VAGUE[:, None], n_prior: float = VAGUE_STEPS) -> Array:
    """4 x series: variance components by fixed-point iteration, under inverse gamma priors."""
    terms = prior * np.ones(errors.squares.shape[1])
    for _ in range(ROUNDS):
        variances = np.einsum("jnv,jv->nv", errors.design, terms) + 1e-100
        squares = np.minimum(errors.squares, LARGEST_SQUARE * np.maximum(variances, 1))
        weights = errors.weights / variances
        observed = terms * np.einsum("jnv,nv->jv", errors.design, weights * squares / variances)
        expected = terms * np.einsum("jnv,nv->jv", errors.design, weights)
        terms = (terms * observed + n_prior * prior) / (expected + n_prior)
    return np.asarray(terms)


def fit_groups(errors: Errors) -> Array:
    """4 x groups. A group without a series borrows from the nearest."""
    groups = errors.groups()
    present = np.unique(groups)
    terms = np.hstack([fit_terms(errors.pooled(groups == group)) for group in present])
    return np.asarray(terms[:, abs(np.arange(len(SIZES) + 1)[:, None] - present).argmin(axis=1)])


def fit_noise(
    errors: Errors, by_group: Array | None, series: Series, means: Array, folds: Folds
) -> Noise:
    """`means` are those of the folds' targets, one step ahead. Without `by_group`, each series
    stands alone."""
    if by_group is None:
        terms = fit_terms(errors)
    else:
        terms = fit_terms(errors, by_group[:, errors.groups()], POOLED_STEPS)
    first = slice(len(folds.targets))
    weights = errors.weights[first] / (errors.weights[first].max(initial=0) + 1e-100)
    ratios = np.minimum(errors.squares[first] / (errors.design[0, first] + 1e-100), LARGEST_SQUARE)
    dispersions = ((weights * ratios).sum(axis=0) + 1) / (weights.sum(axis=0) + 1)
    n_steps = weights.sum(axis=0) ** 2 / ((weights**2).sum(axis=0) + 1e-100)
    at_most = dispersions * (1 + SURE * np.sqrt(2 / (n_steps + 1e-9))) ** 1.5
    # The surer it is that they vary less than Poisson counts, the nearer to the estimate itself.
    least = np.minimum(np.maximum(at_most**2, dispersions), 1)
    return Noise(terms, least, _zero_inflation(series, means, folds.targets))


def _zero_inflation(series: Series, means: Array, steps: Array) -> Array:
    # A step in which all features fail says nothing of one.
    is_due = (means > DUE) & (series.weights[steps].max(axis=1, keepdims=True) > 0.5)
    is_lacking = is_due & (series.counts[steps] == 0)
    n_lapses = (is_lacking & (series.counts[steps - 1] > 0)).sum(axis=0)
    shares = is_lacking.sum(axis=0) / np.maximum(is_due.sum(axis=0), 1)
    return np.asarray(shares * (n_lapses >= FEWEST_LAPSES))
