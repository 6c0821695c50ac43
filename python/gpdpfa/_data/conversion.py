"""From any matrix in memory to sparse columns. The input is never changed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import MAX_COUNT, warn
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.frames import as_pandas
from gpdpfa._data.labels import as_text, is_default
from gpdpfa._data.rows import Rows
from gpdpfa._machine import require_memory
from gpdpfa._types import Array


def place_of(found: Dataset, cell: int) -> str:
    """Of an entry of what `as_dataset` gives."""
    row = found.X.indices[cell]
    column = int(np.searchsorted(found.X.indptr, cell, side="right")) - 1
    text = f"row {row}{_aside(found.steps, row)}, "
    if isinstance(found.features, pd.RangeIndex):  # A shard's columns keep their numbers.
        return f"{text}column {found.features[column]}"
    return f"{text}column {column}{_aside(found.features, column)}"


def check_counts(found: Dataset, *, binary: bool, ignore: Array | None = None) -> None:
    """Of what `as_dataset` gives. `ignore` is a mask over its entries."""
    values = found.X.data
    wrong = (values < 0) | (values > (1 if binary else MAX_COUNT))
    if values.dtype.kind == "f":
        wrong |= values > np.floor(values)
    if ignore is not None:
        wrong &= ~ignore
    if (cells := np.flatnonzero(wrong)).size:
        first = int(cells[np.argmin(found.X.indices[cells])])
        value = values[first].item()
        raise ValueError(f"X has {value} at {place_of(found, first)}: {fault(value, binary)}")


def _aside(labels: pd.Index, position: int) -> str:
    return "" if is_default(labels) else f" ({as_text(labels[position])!r})"


def fault(value: float, binary: bool) -> str:
    if np.isinf(value):
        return "counts must be finite, not infinite"
    if value < 0:
        return "counts cannot be negative"
    if value != int(value):
        return (
            "counts must be whole numbers, not fractional; pass raw counts rather than tf-idf "
            "or other weights"
        )
    if binary:
        return "a binary fit takes only 0 and 1; pass X > 0, or use likelihood='poisson'"
    return "the largest count is 2^53"


def as_dataset(X: Any, name: str = "X") -> Dataset:
    """Its matrix is a copy by columns, of values not yet checked, with NaN for a missing one."""
    X = as_pandas(X, index_dates=True)
    if isinstance(X, Dataset):
        columns = as_columns(X.X, name)
        if columns.shape != X.shape:
            raise ValueError(
                f"{name} has shape {columns.shape} but {len(X.steps)} and {len(X.features)} labels"
            )
        if X.rows is not None and not _adds_up(X.rows, columns):
            raise ValueError(
                f"{name}.X is not the sum of {name}.rows: change a Dataset with data[steps, "
                "features], or drop its rows with sums()"
            )
        return replace(X, X=columns)
    columns = as_columns(X, name)
    if isinstance(X, pd.DataFrame):
        return Dataset(columns, X.index, X.columns)
    return Dataset(columns, *map(pd.RangeIndex, columns.shape))


def _adds_up(rows: Rows, sums: sparse.csc_array) -> bool:
    """By its margins."""
    if rows.X.shape[1] != sums.shape[1] or rows.steps.max(initial=0) >= sums.shape[0]:
        return False
    by_step = np.bincount(rows.steps, rows.X.sum(axis=1), sums.shape[0])
    return all(map(np.array_equal, (by_step, rows.X.sum(axis=0)), (sums.sum(1), sums.sum(0))))


def as_columns(X: Any, name: str) -> sparse.csc_array:
    if not isinstance(X, pd.DataFrame) and not sparse.issparse(X):
        X = _numeric_array(X, name)
    if X.ndim != 2:
        raise ValueError(
            f"{name} must be a matrix of steps x features, not of shape {X.shape}; "
            "for a single series use GPAR"
        )
    if X.shape[0] >= 2**31:
        raise ValueError(f"{name} has {X.shape[0]:,} rows, and the limit is 2^31 - 1")
    require_memory(
        {f"the {X.shape[0]:,} x {X.shape[1]:,} matrix (drop empty columns)": 24 * sum(X.shape)}
    )
    if isinstance(X, pd.DataFrame):
        return _frame_columns(X, name)
    return _sparse_columns(X, name) if sparse.issparse(X) else _dense_columns(X)


def series_as_matrix(values: Any) -> Any:
    """A single series becomes a column, and anything else stays as it is."""
    values = as_pandas(values, index_dates=True)
    if isinstance(values, pd.Series):
        return values.to_frame()
    if not isinstance(values, pd.DataFrame | Dataset) and not sparse.issparse(values):
        values = np.asanyarray(values)
    return values.reshape((values.shape[0], 1)) if len(values.shape) == 1 else values


def _numeric_array(X: Any, name: str) -> Array:
    try:
        array = np.ma.getdata(X, subok=False)
        if array.dtype == object and array.ndim:
            array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a matrix of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a matrix of numbers, not of {array.dtype}")
    return np.where(np.ma.getmaskarray(X), np.nan, array) if np.ma.is_masked(X) else array


def _wide_type(dtype: np.dtype[Any]) -> type:
    """Wide enough that duplicates add up without wrapping."""
    return np.int64 if dtype.kind in "bi" or (dtype.kind == "u" and dtype.itemsize < 8) else float


def _dense_columns(X: Array) -> sparse.csc_array:
    features, steps = np.nonzero(X.T)
    values: Array = X[steps, features].astype(_wide_type(X.dtype))
    starts = np.searchsorted(features, np.arange(X.shape[1] + 1))
    return sparse.csc_array((values, steps, starts), shape=X.shape)


def _sparse_columns(X: Any, name: str) -> sparse.csc_array:
    if X.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a matrix of numbers, not of {X.dtype}")
    try:
        # SciPy's conversions trust the indices, so they are checked on a view first.
        if hasattr(X, "indptr"):
            values: Array = X.data.astype(_wide_type(X.dtype), copy=False)
            view = type(X)((values, X.indices, X.indptr), shape=X.shape)
            view.check_format(full_check=True)
            if (np.diff(view.indptr) < 0).any():
                raise ValueError("indptr must not decrease")
        else:
            cells = X.tocoo()
            values = cells.data.astype(_wide_type(X.dtype), copy=False)
            view = sparse.coo_array((values, (cells.row, cells.col)), shape=X.shape)
    except ValueError as error:
        raise ValueError(f"{name} is a damaged sparse matrix: {error}") from None
    columns = sparse.csc_array(view.tocsc(copy=view.format == "csc"))
    columns.sum_duplicates()
    columns.eliminate_zeros()
    if X.dtype == bool:
        columns.data[:] = 1
    return columns


def _frame_columns(frame: pd.DataFrame, name: str) -> sparse.csc_array:
    kinds = set(frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in kinds):
        return _dense_columns(frame.to_numpy())
    gaps_are_zeros = _stands_for_zeros(frame)
    steps: list[Array] = []
    values: list[Array] = []
    for label, column in frame.items():
        array = column.array
        rows = np.arange(len(column))
        if isinstance(array, pd.arrays.SparseArray) and (gaps_are_zeros or array.fill_value == 0):
            rows = array.sp_index.indices
            column = pd.Series(array.sp_values)
        try:
            if column.dtype.kind in "mMc":
                raise TypeError(f"its type is {column.dtype}")
            numbers = column.to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"column {label!r} of {name} does not hold counts ({error}); "
                "times and other labels belong in the index"
            ) from None
        steps.append(rows[numbers != 0])
        values.append(numbers[numbers != 0])
    starts = np.cumsum([0, *map(len, steps)])
    return sparse.csc_array((np.concatenate(values), np.concatenate(steps), starts), frame.shape)


def _stands_for_zeros(frame: pd.DataFrame) -> bool:
    """`DataFrame.sparse.from_spmatrix` fills the zeros of a float matrix with NaN."""
    if not all(
        isinstance(kind, pd.SparseDtype) and pd.isna(kind.fill_value) for kind in frame.dtypes
    ):
        return False
    arrays: list[Any] = [column.array for _, column in frame.items()]
    if any((array.sp_values == 0).any() for array in arrays):
        return False
    warn(
        "this sparse DataFrame has NaN as its fill value and stores no zero, so its gaps are read "
        "as zeros; if they are unobserved, pass them as `missing`"
    )
    return True
