"""The validated observations, in the form that the sampler reads."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import MAX_COUNT
from gpdpfa._data.axis import following
from gpdpfa._data.conversion import Matrix, to_matrix
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.labels import is_default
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

    @property
    def n_steps(self) -> int:
        return len(self.observed)

    @property
    def exposure(self) -> Array:
        """To the sampler an unobserved step is one without exposure."""
        return np.where(self.observed, self.given_exposure, 0.0)

    def columns(self) -> sparse.csc_array:
        shape = (self.n_steps, len(self.starts) - 1)
        return sparse.csc_array((self.counts, self.steps, self.starts), shape)

    def with_columns(self, columns: Any) -> Self:
        return replace(self, **_column_fields(sparse.csc_array(columns)))

    def missing_by_step(self) -> Array:
        return np.bincount(self.steps[self.counts == MISSING], minlength=self.n_steps)

    def without_steps(self, unobserved: Array) -> Self:
        if not unobserved.any():
            return self
        columns = self.columns().copy()
        columns.data[unobserved[self.steps]] = 0
        columns.eliminate_zeros()
        return replace(self.with_columns(columns), observed=self.observed & ~unobserved)

    def without_blank_steps(self) -> Self:
        """A step whose cells are all missing needs none of them imputed."""
        return self.without_steps(self.missing_by_step() == self.n_features)

    def aligned_with(self, fitted: Self) -> Self:
        """The same data, with the columns of an earlier fit in their order."""
        if self.n_features != fitted.n_features:
            raise ValueError(
                f"X has {self.n_features} features, but the model was fitted to {fitted.n_features}"
            )
        ours, theirs = self.feature_labels, fitted.feature_labels
        if is_default(ours) or is_default(theirs) or ours.equals(theirs):
            return self
        if (absent := theirs.difference(ours)).size:
            raise ValueError(f"X lacks the fitted feature {absent[0]!r}")
        if not ours.is_unique:
            raise ValueError("X has repeated feature labels, so they must be in the fitted order")
        return self.with_columns(self.columns()[:, ours.get_indexer(theirs)])

    def followed_by(self, more: Self) -> Self:
        unlabelled = is_default(more.step_labels) or is_default(self.step_labels)
        labels = following(self.step_labels, more.n_steps) if unlabelled else more.step_labels
        return replace(
            self.with_columns(sparse.vstack([self.columns(), more.columns()], format="csc")),
            given_exposure=np.concatenate([self.given_exposure, more.given_exposure]),
            observed=np.concatenate([self.observed, more.observed]),
            lengths=np.append(self.lengths[:-1], self.lengths[-1] + more.n_steps),
            step_labels=self.step_labels.append(labels),
        )


def _column_fields(columns: sparse.csc_array) -> dict[str, Any]:
    return {
        "starts": columns.indptr.astype(np.int64, copy=False),
        "steps": columns.indices.astype(np.int32, copy=False),
        "counts": columns.data.astype(np.int64, copy=False),
    }


def prepare(
    X: Any,
    *,
    binary: bool,
    missing: Any = None,
    exposure: Any = None,
    lengths: Any = None,
    is_shard: bool = False,
) -> Data:
    matrix = to_matrix(X)
    n_steps, n_features = matrix.columns.shape
    if n_steps == 0 or (n_features == 0 and not is_shard):
        raise ValueError(f"X needs at least one step and one feature, not {n_steps} x {n_features}")
    unobserved = np.zeros(n_steps, bool)
    for mask in (missing, X.missing if isinstance(X, Dataset) else None):
        if mask is not None:
            unobserved |= _apply_mask(matrix, mask)
    columns = matrix.columns
    matrix.check_counts(binary=binary, ignore=unobserved[columns.indices])
    if columns.dtype.kind == "f":
        columns.data[np.isnan(columns.data)] = MISSING
    columns.data[unobserved[columns.indices]] = 0
    if columns.data.sum(dtype=float) > MAX_COUNT:
        raise ValueError("the counts in X add up to more than 2^53, the limit")

    given = check_exposure(exposure, n_steps)
    if not given.all():
        unexposed = (given == 0)[columns.indices]
        if (cells := np.flatnonzero(unexposed & (columns.data > 0))).size:
            raise ValueError(f"X has a count at {matrix.place(cells[0])}, where exposure is 0")
        columns.data[unexposed] = 0
    columns.eliminate_zeros()
    data = Data(
        **_column_fields(columns),
        given_exposure=given,
        observed=~unobserved & (given > 0),
        lengths=check_lengths(lengths, n_steps),
        step_labels=matrix.steps,
        feature_labels=matrix.features,
        n_features=n_features,
        unit=X.unit if isinstance(X, Dataset) else "step",
    )
    return data if is_shard else data.without_blank_steps()


def _apply_mask(matrix: Matrix, missing: Any) -> Array:
    """Writes missing cells into the matrix as NaN, and returns the missing steps."""
    shape = matrix.columns.shape
    by_step = np.ndim(missing) == 1
    if by_step:
        missing = (missing.toarray() if sparse.issparse(missing) else np.asarray(missing))[:, None]
    if np.shape(missing) != ((shape[0], 1) if by_step else shape):
        given = np.shape(missing)[:1] if by_step else np.shape(missing)
        raise ValueError(f"missing must have shape {shape[:1]} or {shape}, not {given}")
    mask = to_matrix(missing, "missing").columns
    if (mask.data != 1).any():
        raise ValueError(
            f"missing must be a boolean mask, but it holds {mask.data[mask.data != 1][0]}"
        )
    if by_step:
        return np.asarray(mask.toarray()[:, 0] > 0)
    matrix.columns = sparse.csc_array(matrix.columns + mask * np.nan)
    return np.zeros(shape[0], bool)


def check_exposure(exposure: Any, n_steps: int) -> Array:
    if exposure is None:
        return np.ones(n_steps)
    try:
        values = np.array(exposure, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"exposure must hold numbers: {error}") from None
    if values.shape not in {(), (n_steps,)}:
        raise ValueError(
            f"exposure needs one value for each of {n_steps} steps, not {values.shape}"
        )
    values = np.broadcast_to(values, n_steps).copy()
    if (wrong := np.flatnonzero(~((values == 0) | ((values >= 1e-18) & (values <= 1e18))))).size:
        raise ValueError(
            f"exposure must be 0 or between 1e-18 and 1e18, but is {values[wrong[0]]} "
            f"at step {wrong[0]}"
        )
    return values


def check_lengths(lengths: Any, n_steps: int) -> Array:
    values = np.array([n_steps] if lengths is None else lengths)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise ValueError(f"lengths must be a list of whole numbers, not {lengths!r}")
    if (wrong := np.flatnonzero(~(values >= 1) | (values != np.floor(values)))).size:
        raise ValueError(
            f"lengths must be positive whole numbers, but lengths[{wrong[0]}] is {values[wrong[0]]}"
        )
    if (total := values.sum(dtype=float)) != n_steps:
        raise ValueError(f"lengths add up to {total:.0f}, but X has {n_steps} steps")
    return values.astype(np.int64)
