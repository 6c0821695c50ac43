"""Choosing steps and features, by position or by label."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._data.axis import Axis, as_dates
from gpdpfa._data.labels import are_years, as_text, is_default, respelled
from gpdpfa._types import Array

_SAY_WHICH = "gpdpfa.by_label(...) or gpdpfa.by_position(...) says which is meant"


@dataclass(frozen=True)
class Chosen:
    values: Any
    are_labels: bool


def by_label(labels: Any) -> Chosen:
    """For `steps` or `features`: these are labels, even if they are whole numbers.

    Returns
    -------
    A wrapper, to pass as `steps` or `features`
    """
    return Chosen(labels, are_labels=True)


def by_position(positions: Any) -> Chosen:
    """For `steps` or `features`: these are positions, even if they are labels too.

    Returns
    -------
    A wrapper, to pass as `steps` or `features`
    """
    return Chosen(positions, are_labels=False)


def positions(
    chosen: Any,
    labels: pd.Index,
    axis: str,
    *,
    name: str = "",
    advice: str = "",
    by_last_day: bool = False,
) -> Array:
    """Integers, slices and masks choose by position, and anything else by label. So does a year,
    where it can be no position. Errors have the argument's `name`, and for a label `advice`."""
    name = name or axis
    are_labels = chosen.are_labels if isinstance(chosen, Chosen) else None
    chosen = chosen.values if isinstance(chosen, Chosen) else chosen
    if getattr(chosen, "ndim", 1) > 1:
        raise ValueError(
            f"{name} chooses among the fitted {axis}, so it cannot be a matrix; for new data use "
            "forecast, transform or partial_fit"
        )
    if chosen is None or isinstance(chosen, slice):
        return _of_slice(chosen or slice(None), labels, axis, are_labels)
    is_one_tuple = isinstance(chosen, tuple) and labels.nlevels > 1
    wanted = pd.Index(
        chosen if pd.api.types.is_list_like(chosen) and not is_one_tuple else [chosen]
    )
    if wanted.empty:
        return np.zeros(0, np.int64)
    if wanted.dtype == bool and not are_labels:
        if len(wanted) != len(labels):
            raise ValueError(f"a mask over {axis} needs {len(labels)} values, not {len(wanted)}")
        return np.flatnonzero(wanted)
    are_whole = wanted.dtype.kind in "iu"
    if are_labels is False and not are_whole:
        raise ValueError(f"{name}: positions are whole numbers, not {wanted[:1].tolist()[0]!r}")
    if are_whole and are_labels is not False and isinstance(_as_year(wanted.min(), labels), str):
        return np.concatenate([_year(year, labels, axis) for year in wanted])
    if not are_whole or are_labels:
        return _of_labels(wanted, labels, axis, name, advice, by_last_day)
    found = _checked(wanted.to_numpy(np.int64), len(labels), name)
    if are_labels is None and _are_other_labels(found, labels):
        warn(
            f"{name}: whole numbers are taken as positions, but these are also labels of other "
            f"{axis}; {_SAY_WHICH}"
        )
    return found % len(labels)


def _of_slice(chosen: slice, labels: pd.Index, axis: str, are_labels: bool | None) -> Array:
    ends = [chosen.start, chosen.stop]
    if are_labels is not False:
        ends = [_as_year(end, labels) for end in ends]
    if are_labels or any(end is not None and not isinstance(end, Integral) for end in ends):
        return _between(ends[0], ends[1], labels, axis)[:: chosen.step]
    return np.arange(*chosen.indices(len(labels)))


def _checked(found: Array, size: int, name: str) -> Array:
    if (outside := found[(found < -size) | (found >= size)]).size:
        raise ValueError(
            f"{name}: position {outside[0]} is outside 0..{size - 1} (whole numbers are "
            "positions; gpdpfa.by_label(...) makes them labels)"
        )
    return found


def _are_other_labels(found: Array, labels: pd.Index) -> bool:
    if is_default(labels) or labels.nlevels > 1 or labels.dtype.kind not in "iufO":
        return False
    numbers = pd.Index(pd.unique(found))
    spelled = numbers.astype(str) if isinstance(labels[0], str) else numbers
    if not all(label in labels for label in spelled):
        return False
    return bool((np.asarray(labels[numbers], object) != np.asarray(spelled, object)).any())


