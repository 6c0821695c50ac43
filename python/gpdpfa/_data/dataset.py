"""A sparse matrix with its labels and gaps."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.choosing import by_position, positions
from gpdpfa._data.labels import as_text, is_default
from gpdpfa._data.reading import Reading
from gpdpfa._data.rows import Rows, with_narrow_indices
from gpdpfa._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """What the readers return. `fit` takes it in place of `X`.

    `missing` is None, a boolean vector over steps, or a sparse boolean matrix over cells.
    `unit` names one step, as in "day". `coverage` is the part of each step that the records span,
    and `unseen` the part of that which a cell lacks; None means whole ones. `holidays` is a
    country whose holidays become covariates, and `numeric` names the covariates that are numbers.
    In a log, a feature that is not listed has a count of zero. `notes` say what the reader assumed
    or left out, and `reading` is what `gpdpfa update` needs to read a later file alike.
    `rows` are the texts or baskets that `X` adds up by step, or None.
    """

    X: sparse.csr_array
    steps: pd.Index
    features: pd.Index
    missing: Any = None
    unit: str = "step"
    coverage: Any = None
    unseen: Any = None
    covariates: pd.DataFrame | None = None
    holidays: str | None = None
    is_log: bool = False
    notes: tuple[str, ...] = ()
    reading: dict[str, Any] | None = None
    numeric: tuple[str, ...] = ()
    rows: Rows | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.steps), len(self.features))

    def __getitem__(self, chosen: Any) -> Self:
        """`data[steps]` or `data[steps, features]`, chosen as in `Model.rate`, with all that
        belongs to them."""
        steps, features = chosen if isinstance(chosen, tuple) else (chosen, ...)
        if isinstance(chosen, tuple) and features is ... and _is_fold(steps, len(self.steps)):
            steps = by_position(steps)
        rows = step_positions(steps, self.steps, Reading.of(self.reading))
        columns = positions(None if features is ... else features, self.features, "features")

        def taken(values: Any) -> Any:
            if values is None or np.ndim(values) == 1:
                return values if values is None else np.asarray(values)[rows]
            return with_narrow_indices(sparse.csr_array(values)[rows][:, columns])

        labels = self.features if features is ... else self.features[columns]
        covariates = self.covariates
        if covariates is not None and is_default(covariates.index):  # Others go by their labels.
            covariates = covariates.iloc[rows].reset_index(drop=True)
        own = self.rows and self.rows.in_steps(rows, len(self.steps))
        return replace(
            self,
            **{name: taken(getattr(self, name)) for name in ("X", "missing", "coverage", "unseen")},
            steps=self.steps[steps]
            if isinstance(steps, slice) and is_default(self.steps)
            else self.steps[rows],
            features=labels.remove_unused_levels() if labels.nlevels > 1 else labels,
            covariates=covariates,
            rows=own.with_cells(own.X[:, columns]) if own else None,
        )

    __iter__ = None  # Or Python would iterate by indexing.

    def presence(self) -> Self:
        """The same data, with each positive count turned into 1. With rows, `X` adds up their ones.

        Returns
        -------
        Dataset of the same shape
        """
        if self.rows is None:
            return replace(self, X=(self.X > 0).astype(np.int64))
        rows = self.rows.with_cells(self.rows.X > 0)
        return replace(self, X=with_narrow_indices(rows.sums(len(self.steps))), rows=rows)

    def sums(self) -> Self:
        """The same data without their rows, so that a fit sees only the sum of each step.

        Returns
        -------
        Dataset of the same shape
        """
        return replace(self, rows=None)

    def __repr__(self) -> str:
        span = f"{as_text(self.steps[0])} to {as_text(self.steps[-1])}"
        parts = [describe_shape(self.shape, self.unit), span, f"{self.X.nnz:,} non-zeros"]
        if self.rows is not None and self.rows.share_steps:
            parts[2] = f"{counted(len(self.rows), 'row')} with {self.rows.X.nnz:,} non-zeros"
        if self.missing is not None:
            kind = self.unit if self.missing.ndim == 1 else "cell"
            parts.append(counted(int(self.missing.sum()), f"unobserved {kind}"))
        return ", ".join(parts)


def _is_fold(rows: Any, n_steps: int) -> bool:
    """scikit-learn takes its folds as `data[rows, ...]`."""
    return isinstance(rows, np.ndarray) and rows.dtype.kind in "iu" and bool((rows < n_steps).all())


def step_positions(chosen: Any, steps: pd.Index, reading: Reading) -> Array:
    return positions(chosen, steps, "steps", by_last_day=reading.by_last_day)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe_shape(shape: tuple[int, int], unit: str) -> str:
    return f"{counted(shape[0], unit)} x {counted(shape[1], 'feature')}"
