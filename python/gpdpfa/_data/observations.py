"""The checked observations, which all later stages work on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.covariates import Covariate
from gpdpfa._data.reading import Reading
from gpdpfa._data.rows import Rows, with_narrow_indices
from gpdpfa._machine import require_memory
from gpdpfa._types import Array

MISSING = -1  # How the sampler and a saved file mark a cell of which nothing was seen
ROUNDING = 1e-9  # A share this near to 1 is the whole.


@dataclass(frozen=True, eq=False)
class Data:
    """Steps x features; under MPI, the features from `first_feature` on. A step that was not
    observed has no counts and no gaps. The matrices are shared, so they are never changed."""

    counts: sparse.csc_array  # What was seen
    gaps: sparse.csc_array  # The part of a cell that was not seen, though its step was
    coverage: Array  # The part of a step that was seen
    given_exposure: Array
    lengths: Array
    step_labels: pd.Index
    feature_labels: pd.Index
    n_features: int
    first_feature: int = 0
    covariates: tuple[Covariate, ...] = ()
    masked_zeros: str | None = None  # "steps" or "cells", if the user's mask hid nothing but zeros
    # These are those of `Dataset`.
    unit: str = "step"
    is_log: bool = False
    notes: tuple[str, ...] = ()
    reading: Reading = field(default_factory=Reading)
    rows: Rows | None = None

    @property
    def n_steps(self) -> int:
        return len(self.coverage)

    @property
    def n_entries(self) -> int:
        """The cells that the sampler visits."""
        return int(self.counts.nnz + self.gaps.nnz)

    @property
    def has_many_rows(self) -> bool:
        """Whether any step has two, so that the rows are what a fit goes by."""
        return self.rows is not None and self.rows.share_steps

    @property
    def is_text(self) -> bool:
        """Whether the features are words, whose counts rise and fall with the texts' length."""
        return self.reading.is_text and self.n_features > 1

    @cached_property
    def observed(self) -> Array:
        """By step."""
        return np.asarray(self.coverage > 0)

    @property
    def step_coverage(self) -> Array:
        """With a step that was not observed taken as a whole one."""
        return np.where(self.observed, self.coverage, 1.0)

    @property
    def exposure(self) -> Array:
        """What was seen of each step. To the sampler an unobserved step is one without any."""
        return np.asarray(self.given_exposure * self.coverage)

    @cached_property
    def missing(self) -> sparse.csc_array:
        """Whether nothing was seen of a cell."""
        return sparse.csc_array(self.gaps >= 1)

    def partial_gaps(self) -> sparse.csc_array:
        return _columns(self.gaps - self.missing, float)

    def marked_counts(self) -> sparse.csc_array:
        """With MISSING in the missing cells."""
        if not self.missing.nnz:
            return self.counts
        return _columns(self.counts + MISSING * self.missing, np.int64)

    def last_observed_steps(self) -> Array:
        """Those of the last sequence."""
        steps = np.flatnonzero(self.observed)
        return steps[steps >= self.n_steps - self.lengths[-1]]

    def with_cells(self, counts: Any, gaps: Any) -> Self:
        return replace(self, **cell_fields(counts, gaps))

    def map_cells(self, change: Callable[[sparse.csc_array], Any]) -> Self:
        """Applies one rearrangement to the counts and the gaps."""
        return self.with_cells(change(self.counts), change(self.gaps))

    def without_steps(self, unobserved: Array) -> Self:
        if not unobserved.any():
            return self
        rows = np.where(unobserved, -1, np.arange(self.n_steps))
        kept = self.map_cells(lambda cells: _picker(rows, self.n_steps) @ cells)
        return replace(kept, coverage=self.coverage * ~unobserved).with_unobserved_rows_emptied()

    def with_unobserved_rows_emptied(self) -> Self:
        """They keep their places."""
        if self.rows is None or self.observed[self.rows.steps].all():
            return self
        emptied = self.rows.with_cells(self.rows.X * self.observed[self.rows.steps, None])
        return replace(self, rows=emptied)

    def without_blank_steps(self) -> Self:
        """A step whose cells are all missing needs none of them imputed."""
        return self.without_steps(self.missing.sum(axis=1) == self.n_features)

    def without_features(self, unobserved: Array) -> Self:
        """Their cells become missing."""
        if not unobserved.any():
            return self
        require_memory({"the features that are unobserved": 40.0 * unobserved.sum() * self.n_steps})
        columns = np.where(unobserved, -1, np.arange(self.n_features))
        kept = self.map_cells(lambda cells: cells @ _picker(columns, self.n_features).T)
        blanks = sparse.csc_array(self.observed[:, None]) @ sparse.csr_array(unobserved[None])
        return kept.with_cells(kept.counts, kept.gaps + blanks)

    def take_steps(self, rows: Array, labels: pd.Index | None = None) -> Self:
        """As one sequence. A row of -1 is an unobserved step, which needs `labels`. It has the
        usual covariates, and the exposure of the step before it."""
        absent = rows < 0
        before = np.maximum.accumulate(np.where(absent, np.argmin(absent), np.arange(len(rows))))

        def taken(covariate: Covariate) -> Covariate:
            codes = np.where(absent, covariate.usual_code, covariate.codes[rows])
            return replace(covariate, codes=codes.astype(np.int32))

        return replace(
            self.map_cells(lambda cells: _picker(rows, self.n_steps) @ cells),
            coverage=self.coverage[rows] * ~absent,
            given_exposure=self.given_exposure[rows[before]],
            lengths=np.array([len(rows)]),
            step_labels=self.step_labels[rows] if labels is None else labels,
            covariates=tuple(map(taken, self.covariates)),
            rows=None if self.rows is None else self.rows.in_steps(rows, self.n_steps),
        )

    def take_features(
        self, columns: Array, labels: pd.Index, *, absent_is_zero: bool = True
    ) -> Self:
        """A column of -1 is a feature that these data lack."""
        picker = _picker(columns, self.n_features).T
        data = replace(
            self.map_cells(lambda cells: cells @ picker),
            feature_labels=labels,
            n_features=len(labels),
            rows=None if self.rows is None else self.rows.with_cells(self.rows.X @ picker),
        )
        return data if absent_is_zero else data.without_features(columns < 0)

    def followed_by(self, more: Self) -> Self:
        """`more` has the same features, and covariates whose levels begin with these."""
        return replace(
            self.with_cells(
                sparse.vstack([self.counts, more.counts], format="csc"),
                sparse.vstack([self.gaps, more.gaps], format="csc"),
            ),
            coverage=np.concatenate([self.coverage, more.coverage]),
            given_exposure=np.concatenate([self.given_exposure, more.given_exposure]),
            lengths=np.append(self.lengths[:-1], self.lengths[-1] + more.n_steps),
            step_labels=self.step_labels.append(more.step_labels),
            covariates=tuple(
                replace(new, codes=np.concatenate([old.codes, new.codes]))
                for old, new in zip(self.covariates, more.covariates, strict=True)
            ),
            notes=tuple(dict.fromkeys(self.notes + more.notes)),
            rows=None if self.rows is None else self.rows.followed_by(more.as_rows(), self.n_steps),
        )

    def as_rows(self) -> Rows:
        """Without rows of its own, each observed step is one."""
        if self.rows is not None:
            return self.rows
        steps = np.flatnonzero(self.observed)
        return Rows(self.counts.tocsr()[steps], steps, pd.RangeIndex(len(steps)))

    def with_step_rejoined(self, step: int, binary: bool) -> Self:
        """Adds a step to the one before it, as two parts of one bin."""
        steps = np.arange(self.n_steps)
        adding = sparse.csr_array(
            (np.ones(self.n_steps, np.int64), (steps - (steps >= step), steps))
        )
        coverage = adding @ self.coverage
        counts = adding @ self.counts
        gaps = sparse.csc_array(
            (adding * self.coverage) @ self.gaps / np.maximum(coverage, 1e-300)[:, None]
        )
        gaps.data[gaps.data > 1 - ROUNDING] = 1
        rows = self.rows and replace(self.rows, steps=self.rows.steps - (self.rows.steps >= step))
        return replace(
            self.take_steps(np.delete(steps, step)),
            rows=rows,
            **cell_fields(counts.sign() if binary else counts, gaps),
            coverage=np.where(coverage > 1 - ROUNDING, 1, coverage),
            lengths=np.append(self.lengths[:-1], self.lengths[-1] - 1),
        )


def cell_fields(counts: Any, gaps: Any) -> dict[str, Any]:
    """It takes over their arrays."""
    return {"counts": _columns(counts, np.int64), "gaps": _columns(gaps, float)}


def unmarked(marked: sparse.csc_array, partial_gaps: Any = None) -> dict[str, Any]:
    """`cell_fields`, from what `marked_counts` and `partial_gaps` give. It takes over `marked`."""
    missing = sparse.csc_array(marked < 0, dtype=float)
    marked.data[marked.data < 0] = 0
    return cell_fields(marked, missing if partial_gaps is None else missing.maximum(partial_gaps))


def _columns(cells: Any, dtype: type) -> sparse.csc_array:
    columns = sparse.csc_array(cells, dtype=dtype)
    if not columns.data.all():
        columns.eliminate_zeros()
    columns.sort_indices()
    return with_narrow_indices(columns)


def _picker(chosen: Array, size: int) -> sparse.csr_array:
    rows = np.flatnonzero(chosen >= 0)
    return sparse.csr_array(
        (np.ones(len(rows), np.int8), (rows, chosen[rows])), (len(chosen), size)
    )
