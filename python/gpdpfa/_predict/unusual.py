"""What was unusual, in the fitted steps or in a batch that follows them."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from gpdpfa._data.observations import Data
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.within import Within
from gpdpfa._predict.distribution import Counts
from gpdpfa._predict.forecast import choose_rule, rule_given_totals
from gpdpfa._predict.future import Future
from gpdpfa._predict.rule import NUMBERS_FOR_A_CELL
from gpdpfa._predict.surprises import LONGEST_EPISODE, TOTAL, Judged, find_episodes, find_surprises
from gpdpfa._types import Array

SCANNED_CELLS = 500_000  # Beyond this many, the zeros of thin features are not visited.


class UnusualSteps:
    """The fitted steps. Each cell is judged by the ordinary cells of the other steps, and with
    `given_total` as a share of its own step. With `steps`, only their cells are judged, and the
    stretches near them."""

    def __init__(
        self, posterior: Posterior, *, given_total: bool = False, steps: Array | None = None
    ) -> None:
        self.posterior = posterior
        self.given_total = given_total
        self.data = posterior.fit.data
        self.steps = np.arange(self.data.n_steps) if steps is None else steps
        self.can_judge = bool(len(posterior.factors))

    def surprises(self, n: int) -> pd.DataFrame:
        judged = chain(self._grids(self.steps), self._thin_non_zeros()) if self.can_judge else ()
        return find_surprises(judged, self.data, n)

    def episodes(self, n: int) -> pd.DataFrame:
        every = np.arange(self.data.n_steps)
        judged = chain(self._total(), self._grids(every)) if self.can_judge else ()
        is_near = maximum_filter1d(np.isin(every, self.steps), 2 * LONGEST_EPISODE + 1)
        return find_episodes(judged, self.data, n, errors_last=False, may_end=is_near)

    @property
    def _within(self) -> Within:
        make = Within.of_ordinary_shares if self.given_total else Within.of_ordinary_cells
        return self.posterior.derived(make)

    def _is_scanned(self) -> Array:
        """The thick features, and the largest of the rest, up to as many cells as are non-zero."""
        history = self._within.history
        room = max(SCANNED_CELLS, history.counts.nnz) // history.n_steps
        ranks = np.argsort(np.argsort(-history.sizes, kind="stable"))
        return np.asarray(history.is_thick | (ranks < room))

    def _total(self) -> Iterator[Judged]:
        if self.data.n_features > 1:
            within = self.posterior.derived(Within.of_ordinary_cells)
            yield _of_total(within.history.totals, within.totals[:, 0])

    def _grids(self, steps: Array) -> Iterator[Judged]:
        within = self._within
        for _, cells in within.grids(steps, np.flatnonzero(self._is_scanned())):
            observed, gaps = within.history.cells_at(cells.steps, cells.features)
            expected = cells.counts(within.history.exposure[steps, None] * (1 - gaps))
            zeros = cells.noise.zero_inflation if cells.noise else np.zeros(1)
            yield Judged(cells.steps, cells.features, observed, expected, zeros)

    def _thin_non_zeros(self) -> Iterator[Judged]:
        history = self._within.history
        features = np.flatnonzero(~self._is_scanned())
        found = history.counts[:, features].tocoo()
        is_wanted = np.isin(found.row, self.steps)
        observed = found.data[is_wanted]
        places = found.row[is_wanted], features[found.col[is_wanted]]
        for part, cells in self._within.lists(*places):
            gaps = history.cells_at(cells.steps, cells.features)[1]
            expected = cells.counts(history.exposure[cells.steps] * (1 - gaps))
            yield Judged(cells.steps, cells.features, observed[part], expected, np.zeros(1))


class UnusualBatch:
    """Steps that follow the fitted ones, judged by the model's own forecast.

    `more` has been lined up with the fitted features. `beyond` is what each of its steps had on
    labels that the model does not know.
    """

    def __init__(
        self,
        posterior: Posterior,
        more: Data,
        *,
        blend: bool,
        beyond: Array | int = 0,
        given_total: bool = False,
    ) -> None:
        self.posterior = posterior
        self.more = more
        self.beyond = beyond
        fitted = posterior.fit.data
        self.can_judge = bool(len(posterior.factors) and len(fitted.last_observed_steps()))
        self.rule = choose_rule(posterior, Future.of_batch(fitted, more), False, blend)
        self.cell_rule = rule_given_totals(posterior, more, blend) if given_total else self.rule

    def surprises(self, n: int) -> pd.DataFrame:
        return find_surprises(self._grids() if self.can_judge else (), self.more, n)

    def episodes(self, n: int) -> pd.DataFrame:
        judged = chain(self._total(), self._grids()) if self.can_judge else ()
        return find_episodes(judged, self.more, n, errors_last=True)

    def _total(self) -> Iterator[Judged]:
        if self.more.n_features == 1:
            return
        totals = self.rule.totals(self.more.gaps)
        if self.more.is_log and not self.posterior.fit.prior.tensor:
            novel = self.rule.novel_totals
            totals = Counts(totals.mean + novel, totals.variance + novel)
        observed = self.more.counts.sum(axis=1) + self.beyond
        yield _of_total(observed, totals.thinned(1.0 * self.more.observed))

    def _grids(self) -> Iterator[Judged]:
        observed = self.more.counts
        gaps = self.more.gaps
        columns = self.posterior.columns_of(self.more)
        steps = np.arange(self.more.n_steps)[:, None]
        for part in self.posterior.runs(len(columns), NUMBERS_FOR_A_CELL * len(steps)):
            seen = (1 - gaps[:, part].toarray()) * self.more.observed[:, None]
            yield Judged(
                steps,
                np.arange(len(columns))[None, part],
                observed[:, part].toarray(),
                self.cell_rule.counts(columns[part]).thinned(seen),
                self.cell_rule.zero_inflation(columns[part]),
            )


def _of_total(observed: Array, expected: Counts) -> Judged:
    steps = np.arange(len(observed))[:, None]
    return Judged(steps, np.array([[TOTAL]]), observed[:, None], expected[:, None], np.zeros(1))
