"""The steps that a blend learns from, the ways to look at them, and their validation folds."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from gpdpfa._data.covariates import Covariate
from gpdpfa._data.holidays import is_near_holiday
from gpdpfa._data.observations import Data
from gpdpfa._posterior.factors import Factors
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

# A forecast looks back this many steps, or this many cycles.
SHORTEST_WINDOW = 500
CYCLES = 12
BINARY_WINDOW = 2000  # It costs only its non-zeros.
# With this many counts, or this many a step, a feature is thick.
THICK = 20
THICK_RATE = 1
RECENT = 1 / 8  # The part of the window over which a fold loses its weight
FEWEST_FOLDS = 100
MOST_FOLDS = 1000
FOLD_CELLS = 20_000  # Few features can afford more folds.
LEAD_RATIO = 3  # Weights are learned at leads of 1, 3, 9 and 27.
LONGEST_LEAD = 27
MOST_REPEATS = 6  # Of a target, at different leads
HOLIDAY_WEIGHT = 0.1
EVE = 1  # Days from a holiday that are too odd to forecast from
LONG_WEEKEND = 3  # Days from a holiday that are too odd to count as ordinary
GOLDEN = 0.618034  # Its multiples spread evenly, and beat against no season.
SILVER = 0.414214  # Another such, for a second choice about the same folds


class View(Enum):
    """What a step is predicted from. It is never the step itself."""

    PAST = auto()  # For forecasts
    BOTH_SIDES = auto()  # For gaps
    ORDINARY = auto()  # Both sides, less outliers and episodes: for surprises

    @property
    def has_both_sides(self) -> bool:
        return self is not View.PAST


@dataclass(frozen=True)
class Folds:
    """Each target step is predicted from its origin, the first step that is held out."""

    origins: Array
    targets: Array
    weights: Array


@dataclass(frozen=True)
class History:
    counts: sparse.csc_array
    gaps: sparse.csc_array  # The part of each cell that was not seen, though its step was
    debuts: Array  # By step: the counts of the features that it was the first to have
    exposure: Array
    covariates: tuple[Covariate, ...]
    step_weights: Array  # How much each step says of the levels and seasons
    is_binary: bool
    rows: slice  # Among the fitted steps
    factors: Factors | None
    factor_exposure: Array  # What the factors' strengths are multiplied by

    @classmethod
    def of(cls, posterior: Posterior, view: View) -> Self:
        data = posterior.fit.data
        counts = sparse.csc_array(data.counts, dtype=float)
        firsts = counts.indptr[:-1][np.diff(counts.indptr) > 0]
        whole = cls(
            counts,
            data.gaps,
            np.bincount(counts.indices[firsts], counts.data[firsts], data.n_steps),
            data.exposure,
            data.covariates,
            _holiday_weights(data, view),
            posterior.fit.prior.binary,
            slice(0, data.n_steps),
            posterior.all_factors,
            data.exposure,
        )
        if view.has_both_sides:
            return whole
        observed = data.last_observed_steps()
        end = observed[-1] + 1
        window = max(
            BINARY_WINDOW if whole.is_binary else SHORTEST_WINDOW, CYCLES * whole.longest_period
        )
        return whole.between(max(observed[0], end - window), end)

    def between(self, first: int, end: int) -> Self:
        rows = slice(first, end)
        return replace(
            self,
            counts=self.counts[rows],
            gaps=self.gaps[rows],
            debuts=self.debuts[rows],
            exposure=self.exposure[rows],
            factor_exposure=self.factor_exposure[rows],
            covariates=tuple(covariate.at(rows) for covariate in self.covariates),
            step_weights=self.step_weights[rows],
            rows=slice(self.rows.start + first, self.rows.start + end),
        )

    def given_totals(self) -> Self:
        """With each step's total as its exposure, so that a rate is a share of it."""
        shares = self.exposure / (self.exposure_of_totals + 1e-100) * (self.exposure_of_totals > 0)
        return replace(self, exposure=self.totals * shares)

    def of_groups(self, members: sparse.csr_array) -> Self:
        """Of the features' sums by group. A gap takes its feature's usual share of its group."""
        shares = members * (self._levels + 1e-100)[:, None]
        shares = shares * (1 / np.maximum(shares.sum(axis=0), 1e-300))
        return replace(
            self,
            counts=sparse.csc_array(self.counts @ members).sorted_indices(),
            gaps=sparse.csc_array((self.gaps @ shares).minimum(1)).sorted_indices(),
            is_binary=False,
            factors=None,
        )

    @property
    def n_steps(self) -> int:
        return len(self.exposure)

    @property
    def n_features(self) -> int:
        return int(self.counts.shape[1])

    @property
    def longest_period(self) -> int:
        return max((covariate.period for covariate in self.covariates), default=0)

    @cached_property
    def sizes(self) -> Array:
        return np.asarray(self.counts.sum(axis=0))

    @cached_property
    def steps_seen(self) -> Array:
        """By feature."""
        is_seen = self.exposure > 0
        return np.asarray(np.maximum(is_seen.sum() - is_seen @ self.gaps, 0))

    @cached_property
    def is_thick(self) -> Array:
        has_enough = self.sizes >= np.clip(THICK_RATE * self.steps_seen, 1, THICK)
        return np.asarray(has_enough & (not self.is_binary))

    @cached_property
    def totals(self) -> Array:
        return np.asarray(self.counts.sum(axis=1))

    @cached_property
    def exposure_of_totals(self) -> Array:
        """Less the share that the features in a step's gaps usually have."""
        parts = 1 - self.gaps @ self._levels / (self._levels.sum() or 1)
        return np.asarray(self.exposure * np.where(parts > 1e-9, parts, 0))

    @cached_property
    def _levels(self) -> Array:
        seen = self.exposure.sum() - self.exposure @ self.gaps
        return np.asarray(self.sizes / np.maximum(seen, 1e-100))

    def seen(self, features: Array) -> Array:
        """Steps x features: each cell's exposure."""
        return np.asarray(self.exposure[:, None] * (1 - self.gaps[:, features].toarray()))

    def cells_at(self, steps: Array, features: Array) -> tuple[Array, Array]:
        """The counts and the gaps: at two lists, or a column of steps and a row of features."""
        if steps.ndim == 1:
            return self.counts[steps, features], self.gaps[steps, features]
        counts, gaps = (x[:, features[0]][steps[:, 0]].toarray() for x in (self.counts, self.gaps))
        return counts, gaps

    def sample(self, features: Array, n_cells: int) -> tuple[Array, Array]:
        """A systematic sample that favours large features, and how many each stands for."""
        wanted = max(n_cells // self.n_steps, 24)
        if len(features) <= wanted:
            return features, np.ones(len(features))
        features = features[np.argsort(-self.sizes[features], kind="stable")]
        merits = np.sqrt(self.sizes[features] + 0.1)
        chances = np.minimum(wanted * merits / merits.sum(), 1)
        is_chosen = np.diff(np.ceil(np.cumsum(chances)), prepend=0) > 0
        return features[is_chosen], 1 / chances[is_chosen]

    def leads(self, view: View) -> Array:
        """Those for which there are steps enough to learn weights."""
        longest = 1 if view.has_both_sides else np.clip(self.n_steps // 8, 1, LONGEST_LEAD)
        return LEAD_RATIO ** np.arange(int(np.log(longest + 0.5) / np.log(LEAD_RATIO)) + 1)

    def folds(self, view: View, lead: int = 1, least_memory: float = 3) -> Folds:
        """Looking back, later steps matter more, and the first have too little before them."""
        spread = np.arange(MOST_FOLDS if view.has_both_sides else self._n_folds) * GOLDEN % 1
        if view.has_both_sides:
            first = 0
            memory = np.inf
        else:
            first = max(int(1.3 * self.longest_period), self.n_steps // 8, 2, lead)
            first = min(first, max(self.n_steps // 2, lead), self.n_steps - 1)
            memory = max(self.n_steps * RECENT, 2 * self.longest_period, least_memory)
        span = int(min(self.n_steps - first, 3 * memory))
        ages = np.arange(span) if span <= len(spread) else np.unique((span * spread).astype(int))
        targets = self.n_steps - 1 - ages
        return Folds(np.maximum(targets + 1 - lead, 0), targets, np.exp(-ages / memory))

    def folds_around(self, view: View, lead: int) -> Folds:
        """At the leads that will use this one's weights. At a single lead, a rhythm of that period
        would pass for a level that lasts."""
        folds = self.folds(view, lead)
        if lead == 1:
            return folds
        repeats = int(np.clip(self._n_folds // len(folds.targets), 1, MOST_REPEATS))
        targets = folds.targets.repeat(repeats)
        spread = (np.arange(len(targets)) % repeats + targets * SILVER % 1) / repeats
        leads = np.round(lead * LEAD_RATIO ** (spread - 0.5)).astype(int)
        return Folds(np.maximum(targets + 1 - leads, 0), targets, folds.weights.repeat(repeats))

    @property
    def _n_folds(self) -> int:
        return int(np.clip(FOLD_CELLS // self.n_features, FEWEST_FOLDS, MOST_FOLDS))


def _holiday_weights(data: Data, view: View) -> Array:
    """A holiday's effect is only roughly known, and those of the days around it not at all. A gap
    among such days is best filled from them, though."""
    calendars = [covariate for covariate in data.covariates if covariate.country]
    if not calendars or view is View.BOTH_SIDES:
        return np.ones(data.n_steps)
    country = calendars[0].country
    codes = calendars[0].codes
    is_near = is_near_holiday(country, data.step_labels, EVE if view is View.PAST else LONG_WEEKEND)
    return np.where(is_near | (codes != np.bincount(codes).argmax()), HOLIDAY_WEIGHT, 1)


def interpolation(fitted_leads: Array, leads: Array) -> Array:
    """Leads x fitted leads: linear in the logarithm, and constant past the last."""
    corners = np.eye(len(fitted_leads))
    return np.array([np.interp(np.log(leads), np.log(fitted_leads), row) for row in corners]).T
