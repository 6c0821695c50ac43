"""The layer run from both sides, over the fitted steps."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from gpdpfa._expectation.basis import whole_basis
from gpdpfa._expectation.filters import PRIOR_COUNT, discounted
from gpdpfa._expectation.layer import Layer, Run, Trials, grid, widened
from gpdpfa._expectation.panels import KINDS, DensePanel
from gpdpfa._machine import chunks
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._sampling import core
from gpdpfa._types import Array

MOST_TRIED_STEPS = 1000
# In a step that was seen, the kinds of offset that know its counts take over. No trial can weigh
# these two fairly, since the factors have seen every cell.
SHARES_OF_FACTORS = (0.9, 0.9, 0.9, 0.5, 0.5)  # By group: a thin feature stays with them.
LARGEST_CHANCE = 0.999
TOTAL_PRIOR = 1  # In counts: how far a step's total leans on its neighbours'
# A step's shortlist has this many features for each that is wanted, and this many more.
SHORTLIST = 2
LEAST_SHORTLIST = 100
NUMBERS_AT_HAND = 16  # In the sense of `chunks`: the shortlist's table then fits the cache.


class Within(Layer):
    both_sides = True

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
        tables = self._tables(steps)
        for places, run in self.runs(features, len(steps)):
            yield places, self._means(run, steps, tables, *grid(len(steps), len(places)))

    def likeliest(self, steps: Array, features: Array, n: int) -> tuple[Array, Array, Array]:
        """Places among the steps, features and expected counts: for each step, a shortlist that
        holds its `n` likeliest zeros, or all but a few of them. No feature may need a dense run."""
        tables = self._tables(steps)
        size = min(SHORTLIST * n + LEAST_SHORTLIST, len(features))
        best = self._shortlist(steps, features, tables, size)
        rows = np.nonzero(best >= 0)[0]
        used, columns = np.unique(best[best >= 0], return_inverse=True)
        order = np.argsort(
            columns, kind="stable"
        )  # The filters go through a feature's steps in turn.
        rows, columns = rows[order], columns[order]
        means = self._means(self.sparse_run(features[used]), steps, tables, rows, columns)
        return rows, features[used][columns], means

    def _shortlist(self, steps: Array, features: Array, tables: list[Array], size: int) -> Array:
        """By a stand-in that is one product: the factors' rate at each feature's overall level,
        plus its own counts around the step, with the weights of the thinnest features."""
        basis = self.basis
        phi = basis.loadings(features)
        levels = (self.sizes[features] + PRIOR_COUNT) / (
            phi.rates(basis.allocated.sum(axis=0)) + 1e-100
        )
        phi = phi.divided(1 / levels)
        counts = basis.counts[:, features]
        terms = sparse.hstack(
            [phi.counted, sparse.csr_array(phi.scale[:, None]), counts.T], format="csr"
        )
        weights = [own[1] for own in self.weights]
        is_seen = basis.exposure[steps] > 0
        shares = np.where(is_seen, self._scales_in_seen_steps[:, 1:2], 1)
        strengths = tables[2].T * shares[2] * weights[2].sum()
        parts = []
        for part in chunks(len(steps), NUMBERS_AT_HAND * terms.shape[1]):
            nearness = sum(
                self._nearness(kind, steps[part], weights[kind])
                * (shares[kind] * tables[kind].sum(axis=1))[part]
                for kind in range(len(KINDS))
            )
            table = np.vstack([strengths[:, part], phi.floor @ strengths[:, part], nearness])
            parts.append(core.leading_features(terms, table, counts[steps[part]].T.tocsr(), size))
        return np.vstack(parts)

    def _nearness(self, kind: int, steps: Array, weights: Array) -> Array:
        """All steps x these: what a count adds to the level that the total's offset has there."""
        offsets = self.past_offsets[kind].sum(axis=1, keepdims=True)
        spikes = (np.arange(len(offsets))[:, None] == steps).astype(float)
        prior = KINDS[kind][1] * offsets.mean()
        return np.asarray(
            sum(
                weight
                * discounted(spikes, memory, True)
                / (discounted(offsets, memory, True)[steps, 0] + prior)
                for memory, weight in zip(KINDS[kind][0], weights, strict=True)
            )
        )

    def _tables(self, steps: Array) -> list[Array]:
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

    def _means(
        self, run: Run, steps: Array, tables: list[Array], rows: Array, columns: Array
    ) -> Array:
        """At places among the steps and the run's features: two lists, or a column and a row."""
        cells = (steps[rows], columns)
        levels, groups = self.mixed_levels(run, *cells)
        is_seen = self.basis.exposure[steps[rows]] > 0
        means = np.full(groups.shape, 1e-100)
        for kind, scales in enumerate(self._scales_in_seen_steps):
            reweighted = np.where(is_seen, scales[groups], 1)
            means += reweighted * levels[kind] * run.loadings[kind].at(tables[kind], rows, columns)
        if isinstance(run.panel, DensePanel):
            means *= run.own[cells]
        if self.is_binary:
            return np.minimum(means, LARGEST_CHANCE)
        return self._given_own_counts(run, *cells, means, groups)

    @cached_property
    def _scales_in_seen_steps(self) -> Array:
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
