"""Counts beside what was expected of them, for surprises and episodes to search."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpdpfa._expectation import changes
from gpdpfa._expectation.layer import Run, Trials, widened
from gpdpfa._expectation.panels import SparsePanel
from gpdpfa._expectation.spread import excess_of, fit_terms
from gpdpfa._expectation.within import LARGEST_CHANCE, Within
from gpdpfa._types import Array

TOTAL = -1  # In place of a feature
# Timetabled counts vary less than Poisson ones. By this many standard errors that is beyond doubt.
SURE, STEADIEST = 5, 0.25


@dataclass(frozen=True)
class Cells:
    """Steps x features, or else a list of cells. What was not seen has a mean of zero."""

    steps: Array
    features: Array
    counts: Array
    means: Array
    excess: Array  # The variance beyond the mean
    zero_habits: Array  # The chance of a zero is at least this.
    steadiness: Array | float = 1.0  # Variance over mean, where that is surely below 1


class Judge(Within):
    """It expects of each cell what the ordinary cells of other steps do."""

    cleans = True

    def _step_trust(self, offsets: Array) -> Array:
        return np.where(changes.is_ordinary(self.totals, offsets), 1, 1e-6)

    def _cleaned(self, counts: Array, offsets: Array) -> tuple[Array, Array]:
        return counts, np.where(changes.is_ordinary(counts, offsets), 1, 1e-6)

    def total(self) -> Cells:
        means = self.flat_totals * self.total_course
        terms = fit_terms(self.totals[:, 0], means[:, 0], (self.step_trust * (means > 0))[:, 0])
        # Gaps were filled in, so both sides lose what was not seen.
        counts = self.basis.counts.sum(axis=1)[:, None]
        means = np.maximum(means - (self.totals - counts), 1e-9 * means)
        return Cells(
            np.arange(len(means))[:, None],
            np.array([[TOTAL]]),
            counts,
            means,
            excess_of(terms, means),
            np.zeros(1),
        )

    def cells(self, features: Array) -> Iterator[Cells]:
        """Of a wide matrix's thin features, only the non-zeros: no zero there is a surprise."""
        tables = self.offsets_for(self.flat, self.total_course, self.courses)
        for _, run in self.runs(features):
            yield (
                self._listed(run, tables) if isinstance(run.panel, SparsePanel) else self._all(run)
            )

    def _all(self, run: Run) -> Cells:
        steps = np.arange(self.basis.n_steps)
        means, groups = self.foretold(run, Trials(steps, steps, np.ones(len(steps))))
        scales, zeros = self.own_habits(run, (means, groups))
        means = np.where(
            run.seen > 0, np.minimum(means, LARGEST_CHANCE) if self.is_binary else means, 0
        )
        at_most = (scales + SURE * np.sqrt(2 / ((means >= 1).sum(axis=0) + 1))) * (
            1 + excess_of(self.terms[groups], means) / (means + 1e-100)
        )
        return Cells(
            steps[:, None],
            run.features[None],
            run.counts,
            means,
            widened(means, self.terms[groups], scales),
            zeros,
            np.where(means >= 1, np.clip(at_most, STEADIEST, 1), 1),
        )

    def _listed(self, run: Run, tables: list[Array]) -> Cells:
        cells = self.basis.counts[:, run.features].tocoo()
        levels, groups = self.mixed_levels(run, *cells.coords)
        offsets = [b.at(a, *cells.coords) for a, b in zip(tables, run.loadings, strict=True)]
        means = np.einsum("ki,ki->i", levels, offsets) + 1e-12
        means = np.minimum(means, LARGEST_CHANCE) if self.is_binary else means
        return Cells(
            cells.row,
            run.features[cells.col],
            cells.data,
            means,
            excess_of(self.terms[groups], means),
            np.zeros(1),
        )
