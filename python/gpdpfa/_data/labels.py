"""Labels of steps and features: showing them, and choosing by them."""

import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._data.axis import Axis
from gpdpfa._types import Array

# Not `str.isprintable`, which refuses joiners and whatever is newer than Python's tables.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def is_default(labels: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex) and labels.start == 0 and labels.step == 1


def as_text(label: object) -> str:
    if isinstance(label, tuple):
        return " / ".join(map(as_text, label))
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.date().isoformat()
    if isinstance(label, pd.Period) and label.freqstr.startswith("W"):
        return as_text(label.start_time)
    return str(label)


def printable(text: str) -> str:
    """A label must not send control codes to a terminal, nor turn a line's direction."""
    return _CONTROL.sub(" ", text)


def shortened(label: object, size: int) -> str:
    """On one line, with no control codes, and cut in the middle: paths differ at their ends."""
    text = " ".join(printable(as_text(label)).split())
    return text if len(text) <= size else f"{text[: size // 2]}…{text[size // 2 + 1 - size :]}"


def are_years(labels: pd.Index) -> bool:
    is_whole = labels.dtype.kind in "iu"
    return bool(is_whole and len(labels) > 2 and labels.min() >= 1500 and labels.max() <= 2200)


def as_coordinate(labels: pd.Index) -> Any:
    """In a form that netCDF can hold."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp().to_numpy()
    return [as_text(label) for label in labels] if labels.nlevels > 1 else labels.to_numpy()


def joined(parts: list[pd.Index]) -> pd.Index:
    """The labels of the shards, end to end. An empty shard's must not change their type."""
    first, *rest = [part for part in parts if len(part)]
    return first.append(rest) if rest else first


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
    size, name = len(labels), name or axis
    if getattr(chosen, "ndim", 1) > 1:
        raise ValueError(
            f"{name} chooses among the fitted {axis}, so it cannot be a matrix; for new data use "
            "forecast, transform or partial_fit"
        )
    if isinstance(chosen, slice):
        ends = [_as_year(end, labels) for end in (chosen.start, chosen.stop)]
        if any(end is not None and not isinstance(end, Integral) for end in ends):
            return _between(ends[0], ends[1], labels, axis)[:: chosen.step]
    if chosen is None or isinstance(chosen, slice):
        return np.arange(*(chosen or slice(None)).indices(size))
    several = pd.api.types.is_list_like(chosen) and not (
        isinstance(chosen, tuple) and labels.nlevels > 1
    )
    wanted = pd.Index(chosen if several else [chosen])
    if wanted.dtype == bool:
        if len(wanted) != size:
            raise ValueError(f"a mask over {axis} needs {size} values, not {len(wanted)}")
        return np.flatnonzero(wanted)
    if (
        wanted.dtype.kind in "iu"
        and len(wanted)
        and isinstance(_as_year(wanted.min(), labels), str)
    ):
        return np.concatenate([_year(year, labels, axis) for year in wanted])
    if wanted.empty or wanted.dtype.kind in "iu":
        found = wanted.to_numpy(np.int64)
        if (outside := found[(found < -size) | (found >= size)]).size:
            raise ValueError(
                f"{name}: position {outside[0]} is outside 0..{size - 1} (whole numbers are "
                f"positions; {axis}_.get_indexer turns labels into positions)"
            )
        return found % size
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex) or are_years(labels):
        try:
            wanted = wanted.astype(labels.dtype)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name}: the labels are times, and this is none: {error}") from None
    if labels.is_unique:
        found = labels.get_indexer(wanted)
        if axis == "steps" and (found < 0).any():
            found[found < 0] = Axis(labels).containing(wanted[found < 0], by_last_day=by_last_day)
        unknown = np.flatnonzero(found < 0)
    else:
        found, unknown = labels.get_indexer_non_unique(wanted)
    if unknown.size:
        label = wanted[unknown[:1]].tolist()[0]
        shown = as_text(label) if isinstance(label, pd.Timestamp | pd.Period) else repr(label)
        raise ValueError(f"{name}: there is no label {shown}{advice}")
    return np.asarray(found)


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
