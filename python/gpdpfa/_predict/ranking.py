"""What all rankings of features share: their candidates, their lists and their table."""

from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._posterior.draws import as_codes
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._ranking import TopN
from gpdpfa._types import Array


def candidates(posterior: Posterior, among: Any) -> Array:
    """Distinct features, as `Posterior.locate` gives them; by default all that the data list."""
    labels = posterior.fit.data.feature_labels
    if isinstance(among, set | frozenset):
        among = list(among)
    features = np.unique(posterior.locate(among, "among"), axis=0)
    if not len(features):
        raise ValueError("among is empty: name at least one candidate, or leave it out")
    if labels.nlevels == 1:
        return features
    return np.asarray(features[~posterior.self_loops.among(as_codes(labels, features))])


class Ranking:
    """The `n` leading features of each step, or of each step and label of a level. An undirected
    pair is in the lists of both its ends."""

    def __init__(
        self, posterior: Posterior, steps: pd.Index, features: Array, n: int, level: int | None
    ) -> None:
        self.posterior = posterior
        self.steps = steps
        self.features = features
        self.level = level
        labels = posterior.fit.data.feature_labels
        self.n_groups = 1 if level is None else len(labels.levels[level]) + 1  # One is for blanks.
        self.top = TopN(n, len(steps) * self.n_groups)

    def add(self, rows: Array, places: Array, expected: Array) -> None:
        """At places among the steps, and among the features. The three are broadcast together."""
        if self.level is None:
            self.top.add(rows, places, expected)
            return
        codes = self._codes(places.ravel()).reshape(*places.shape, -1)
        own = codes[..., self.level]
        self.top.add(rows * self.n_groups + 1 + own, places, expected)
        if self.posterior.fit.prior.undirected:
            other = codes[..., 1 - self.level]
            self.top.add(rows * self.n_groups + 1 + other, places, expected * (other != own))

    def add_grid(self, places: Array, expected: Array) -> None:
        """`expected` is all the steps x these places."""
        if self.level is not None or len(places) <= self.top.n:
            self.add(np.arange(len(self.steps))[:, None], places, expected)
            return
        bars = np.partition(expected, -self.top.n, axis=1)[:, [-self.top.n]]
        rows, columns = np.nonzero(expected >= bars)
        self.add(rows, places[columns], expected[rows, columns])

    def table(self) -> pd.DataFrame:
        rows, groups = np.divmod(self.top.lists, self.n_groups)
        features = self.features[self.top.keys]
        if self.level is not None and self.posterior.fit.prior.undirected:
            codes = self._codes(self.top.keys)  # Each list's own node goes to the level.
            features = np.where(
                codes[:, [self.level]] == groups[:, None] - 1, codes, codes[:, ::-1]
            )
        return pd.DataFrame(
            {
                "step": self.steps[rows].to_flat_index(),
                "rank": self.top.ranks,
                "feature": self.posterior.labels_of(features).to_flat_index(),
                "expected": self.top.values,
            }
        )

    def _codes(self, places: Array) -> Array:
        return as_codes(self.posterior.fit.data.feature_labels, self.features[places])
