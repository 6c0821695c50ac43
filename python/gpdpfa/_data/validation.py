"""From the arguments of `fit` to checked `Data`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import MAX_COUNT, warn
from gpdpfa._data.axis import DAY, Axis
from gpdpfa._data.conversion import Matrix, to_matrix
from gpdpfa._data.covariates import Covariate, from_table, holidays
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.observations import MISSING, Data, column_fields
from gpdpfa._data.side_tables import lined_up
from gpdpfa._types import Array


def prepare(
    X: Any,
    *,
    binary: bool,
    missing: Any = None,
    exposure: Any = None,
    lengths: Any = None,
    covariates: Any = None,
    numeric: Collection[str] | None = None,
    country: str | None = None,
    is_shard: bool = False,
) -> Data:
    """`numeric` names the covariates that are numbers; a caller that has no use for covariates
    leaves it None. The holidays of `country` become covariates too."""
    matrix = to_matrix(X)
    n_steps, n_features = matrix.columns.shape
    if n_steps == 0 or (n_features == 0 and not is_shard):
        raise ValueError(f"X needs at least one step and one feature, not {n_steps} x {n_features}")
    unobserved = np.zeros(n_steps, bool)
    for mask in (missing, X.missing if isinstance(X, Dataset) else None):
        if mask is not None:
            unobserved |= _apply_mask(
                matrix, lined_up(mask, "missing", matrix.steps, matrix.features)
            )
    columns = matrix.columns
    matrix.check_counts(binary=binary, ignore=unobserved[columns.indices])
    if columns.dtype.kind == "f":
        columns.data[np.isnan(columns.data)] = MISSING
    columns.data[unobserved[columns.indices]] = 0
    if columns.data.sum(dtype=float) > MAX_COUNT:
        raise ValueError("the counts in X add up to more than 2^53, the limit")

    given = check_exposure(exposure, matrix.steps)
    if not given.all():
        unexposed = (given == 0)[columns.indices]
        if (cells := np.flatnonzero(unexposed & (columns.data > 0))).size:
            raise ValueError(f"X has a count at {matrix.place(cells[0])}, where exposure is 0")
        columns.data[unexposed] = 0
    columns.eliminate_zeros()
    data = Data(
        **column_fields(columns),
        given_exposure=given,
        observed=~unobserved & (given > 0),
        lengths=check_lengths(lengths, n_steps),
        step_labels=matrix.steps,
        feature_labels=matrix.features,
        n_features=n_features,
    )
    if isinstance(X, Dataset):
        data = _with_reader_s_findings(data, X)
        country = country or X.holidays or None
    data = data if is_shard else data.without_blank_steps()
    found: dict[str, Covariate] = {}
    if isinstance(X, Dataset) and X.covariates is not None and numeric is not None:
        own = from_table(X.covariates, matrix.steps, [*numeric, *X.numeric], data.observed)
        found |= {covariate.name: covariate for covariate in own}
    if country is not None:
        found |= {covariate.name: covariate for covariate in _holidays(country, data)}
    if covariates is not None:
        for covariate in from_table(covariates, matrix.steps, numeric or (), data.observed):
            found.pop(covariate.name, None)
            found[covariate.name] = covariate
    return replace(data, covariates=tuple(found.values()))


def _holidays(country: str, data: Data) -> list[Covariate]:
    if not isinstance(country, str):
        raise ValueError(f"holidays (--holidays) must be like US or DE-BY, not {country!r}")
    width, dated_by = Axis(data.step_labels).width, (data.reading or {}).get("dated_by")
    is_unclear = dated_by is None and not isinstance(data.step_labels, pd.PeriodIndex)
    if (width or DAY) > DAY and is_unclear:
        warn(
            "for holidays, each step's date is taken as its first day; name the column of "
            "times week_ending if it is the last, or week_starting to say so"
        )
    return holidays(country, data.step_labels, width, by_last_day=dated_by == "end")


def _with_reader_s_findings(data: Data, found: Dataset) -> Data:
    coverage = unseen = None
    if found.coverage is not None:
        coverage = np.asarray(found.coverage, float)
        if coverage.shape != (data.n_steps,) or not ((coverage > 0) & (coverage <= 1)).all():
            raise ValueError("coverage needs a value above 0 and at most 1 for each step")
    if found.unseen is not None:
        if found.unseen.shape != found.X.shape:
            raise ValueError(f"unseen must have shape {found.X.shape}, not {found.unseen.shape}")
        unseen = sparse.csc_array(found.unseen, dtype=float)
        unseen = sparse.csc_array((unseen - unseen * (data.columns() < 0)) * data.observed[:, None])
        unseen.eliminate_zeros()
        if not ((unseen.data > 0) & (unseen.data < 1)).all():
            raise ValueError("unseen must hold shares of at least 0 and below 1")
    return replace(
        data,
        unit=found.unit,
        coverage=coverage,
        unseen=unseen,
        is_log=found.is_log,
        notes=found.notes,
        reading=found.reading,
    )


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


def check_exposure(exposure: Any, steps: pd.Index) -> Array:
    exposure, n_steps = lined_up(exposure, "exposure", steps), len(steps)
    if isinstance(exposure, pd.DataFrame) and exposure.shape[1] == 1:
        exposure = exposure.iloc[:, 0]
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
