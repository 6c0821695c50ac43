"""The validated observations."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.covariates import Covariate
from gpdpfa._machine import require_memory
from gpdpfa._types import Array

MISSING = -1


@dataclass(frozen=True, eq=False)
class Data:
    """Compressed sparse columns; under MPI, those from `first_feature` on."""

    starts: Array
    steps: Array
    counts: Array  # Positive, or MISSING
    given_exposure: Array
    observed: Array  # By step
    lengths: Array
    step_labels: pd.Index
    feature_labels: pd.Index
    n_features: int
    first_feature: int = 0
    unit: str = "step"
    covariates: tuple[Covariate, ...] = ()
    # These are those of `Dataset`.
    coverage: Array | None = None
    unseen: sparse.csc_array | None = None
    is_log: bool = False
    notes: tuple[str, ...] = ()
    reading: dict[str, Any] | None = None

    @property
    def n_steps(self) -> int:
        return len(self.observed)

    @property
    def is_text(self) -> bool:
        """Whether the features are words, whose counts rise and fall with the texts' length."""
        return bool((self.reading or {}).get("is_text")) and self.n_features > 1

    @property
    def step_coverage(self) -> Array:
        return np.ones(self.n_steps) if self.coverage is None else self.coverage

    @property
    def exposure(self) -> Array:
        """What was seen of each step. To the sampler an unobserved step is one without any."""
        return np.where(self.observed, self.given_exposure * self.step_coverage, 0.0)

    def last_observed_steps(self) -> Array:
        """Those of the last sequence."""
        steps = np.flatnonzero(self.observed)
        return steps[steps >= self.n_steps - self.lengths[-1]]

    def columns(self) -> sparse.csc_array:
        shape = (self.n_steps, len(self.starts) - 1)
        return sparse.csc_array((self.counts, self.steps, self.starts), shape)

    def seen(self) -> sparse.csc_array:
        """The counts, with zero for a missing one."""
        return sparse.csc_array(self.columns().maximum(0))

    def gaps(self) -> sparse.csc_array:
        """The part of each cell that was not seen, though its step was."""
        whole = sparse.csc_array(self.columns() < 0, dtype=float)
        return whole if self.unseen is None else sparse.csc_array(whole + self.unseen)

    def with_columns(self, columns: Any) -> Self:
        return replace(self, **column_fields(sparse.csc_array(columns)))

    def map_cells(self, change: Any) -> Self:
        """Applies one rearrangement to all the matrices over cells."""
        unseen = None if self.unseen is None else sparse.csc_array(change(self.unseen))
        return replace(self.with_columns(change(self.columns())), unseen=unseen)

    def missing_by_step(self) -> Array:
        return np.bincount(self.steps[self.counts == MISSING], minlength=self.n_steps)

    def without_steps(self, unobserved: Array) -> Self:
        if not unobserved.any():
            return self
        rows = np.where(unobserved, -1, np.arange(self.n_steps))
        kept = self.map_cells(lambda cells: _picker(rows, self.n_steps) @ cells)
        return replace(kept, observed=self.observed & ~unobserved)

    def without_blank_steps(self) -> Self:
        """A step whose cells are all missing needs none of them imputed."""
        return self.without_steps(self.missing_by_step() == self.n_features)

    def take_steps(self, rows: Array, labels: pd.Index | None = None) -> Self:
        """As one sequence. A row of -1 is an unobserved step, which needs `labels`."""
        absent = rows < 0

        def taken(covariate: Covariate) -> Covariate:
            codes = np.where(absent, covariate.usual_code, covariate.codes[rows])
            return replace(covariate, codes=codes.astype(np.int32))

        return replace(
            self.map_cells(lambda cells: _picker(rows, self.n_steps) @ cells),
            given_exposure=self.given_exposure[rows],
            observed=self.observed[rows] & ~absent,
            lengths=np.array([len(rows)]),
            step_labels=self.step_labels[rows] if labels is None else labels,
            covariates=tuple(map(taken, self.covariates)),
            coverage=None if self.coverage is None else self.coverage[rows],
        )

    def take_features(
        self, columns: Array, labels: pd.Index, *, absent_is_zero: bool = True
    ) -> Self:
        """A column of -1 is a feature that these data lack."""
        data = self.map_cells(lambda cells: cells @ _picker(columns, self.n_features).T)
        if not absent_is_zero and (absent := columns < 0).any():
            require_memory({"the features that are unobserved": 40.0 * absent.sum() * self.n_steps})
            blanks = sparse.csc_array(self.observed[:, None]) @ sparse.csr_array(
                MISSING * absent[None]
            )
            data = data.with_columns(data.columns() + blanks)
        return replace(data, feature_labels=labels, n_features=len(labels))

    def followed_by(self, more: Self) -> Self:
        """`more` has the same features, and covariates whose levels begin with these."""
        unseen = coverage = None
        if self.unseen is not None or more.unseen is not None:
            parts = [
                sparse.csc_array(d.columns().shape) if d.unseen is None else d.unseen
                for d in (self, more)
            ]
            unseen = sparse.vstack(parts, format="csc")
        if self.coverage is not None or more.coverage is not None:
            coverage = np.concatenate([self.step_coverage, more.step_coverage])
        return replace(
            self.with_columns(sparse.vstack([self.columns(), more.columns()], format="csc")),
            given_exposure=np.concatenate([self.given_exposure, more.given_exposure]),
            observed=np.concatenate([self.observed, more.observed]),
            lengths=np.append(self.lengths[:-1], self.lengths[-1] + more.n_steps),
            step_labels=self.step_labels.append(more.step_labels),
            covariates=tuple(
                replace(new, codes=np.concatenate([old.codes, new.codes]))
                for old, new in zip(self.covariates, more.covariates, strict=True)
            ),
            coverage=coverage,
            unseen=unseen,
            notes=tuple(dict.fromkeys(self.notes + more.notes)),
        )

    def with_step_rejoined(self, step: int, binary: bool) -> Self:
        """Adds a step to the one before it, as two parts of one bin."""
        rows = np.delete(np.arange(self.n_steps), step)
        steps = np.arange(self.n_steps)
        adding = sparse.csr_array(
            (np.ones(self.n_steps, np.int64), (steps - (steps >= step), steps))
        )
        parts = self.step_coverage * self.observed
        coverage = adding @ parts
        gaps = sparse.csc_array(
            (adding * parts) @ self.gaps() / np.maximum(coverage, 1e-300)[:, None]
        )
        whole, counts = gaps > 1 - 1e-9, adding @ self.seen()
        return replace(
            self.take_steps(rows).with_columns(
                (counts.sign() if binary else counts) + MISSING * whole
            ),
            observed=coverage > 0,
            lengths=np.append(self.lengths[:-1], self.lengths[-1] - 1),
            coverage=np.where((coverage > 0) & (coverage < 1 - 1e-9), coverage, 1),
            unseen=sparse.csc_array(gaps - gaps * whole),
        )


def _picker(chosen: Array, size: int) -> sparse.csr_array:
    rows = np.flatnonzero(chosen >= 0)
    return sparse.csr_array(
        (np.ones(len(rows), np.int8), (rows, chosen[rows])), (len(chosen), size)
    )


def column_fields(columns: sparse.csc_array) -> dict[str, Any]:
    columns.sort_indices()
    return {
        "starts": columns.indptr.astype(np.int64, copy=False),
        "steps": columns.indices.astype(np.int32, copy=False),
        "counts": columns.data.astype(np.int64, copy=False),
    }
