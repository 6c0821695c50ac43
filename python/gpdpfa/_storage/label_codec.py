"""Labels of steps and features as JSON."""

import datetime
from typing import Any

import numpy as np
import pandas as pd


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