def _of_labels(
    wanted: pd.Index, labels: pd.Index, axis: str, name: str, advice: str, by_last_day: bool
) -> Array:
    if axis == "steps" and (spanned := _within_periods(wanted, labels, name)) is not None:
        return spanned
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex) or are_years(labels):
        try:
            wanted = wanted.astype(labels.dtype)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name}: the labels are times, and this is none: {error}") from None
    found, unknown = _looked_up(wanted, labels)
    if unknown.size:
        found, unknown = _looked_up(respelled(wanted, labels), labels)
    if unknown.size and axis == "steps" and labels.is_unique:
        found[unknown] = Axis(labels).containing(wanted[unknown], by_last_day=by_last_day)
        unknown = np.flatnonzero(found < 0)
    if unknown.size:
        label = wanted[unknown[:1]].tolist()[0]
        shown = as_text(label) if isinstance(label, pd.Timestamp | pd.Period) else repr(label)
        raise ValueError(f"{name}: there is no label {shown}{advice}")
    return found


def _looked_up(wanted: pd.Index, labels: pd.Index) -> tuple[Array, Array]:
    """Positions among the labels, and which of the wanted ones are not there."""
    if not labels.is_unique:
        return labels.get_indexer_non_unique(wanted)
    found = labels.get_indexer(wanted)
    return found, np.flatnonzero(found < 0)


def _within_periods(wanted: pd.Index, labels: pd.Index, name: str) -> Array | None:
    """As in pandas, the name of a month chooses all its days. None unless each spans steps."""
    if not isinstance(wanted[0], str | pd.Period) or (dates := as_dates(labels)) is None:
        return None
    dates = dates.tz_localize(None)
    width = Axis(labels).width or np.inf
    found = []
    for label in wanted:
        try:
            period = label if isinstance(label, pd.Period) else pd.Period(label)
            start = period.start_time
            end = period.end_time
        except (ValueError, TypeError, AttributeError):
            return None
        if (end - start).total_seconds() < 1.5 * width:
            return None
        found.append(np.flatnonzero((dates >= start) & (dates <= end)))
        if not len(found[-1]):
            raise ValueError(f"{name}: there is no label in {label}")
    return np.concatenate(found)


def _as_year(value: Any, labels: pd.Index) -> Any:
    """As text, if it is too large for a position among labels that are years or dates."""
    is_dated = isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex) or are_years(labels)
    return (
        str(value)
        if is_dated and isinstance(value, Integral) and max(len(labels), 1499) < int(value) <= 2200
        else value
    )


def _between(first: Any, last: Any, labels: pd.Index, axis: str) -> Array:
    """Both ends are included, as in pandas."""
    ends = [
        int(end) if isinstance(end, str) and are_years(labels) else end for end in (first, last)
    ]
    try:
        return np.arange(len(labels))[labels.slice_indexer(*ends)]
    except (KeyError, TypeError) as error:
        raise ValueError(f"{axis}: cannot choose from {first!r} to {last!r}: {error}") from None


def _year(year: int, labels: pd.Index, axis: str) -> Array:
    if not len(found := _between(str(year), str(year), labels, axis)):
        raise ValueError(f"{axis}: there is no label {year}")
    return found


def combinations(chosen: Any, labels: pd.MultiIndex, name: str) -> Array | None:
    """Tuples of labels as rows of codes; None if they are chosen in another way."""
    is_one = isinstance(chosen, tuple) and chosen and not isinstance(chosen[0], tuple)
    wanted = [chosen] if is_one else chosen
    if not pd.api.types.is_list_like(wanted) or not isinstance(next(iter(wanted), None), tuple):
        return None
    wanted = wanted if isinstance(wanted, pd.MultiIndex) else pd.MultiIndex.from_tuples(wanted)
    if wanted.nlevels != labels.nlevels:
        raise ValueError(f"{name}: each needs {labels.nlevels} labels, not {wanted.nlevels}")
    wanted = respelled(wanted, labels)
    codes = np.column_stack(
        [level.get_indexer(wanted.get_level_values(m)) for m, level in enumerate(labels.levels)]
    )
    if (unknown := np.argwhere(codes < 0)).size:
        row, mode = unknown[0]
        label = wanted[[row]].tolist()[0][mode]
        raise ValueError(
            f"{name}: there is no label {label!r} in mode {labels.names[mode] or mode}"
        )
    return codes


def level_number(labels: pd.Index, by: Any, or_else: str = "") -> int:
    """Of the level that `by` names."""
    if labels.nlevels > 1 and pd.api.types.is_hashable(by) and by in labels.names:
        return int(labels.names.index(by))
    if labels.nlevels > 1 and isinstance(by, int) and 0 <= by < labels.nlevels:
        return by
    known = f"one of {list(labels.names)}" if labels.nlevels > 1 else "but the features have none"
    raise ValueError(
        f"by must name a level of the features' MultiIndex ({known}){or_else}, not {by!r}"
    )
