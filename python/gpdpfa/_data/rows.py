"""Several rows in a step, such as documents or baskets."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.labels import is_default
from gpdpfa._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """`X` is rows x features, and `steps` holds the position of each row's step. If the rows are
    texts, `excerpts` holds the beginning of each."""

    X: sparse.csr_array
    steps: Array
    labels: pd.Index
    excerpts: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.steps)

    def __repr__(self) -> str:
        return f"<{len(self):,} rows in {len(np.unique(self.steps)):,} steps>"

    @property
    def share_steps(self) -> bool:
        """Whether any step has two."""
        return bool(np.bincount(self.steps).max(initial=0) > 1)

    def sums(self, n_steps: int) -> sparse.csr_array:
        """Steps x features."""
        places = (self.steps, np.arange(len(self)))
        adding = sparse.csr_array((np.ones(len(self), np.int8), places), (n_steps, len(self)))
        return adding @ self.X

    def with_cells(self, X: Any) -> Self:
        """It takes over the matrix."""
        cells = sparse.csr_array(X, dtype=np.int64)
        if not cells.data.all():
            cells.eliminate_zeros()
        cells.sort_indices()
        return replace(self, X=with_narrow_indices(cells))

    def take(self, chosen: Array) -> Self:
        if np.array_equal(chosen, np.arange(len(self))):
            return self
        return replace(
            self,
            X=self.X[chosen],
            steps=self.steps[chosen],
            labels=self.labels[chosen],
            excerpts=None if self.excerpts is None else self.excerpts[chosen],
        )

    def in_steps(self, chosen: Array, n_steps: int) -> Self:
        """Those of the chosen steps, which are numbered anew. A step of -1 has no row."""
        numbers = np.full(n_steps + 1, -1)
        numbers[chosen] = np.arange(len(chosen))
        moved = replace(self, steps=numbers[self.steps])
        return moved.take(np.flatnonzero(moved.steps >= 0))

    def followed_by(self, more: Self, first_step: int) -> Self:
        """`more` has the same features, and its steps count from `first_step`."""
        excerpts = None
        if self.excerpts is not None:
            blanks = pd.Index([""] * len(more))
            excerpts = self.excerpts.append(blanks if more.excerpts is None else more.excerpts)
        return replace(
            self.with_cells(sparse.vstack([self.X, more.X], format="csr")),
            steps=np.concatenate([self.steps, first_step + more.steps]),
            labels=_continued(self.labels, more.labels),
            excerpts=excerpts,
        )

    def begins_with(self, earlier: Self) -> bool:
        """Whether the first rows have the same cells. There may be more features now."""
        own = self.X[: len(earlier)]
        parts = ("indptr", "indices", "data")
        return all(np.array_equal(getattr(own, name), getattr(earlier.X, name)) for name in parts)


def _continued(labels: pd.Index, more: pd.Index) -> pd.Index:
    """Rows that are only numbered, or whose texts are, count on from the earlier ones."""
    if is_default(labels) and is_default(more):
        return pd.RangeIndex(len(labels) + len(more))
    if is_default(more) and labels.dtype.kind in "iu":
        more = more + (labels.max() + 1)
    are_paragraphs = labels.names == more.names == ["text", "paragraph"]
    if are_paragraphs and labels.levels[0].dtype.kind == more.levels[0].dtype.kind == "i":
        more = more.set_levels(more.levels[0] + (labels.levels[0].max() + 1), level=0)
    return labels.append(more)


def with_narrow_indices(matrix: Any) -> Any:
    """32 bits where they suffice: the sampler and much of scikit-learn take no others."""
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix
