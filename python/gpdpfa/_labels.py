"""Labels of steps and features: choosing by them, continuing them, and writing them as JSON."""

import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._types import Array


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


def as_coordinate(labels: pd.Index) -> Any:
    """In a form that netCDF can hold."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp().to_numpy()
    return [as_text(label) for label in labels] if labels.nlevels > 1 else labels.to_numpy()


def joined(parts: list[pd.Index]) -> pd.Index:
    """The labels of the shards, end to end. An empty shard's must not change their type."""
    first, *rest = [part for part in parts if len(part)]
    return first.append(rest) if rest else first


def positions(chosen: Any, labels: pd.Index, axis: str) -> Array:
    """Integers, slices and masks choose by position, and anything else by label."""
    size = len(labels)
    if getattr(chosen, "ndim", 1) > 1:
        raise ValueError(
            f"{axis} chooses among the fitted {axis}, so it cannot be a matrix; for new data use "
            "forecast, transform or partial_fit"
        )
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
    if wanted.empty or wanted.dtype.kind in "iu":
        found = wanted.to_numpy(np.int64)
        if (outside := found[(found < -size) | (found >= size)]).size:
            raise ValueError(
                f"{axis}: position {outside[0]} is outside 0..{size - 1} (whole numbers are "
                f"positions; {axis}_.get_indexer turns labels into positions)"
            )
        return found % size
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex):
        wanted = wanted.astype(labels.dtype)
    found, unknown = labels.get_indexer_non_unique(wanted)
    if unknown.size:
        raise ValueError(f"{axis}: there is no label {wanted[unknown[0]]!r}")
    return np.asarray(found)


def _frequency(dates: pd.DatetimeIndex) -> Any:
    with warnings.catch_warnings(action="ignore"):  # pandas is changing the type; either serves.
        return dates.freq or (dates.inferred_freq if len(dates) > 2 else None)


def following(steps: pd.Index, count: int) -> pd.Index:
    """The labels of the next steps: the calendar's if there is one, and otherwise positions."""
    if isinstance(steps, pd.PeriodIndex):
        return pd.period_range(steps[-1] + 1, periods=count, name=steps.name)
    if isinstance(steps, pd.RangeIndex):
        start = steps[-1] + steps.step
        return pd.RangeIndex(start, start + count * steps.step, steps.step, name=steps.name)
    dates = steps
    if steps.inferred_type == "date":
        dates = pd.DatetimeIndex(steps)
    if isinstance(dates, pd.DatetimeIndex) and (frequency := _frequency(dates)):
        ahead = pd.date_range(dates[-1], periods=count + 1, freq=frequency, name=steps.name)[1:]
        return ahead if dates is steps else pd.Index(ahead.date, name=steps.name)
    if dates.dtype.kind in "iufM" and len(dates) > 1 and dates[-1] > dates[-2]:
        gaps = pd.Series(dates[1:] - dates[:-1])
        gap = gaps.mode().iloc[0]
        return pd.Index([dates[-1] + gap * i for i in range(1, count + 1)], name=steps.name)
    return pd.RangeIndex(len(steps), len(steps) + count)


def _plain(label: object) -> object:
    value = label.item() if isinstance(label, np.generic) else label
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _restored(value: object) -> object:
    return tuple(map(_restored, value)) if isinstance(value, list) else value


def to_json(labels: pd.Index) -> dict[str, Any]:
    if isinstance(labels, pd.MultiIndex):
        levels = [to_json(labels.get_level_values(i)) for i in range(labels.nlevels)]
        return {"kind": "multi", "levels": levels}
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    body: dict[str, Any]
    if isinstance(labels, pd.RangeIndex):
        body = {"kind": "range", "values": [labels.start, labels.stop, labels.step]}
    elif isinstance(labels, pd.PeriodIndex):
        body = {"kind": "period", "values": labels.astype("int64").tolist(), "freq": labels.freqstr}
    elif isinstance(labels, pd.DatetimeIndex):
        utc = labels.tz_convert(None) if labels.tz else labels
        body = {
            "kind": "datetime",
            "values": utc.to_numpy().astype(str).tolist(),
            "unit": labels.unit,
            "zone": str(labels.tz) if labels.tz else None,
            "freq": labels.freqstr,
        }
    elif isinstance(labels, pd.TimedeltaIndex):
        body = {"kind": "timedelta", "values": labels.astype(str).tolist()}
    elif labels.inferred_type == "date" and all(type(day) is datetime.date for day in labels):
        body = {"kind": "date", "values": [day.isoformat() for day in labels]}
    else:
        body = {"kind": "plain", "values": [_plain(label) for label in labels.tolist()]}
    return body | {"name": _plain(labels.name)}


def from_json(body: dict[str, Any]) -> pd.Index:
    kind = body["kind"]
    if kind == "multi":
        return pd.MultiIndex.from_arrays([from_json(level) for level in body["levels"]])
    values = body["values"]
    labels: pd.Index
    if kind == "range":
        labels = pd.RangeIndex(*values)
    elif kind == "period":
        labels = pd.PeriodIndex.from_ordinals(values, freq=body["freq"])
    elif kind == "datetime":
        labels = pd.DatetimeIndex(np.array(values, f"datetime64[{body['unit']}]"))
        if body["zone"]:
            labels = labels.tz_localize("UTC").tz_convert(body["zone"])
        labels = pd.DatetimeIndex(labels, freq=body["freq"])
    elif kind == "timedelta":
        labels = pd.TimedeltaIndex(values)
    elif kind == "date":
        labels = pd.Index([datetime.date.fromisoformat(day) for day in values])
    else:
        labels = pd.Index([_restored(value) for value in values], tupleize_cols=False)
    labels.name = _restored(body["name"])
    return labels
