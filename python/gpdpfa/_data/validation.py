"""From the arguments of `fit` to checked `Data`."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import MAX_COUNT, warn
from gpdpfa._data.axis import Axis
from gpdpfa._data.conversion import as_columns, as_dataset, check_counts, place_of
from gpdpfa._data.covariates import Covariate, from_table, holidays
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.observations import MISSING, Data, unmarked
from gpdpfa._data.reading import Reading
from gpdpfa._data.side_tables import lined_up
from gpdpfa._data.spacing import DAY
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
    given = as_dataset(X)
    n_steps, n_features = given.shape
    if n_steps == 0 or (n_features == 0 and not is_shard):
        raise ValueError(f"X needs at least one step and one feature, not {n_steps} x {n_features}")
    data = _observations(given, binary, missing, exposure, lengths)
    data = data if is_shard else data.without_blank_steps()
    found: dict[str, Covariate] = {}
    if given.covariates is not None and numeric is not None:
        own = from_table(given.covariates, given.steps, [*numeric, *given.numeric], data.observed)
        found |= {covariate.name: covariate for covariate in own}
    if (country := country or given.holidays or country) is not None:
        found |= {covariate.name: covariate for covariate in _holidays(country, data)}
    if covariates is not None:
        for covariate in from_table(covariates, given.steps, numeric or (), data.observed):
            found.pop(covariate.name, None)
            found[covariate.name] = covariate
    return replace(data, covariates=tuple(found.values()))


def with_skipped_steps_described(
    data: Data, *, exposure: Any, covariates: Any, numeric: Collection[str]
) -> Data:
    """What the calendar says of the steps that X skipped, and the tables beside it, if they have
    those steps."""
    found = {covariate.name: covariate for covariate in data.covariates}
    steps = data.step_labels
    if dated := next((c for c in data.covariates if c.country), None):
        anew = holidays(dated.country, steps, Axis(steps).width, by_last_day=dated.by_last_day)
        found |= {c.name: c for c in anew if found[c.name].country}
    with suppress(ValueError):
        data = replace(data, given_exposure=check_exposure(exposure, steps))
    if covariates is not None:
        with suppress(ValueError):
            found |= {c.name: c for c in from_table(covariates, steps, numeric, data.observed)}
    return replace(data, covariates=tuple(found.values()))


def _observations(given: Dataset, binary: bool, missing: Any, exposure: Any, lengths: Any) -> Data:
    """It takes over the matrix."""
    unobserved = np.zeros(len(given.steps), bool)
    masked_zeros = None
    for mask, is_users in ((missing, True), (given.missing, False)):
        if mask is None or mask is False:
            continue
        mask = _checked_mask(lined_up(mask, "missing", given.steps, given.features), given.shape)
        if is_users and _hides_only_zeros(mask, given.X):
            masked_zeros = "steps" if mask.ndim == 1 else "cells"
        if mask.ndim == 1:
            unobserved |= mask
        else:
            given = replace(given, X=sparse.csc_array(given.X + mask * np.nan))
    cells = given.X
    check_counts(given, binary=binary and given.rows is None, ignore=unobserved[cells.indices])
    if binary and given.rows is not None and given.rows.X.data.max(initial=0) > 1:
        check_counts(Dataset(given.rows.X.tocsc(), given.rows.labels, given.features), binary=True)
    if cells.dtype.kind == "f":
        cells.data[np.isnan(cells.data)] = MISSING
    cells.data[unobserved[cells.indices]] = 0
    if cells.data.sum(dtype=float) > MAX_COUNT:
        raise ValueError("the counts in X add up to more than 2^53, the limit")

    exposure = check_exposure(exposure, given.steps)
    if not exposure.all():
        unexposed = (exposure == 0)[cells.indices]
        if (wrong := np.flatnonzero(unexposed & (cells.data > 0))).size:
            raise ValueError(f"X has a count at {place_of(given, wrong[0])}, where exposure is 0")
        cells.data[unexposed] = 0
    observed = ~unobserved & (exposure > 0)
    return Data(
        **unmarked(cells, _checked_unseen(given, observed)),
        coverage=_checked_coverage(given) * observed,
        given_exposure=exposure,
        lengths=check_lengths(lengths, len(observed)),
        step_labels=given.steps,
        feature_labels=given.features,
        n_features=len(given.features),
        masked_zeros=masked_zeros,
        unit=given.unit,
        is_log=given.is_log,
        notes=given.notes,
        reading=Reading.of(given.reading),
        rows=given.rows,
    ).with_unobserved_rows_emptied()


def _hides_only_zeros(mask: Any, cells: sparse.csc_array) -> bool:
    """Such zeros may be placeholders. A mask over NaN or over counts is no sign of any."""
    hides_more = mask[cells.indices].any() if mask.ndim == 1 else (mask * (cells != 0)).nnz
    return bool(mask.sum() and not hides_more)


def _holidays(country: str, data: Data) -> list[Covariate]:
    if not isinstance(country, str):
        raise ValueError(f"holidays (--holidays) must be like US or DE-BY, not {country!r}")
    width = Axis(data.step_labels).width
    is_unclear = data.reading.dated_by is None and not isinstance(data.step_labels, pd.PeriodIndex)
    if (width or DAY) > DAY and is_unclear:
        warn(
            "for holidays, each step's date is taken as its first day; name the column of "
            "times week_ending if it is the last, or week_starting to say so"
        )
    return holidays(country, data.step_labels, width, by_last_day=data.reading.by_last_day)


def _checked_coverage(given: Dataset) -> Array:
    if given.coverage is None:
        return np.ones(len(given.steps))
    coverage = np.asarray(given.coverage, float)
    if coverage.shape != given.shape[:1] or not ((coverage > 0) & (coverage <= 1)).all():
        raise ValueError("coverage needs a value above 0 and at most 1 for each step")
    return coverage


def _checked_unseen(given: Dataset, observed: Array) -> sparse.csc_array | None:
    """Less the steps and the cells that are missing."""
    if given.unseen is None:
        return None
    if given.unseen.shape != given.shape:
        raise ValueError(f"unseen must have shape {given.shape}, not {given.unseen.shape}")
    unseen = sparse.csc_array(given.unseen, dtype=float)
    unseen = sparse.csc_array((unseen - unseen * (given.X < 0)) * observed[:, None])
    if not ((unseen.data >= 0) & (unseen.data < 1)).all():
        raise ValueError("unseen must hold shares of at least 0 and below 1")
    return unseen


def _checked_mask(missing: Any, shape: tuple[int, int]) -> Any:
    """A boolean vector over steps, or sparse ones over cells."""
    by_step = np.ndim(missing) == 1
    if np.shape(missing) != (shape[:1] if by_step else shape):
        raise ValueError(f"missing must have shape {shape[:1]} or {shape}, not {np.shape(missing)}")
    if by_step:
        missing = (missing.toarray() if sparse.issparse(missing) else np.asarray(missing))[:, None]
    mask = as_columns(missing, "missing")
    if (mask.data != 1).any():
        raise ValueError(
            f"missing must be a boolean mask, but it holds {mask.data[mask.data != 1][0]}"
        )
    return mask.toarray()[:, 0] > 0 if by_step else mask


def check_exposure(exposure: Any, steps: pd.Index) -> Array:
    exposure = lined_up(exposure, "exposure", steps)
    n_steps = len(steps)
    if isinstance(exposure, pd.DataFrame) and exposure.shape[1] == 1:
        exposure = exposure.iloc[:, 0]
    if exposure is None:
        return np.ones(n_steps)
    try:
        values = np.ma.filled(np.ma.array(exposure, np.float64), np.nan)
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
