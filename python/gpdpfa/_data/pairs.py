"""Features that are links between nodes: pairs without a direction, and self-loops."""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from gpdpfa._types import Array


def unordered(labels: pd.MultiIndex) -> pd.MultiIndex:
    """With one list of nodes for both ends, and the lesser label of each pair first. The first
    level's labels keep their places."""
    first, second = labels.levels
    nodes = first.append(second.difference(first, sort=False))
    codes = np.column_stack([labels.codes[0], nodes.get_indexer(second)[labels.codes[1]]])
    return pd.MultiIndex([nodes, nodes], oriented(nodes, codes).T, names=labels.names)


def oriented(nodes: pd.Index, codes: Array) -> Array:
    """Rows of two codes, with that of the lesser label first."""
    try:
        ranks = np.argsort(nodes.argsort())
    except TypeError:
        ranks = np.argsort(nodes.astype(str).argsort())
    return np.where(ranks[codes[:, :1]] > ranks[codes[:, 1:]], codes[:, ::-1], codes)


def as_undirected(labels: pd.Index) -> pd.MultiIndex:
    """`unordered`, for the features of a matrix, which must have each pair once."""
    if labels.nlevels != 2 or min(codes.min(initial=0) for codes in labels.codes) < 0:
        raise ValueError(
            "tensor='undirected' needs features that are pairs, with no blank label: pass columns "
            "that are a MultiIndex of two levels, or read a log with two feature columns"
        )
    pairs = unordered(labels)
    if not pairs.is_unique:
        raise ValueError(
            "tensor='undirected' needs each pair once, but X has "
            f"{pairs[pairs.duplicated()].tolist()[0]} twice or in both orders: read the log with "
            "undirected=True (--undirected), or keep one half of a symmetric matrix"
        )
    return pairs


@dataclass(frozen=True)
class SelfLoops:
    """The combinations that have one label in two modes, where the data never do."""

    # For two modes: the code that each label of the first has in the second, or -2
    twins: dict[tuple[int, int], Array]

    @classmethod
    def absent_from(cls, labels: pd.Index, has_occurred: Array) -> Self:
        twins = {}
        for first, second in combinations(range(labels.nlevels), 2):
            # A blank has the code -1, and is nobody's twin.
            places = labels.levels[second].get_indexer(labels.levels[first])
            twins[first, second] = np.append(np.where(places < 0, -2, places), -2)
            is_loop = twins[first, second][labels.codes[first]] == labels.codes[second]
            if (places < 0).all() or (is_loop & has_occurred).any():
                del twins[first, second]
        return cls(twins)

    def among(self, codes: Array) -> Array:
        """Whether each row of codes is one."""
        found = np.zeros(len(codes), bool)
        for (first, second), twins in self.twins.items():
            found |= twins[codes[:, first]] == codes[:, second]
        return found

    def of_pairs(self) -> Array:
        """All of them as rows of codes, where there are two modes."""
        twins = self.twins.get((0, 1), np.zeros(0, int))
        nodes = np.flatnonzero(twins >= 0)
        return np.column_stack([nodes, twins[nodes]])
