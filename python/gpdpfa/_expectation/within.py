"""The layer run from both sides, over the fitted steps."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpdpfa._expectation.basis import whole_basis
from gpdpfa._expectation.layer import Layer, Run, Trials, grid, widened
from gpdpfa._expectation.panels import DensePanel
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

MOST_TRIED_STEPS = 1000
# In a step that was seen, the kinds of offset that know its counts take over. No trial can weigh
# these two fairly, since the factors have seen every cell.
SHARES_OF_FACTORS = (0.9, 0.9, 0.9, 0.5, 0.5)  # By group: a thin feature stays with them.
LARGEST_CHANCE = 0.999
TOTAL_PRIOR = 1  # In counts: how far a step's total leans on its neighbours'


class Within(Layer):
    both_sides = True
    cleans = False

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior.derived(whole_basis))
        self.is_binary = posterior.fit.prior.binary

    def trials(self) -> Trials:
        steps = np.flatnonzero(self.basis.exposure)
        if len(steps) > MOST_TRIED_STEPS:
            steps = np.sort(np.random.default_rng(0).choice(steps, MOST_TRIED_STEPS, replace=False))
        return Trials(steps, steps, np.ones(len(steps)))

    @cached_property
    def terms(self) -> Array:
        trials = self.trials()
        return self.spread_terms(trials, *self.foretold(self.sample, trials))

    def own_habits(self, run: Run, foretold: tuple[Array, Array] | None = None) -> Array:
        """`habits`, of a run's features. `foretold` is of all steps, if that is at hand."""
        usual, trials = np.array([[1.0], [0.0]]), self.trials()
        if not (thick := self.is_thick[run.features]).any():
            return usual * np.ones(len(thick))
        means, groups = (
            (x[trials.targets] for x in foretold) if foretold else self.foretold(run, trials)
        )
        return np.where(thick, self.habits(run, trials, means, self.terms[groups]), usual)

    def expected(self, steps: Array, features: Array) -> Iterator[tuple[Array, Array]]:
        """Places among the features, and steps x those: the expected counts, given all cells."""
        tables = self.tables(steps)
        for places, run in self.runs(features, len(steps)):
            yield places, self.means(run, steps, tables, *grid(len(steps), len(places)))

    def tables(self, steps: Array) -> list[Array]:
        """For each kind of offset, what the loadings multiply at these steps."""
        basis = self.basis
        is_seen = basis.exposure[steps, None] > 0
        exposure = basis.posterior.fit.data.given_exposure[steps, None]
        fitted = (
            basis.strengths[steps]
            * basis.allocated.sum(axis=0)
            / (basis.exposure @ basis.strengths + 1e-100)
        )
        courses = np.where(is_seen, fitted / (self.unit_flat[steps] + 1e-100), self.courses[steps])
        total = (self.totals[steps] + TOTAL_PRIOR) / (
            self.flat_totals[steps] + TOTAL_PRIOR / self.total_course[steps]
        )
        return self.offsets_for(exposure * self.unit_flat[steps], total, courses)

    def means(
        self, run: Run, steps: Array, tables: list[Array], rows: Array, columns: Array
    ) -> Array:
        """At places among the steps and the run's features: two lists, or a column and a row."""
        cells = (steps[rows], columns)
        levels, groups = self.mixed_levels(run, *cells)
        is_seen = self.basis.exposure[steps[rows]] > 0
        means = np.full(groups.shape, 1e-100)
        for kind, scales in enumerate(self.scales_in_seen_steps):
            reweighted = np.where(is_seen, scales[groups], 1)
            means += reweighted * levels[kind] * run.loadings[kind].at(tables[kind], rows, columns)
        if isinstance(run.panel, DensePanel):
            means *= run.own[cells]
        if self.is_binary:
            return np.minimum(means, LARGEST_CHANCE)
        return self._given_own_counts(run, *cells, means, groups)

    @cached_property
    def scales_in_seen_steps(self) -> Array:
        """Kinds of offset x groups."""
        sums, shares = (
            np.array([own.sum(axis=1) for own in self.weights]),
            np.array(SHARES_OF_FACTORS),
        )
        return np.asarray([0 * shares, 1 - shares, shares] * sums.sum(axis=0) / sums)

    def _given_own_counts(
        self, run: Run, steps: Array, columns: Array, means: Array, groups: Array
    ) -> Array:
        """The mean of each cell's gamma, once its own count is known. Listed cells are zeros."""
        basis = self.basis
        data = basis.posterior.fit.data
        counts = gaps = 0
        if steps.ndim == 2:
            counts, gaps = (
                x[:, run.features][steps[:, 0]].toarray() for x in (basis.counts, basis.gaps)
            )
        seen = (1 - gaps) * (data.step_coverage * data.observed)[steps]
        odds = widened(means, self.terms[groups], self.own_habits(run)[0][columns]) / means
        return np.asarray((means + odds * counts) / (1 + odds * seen))
