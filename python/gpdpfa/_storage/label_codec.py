"""Labels of steps and features as JSON."""

import contextlib
import datetime
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

_CUSTOM_OFFSETS = ("CustomBusinessDay", "CustomBusinessMonthBegin", "CustomBusinessMonthEnd")


# Single labels that JSON lacks: the type, and how it comes back from its text. A subclass is first.
_SPELLED: dict[str, tuple[type, Callable[[str], object]]] = {
    "datetime": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (Decimal, Decimal),
    "fraction": (Fraction, lambda text: Fraction(*map(int, text.split("/")))),
    "uuid": (UUID, UUID),
}


def _plain(label: object) -> object:
    """A type that is not known here becomes its text, by which later data still match."""
    value = label.item() if isinstance(label, np.generic) else label
    if value is None or isinstance(value, str | int | float):
        return value
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, pd.Interval):
        return {"interval": _plain((value.left, value.right, value.closed))}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    name = next((name for name, (kind, _) in _SPELLED.items() if isinstance(value, kind)), None)
    return str(value) if name is None else {name: str(value)}


def _restored(value: object) -> Any:
    if isinstance(value, list):
        return tuple(map(_restored, value))
    if not isinstance(value, dict):
        return value
    ((name, content),) = value.items()
    if name == "bytes":
        return bytes.fromhex(content)
    if name == "interval":
        return pd.Interval(*_restored(content))
    if name == "period":
        return pd.Period(ordinal=content[0], freq=content[1])
    return _SPELLED[name][1](content)


def _zone_name(dates: pd.DatetimeIndex) -> str | None:
    """A name that gives the same clock times, and failing that the last date's offset."""
    if dates.tz is None:
        return None
    for name in (str(dates.tz), *([_local_zone()] if "local" in str(dates.tz) else [])):
        if dates.tz_convert(_zone(name)).tz_localize(None).equals(dates.tz_localize(None)):
            return name
    return str(datetime.timezone(dates.dropna()[-1].utcoffset()))


def _local_zone() -> str:
    return str(Path("/etc/localtime").resolve())


def _zone(name: str) -> Any:
    """From `str` of a zone of any library. One that is unknown here leaves the instants in UTC."""
    if fixed := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz\.FixedOffset\((-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(seconds=int(fixed[1] or 60 * int(fixed[2]))))
    key = re.sub(r"^tzfile\('|'\)$", "", name).rpartition("zoneinfo/")[2]
    try:
        return pd.Timestamp(0, tz="UTC").tz_convert(key).tz
    except (KeyError, ValueError, OSError):
        return datetime.UTC


def _offset_to_json(offset: Any) -> dict[str, Any] | None:
    """For the offsets that their short names do not describe."""
    if type(offset) is pd.DateOffset:
        return {"type": "DateOffset", "n": offset.n} | {
            k: _plain(v) for k, v in offset.kwds.items()
        }
    if type(offset).__name__ in _CUSTOM_OFFSETS:
        days = {
            "weekmask": offset.calendar.weekmask.tolist(),
            "holidays": offset.calendar.holidays.astype(str).tolist(),
        }
        return {"type": type(offset).__name__, "n": offset.n} | days
    return None


def _offset(body: dict[str, Any]) -> Any:
    if described := dict(body.get("offset") or {}):
        kind = described.pop("type")
        return getattr(pd.offsets, kind if kind in _CUSTOM_OFFSETS else "DateOffset")(**described)
    if str(body["freq"]).startswith("<"):  # Version 1 has a DateOffset's repr.
        times = re.match(r"<(\d+) \*", body["freq"])
        parts = {name: int(value) for name, value in re.findall(r"(\w+)=(-?\d+)", body["freq"])}
        return pd.DateOffset(int(times[1]) if times else 1, **parts)
    return body["freq"]


def to_json(labels: pd.Index) -> dict[str, Any]:
    if isinstance(labels, pd.MultiIndex):
        levels = [to_json(level) for level in labels.levels]
        codes = [c.tolist() for c in labels.codes]
        return {"kind": "multi", "levels": levels, "codes": codes}
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(object if labels.hasnans else labels.categories.dtype)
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
            "zone": _zone_name(labels),
            "freq": labels.freqstr,
            "offset": _offset_to_json(labels.freq),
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
        levels = [from_json(level) for level in body["levels"]]
        if "codes" not in body:  # Version 1 has each feature's own labels.
            return pd.MultiIndex.from_arrays(levels)
        return pd.MultiIndex(levels, body["codes"], names=[level.name for level in levels])
    values = body["values"]
    labels: pd.Index
    if kind == "range":
        labels = pd.RangeIndex(*values)
    elif kind == "period":
        labels = pd.PeriodIndex.from_ordinals(values, freq=body["freq"])
    elif kind == "datetime":
        labels = pd.DatetimeIndex(np.array(values, f"datetime64[{body['unit']}]"))
        if body["zone"]:
            labels = labels.tz_localize("UTC").tz_convert(_zone(body["zone"]))
        with contextlib.suppress(ValueError, TypeError):
            # Without it the dates are whole, and the axis infers their spacing.
            labels = pd.DatetimeIndex(labels, freq=_offset(body))
    elif kind == "timedelta":
        labels = pd.TimedeltaIndex(values)
    elif kind == "date":
        labels = pd.Index([datetime.date.fromisoformat(day) for day in values])
    else:
        labels = pd.Index([_restored(value) for value in values], tupleize_cols=False)
    labels.name = _restored(body["name"])
    return labels
