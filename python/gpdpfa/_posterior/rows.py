"""What the factors make of each row, given its step."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gpdpfa._data.rows import Rows
from gpdpfa._machine import chunks
from gpdpfa._posterior.factors import Factors, grid
from gpdpfa._ranking import TopN
from gpdpfa._sampling import core
from gpdpfa._types import Array

NO_STEP = -1  # Of a new row that has no time. It goes by the mean of the steps.


class FoldIn:
    """For rows with the fitted features. It holds the loadings of those that they have."""

    def __init__(self, factors: Factors, rows: Rows, threads: int) -> None:
        self.threads = threads
        present = np.flatnonzero(np.bincount(rows.X.indices, minlength=rows.X.shape[1]))
        self.loadings = np.empty((len(present), len(factors)), np.float32)
        for part in chunks(len(present), len(factors)):
            self.loadings[part] = factors.loadings(present[part]).toarray().T
        shapes = factors.row_shapes
        self.shapes = np.vstack([shapes, shapes.mean(axis=0)]).astype(np.float32)
        self.X = rows.X[:, present]
        self.steps = rows.steps % len(self.shapes)

    def strengths(self, part: slice) -> Array:
        """Rows x factors: each row's counts, divided as its psi is expected to be."""
        rows = Rows(self.X[part], self.steps[part], pd.Index([]))
        shapes = self.shapes[rows.steps]
        if not shapes.size:
            return shapes
        psi = core.fold_in(rows, self.loadings, self.shapes, self.threads) + shapes
        return np.asarray(psi * (rows.X.sum(axis=1) / psi.sum(axis=1, dtype=float))[:, None])


def row_strengths(factors: Factors, rows: Rows, threads: int) -> Array:
    result = grid(len(rows), len(factors))
    fold_in = FoldIn(factors, rows, threads)
    for part in chunks(len(rows), len(factors)):
        result[part] = fold_in.strengths(part)
    return result


def by_parts(
    lists: Sequence[Factors], rows: Rows, size: int, threads: int
) -> Iterator[tuple[slice, Array]]:
    """For so many rows at a time: their strengths by each list, which has its share of them."""
    folds = [FoldIn(factors, rows, threads) for factors in lists]
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
        yield part, np.hstack([fold.strengths(part) for fold in folds]) / len(folds)


def top_rows(factors: Factors, rows: Rows, n: int, threads: int) -> pd.DataFrame:
    """With the rows' positions. A short row says little, so its share stays nearer its step's."""
    top = TopN(n, len(factors))
    fold_in = FoldIn(factors, rows, threads)
    for part in chunks(len(rows), len(factors)):
        own = fold_in.strengths(part)
        shares = own / np.maximum(own.sum(axis=1, keepdims=True), 1)
        top.add(np.arange(len(factors)), part.start + np.arange(len(own))[:, None], shares)
    return pd.DataFrame(
        {"factor": top.lists, "rank": top.ranks, "row": top.keys, "share": top.values}
    )
