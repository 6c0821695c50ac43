"""What was unusual, in the fitted steps or in a batch that follows them."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from gpdpfa._data.observations import Data
from gpdpfa._expectation.judging import TOTAL, Cells, Judge
from gpdpfa._expectation.surprises import find_episodes, find_surprises
from gpdpfa._forecast.blend_rule import BlendRule
from gpdpfa._forecast.future import Future
from gpdpfa._forecast.rule import NUMBERS_FOR_A_CELL
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array


class Unusual:
    """`more` has been lined up with the fitted features. `beyond` is what each of its steps had
    on labels that the model does not know."""

    def __init__(
        self, posterior: Posterior, more: Data | None = None, beyond: Array | int = 0
    ) -> None:
        self.posterior, self.more, self.beyond = posterior, more, beyond
        self.data = posterior.fit.data if more is None else more
        has_past = more is None or len(posterior.fit.data.last_observed_steps())
        self.can_judge = bool(len(posterior.factors) and has_past)

    def surprises(self, n: int) -> pd.DataFrame:
        judged = self._cells() if self.can_judge else ()
        return find_surprises(judged, self.data, self.posterior.fit.prior.binary, n)

    def episodes(self, n: int) -> pd.DataFrame:
        judged = self._cells(is_for_episodes=True) if self.can_judge else iter(())
        if self.can_judge and self.data.n_features > 1:
            judged = chain([self._total()], judged)
        return find_episodes(judged, self.data, n, is_forecast=self.more is not None)

    @cached_property
    def _rule(self) -> BlendRule:
        return BlendRule(
            self.posterior, Future.of_batch(self.posterior.fit.data, self.data), trend=False
        )

    def _total(self) -> Cells:
        if self.more is None:
            return self.posterior.derived(Judge).total()
        means, excess = (
            x[:, None] * self.more.observed[:, None] for x in self._rule.total_moments(self.more)
        )
        counts = (self.more.seen().sum(axis=1) + self.beyond)[:, None]
        if not self.posterior.fit.prior.tensor and self.more.is_log:
            means = means + (self._rule.novel_totals * self.more.observed)[:, None]
        return Cells(
            np.arange(len(means))[:, None], np.array([[TOTAL]]), counts, means, excess, np.zeros(1)
        )

    def _cells(self, is_for_episodes: bool = False) -> Iterator[Cells]:
        if self.more is None:
            judge = self.posterior.derived(Judge)
            is_judged = judge.is_thick | judge.is_small | (not is_for_episodes)
            yield from judge.cells(np.flatnonzero(is_judged))
            return
        counts, gaps, columns = (
            self.more.seen(),
            self.more.gaps(),
            self.posterior.columns_of(self.more),
        )
        steps, layer = np.arange(self.more.n_steps)[:, None], self._rule.layer
        habits = np.append(layer.own_habits[1], 0)[self.posterior.positions_of(columns)]
        for part in self.posterior.runs(len(columns), NUMBERS_FOR_A_CELL * len(steps)):
            means, excess = self._rule.moments(columns[part])
            seen = (1 - gaps[:, part].toarray()) * self.more.observed[:, None]
            features = np.arange(len(columns))[None, part]
            yield Cells(
                steps,
                features,
                counts[:, part].toarray(),
                seen * means,
                seen**2 * excess,
                habits[part],
            )
