"""The features that expect most, from runs of them, so that no steps x features array exists."""

import numpy as np
import pandas as pd

from gpdpfa._types import Array


class Leaders:
    """The `n` largest values so far, in each of some lists. Ties go to the lower key."""

    def __init__(self, n: int, n_lists: int) -> None:
        self.n, self.bars = n, np.zeros(n_lists)
        self.lists = self.keys = self.ranks = np.zeros(0, int)
        self.values = np.zeros(0)

    def add(self, lists: Array, keys: Array, values: Array) -> None:
        """The three are broadcast together. A value of zero or less is no candidate."""
        lists, keys, values = np.broadcast_arrays(lists, keys, values)
        contends = (values >= self.bars[lists]) & (values > 0)
        lists, keys, values = (
            np.append(old, new[contends])
            for old, new in ((self.lists, lists), (self.keys, keys), (self.values, values))
        )
        order = np.lexsort((keys, -values, lists))
        ranks = np.arange(len(order)) - np.searchsorted(lists[order], lists[order])
        kept, self.ranks = order[ranks < self.n], ranks[ranks < self.n] + 1
        self.lists, self.keys, self.values = lists[kept], keys[kept], values[kept]
        is_last = self.ranks == self.n
        self.bars[self.lists[is_last]] = self.values[is_last]

    def table(self, steps: pd.Index, features: pd.Index) -> pd.DataFrame:
        """Both have a label for each leader."""
        columns = {"step": steps, "rank": self.ranks, "feature": features.to_flat_index()}
        return pd.DataFrame(columns | {"expected": self.values})
