"""Labels of steps and features: showing them, and matching them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._data.axis import as_dates
from gpdpfa._types import Array

# Not `str.isprintable`, which refuses joiners and whatever is newer than Python's tables.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_TEXT_NUMBER = re.compile(r"(-?)(\d+)(?:\.0)?")
_PADDED_NUMBER = re.compile(r"(-?)0*(\d+)(?:\.0)?")  # Read as a number, "007" is 7.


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


def as_coordinate(dimension: str, labels: pd.Index) -> tuple[str, Any, dict[str, str]]:
    """For xarray, in a form that netCDF can hold. It has no time zones, so those go into UTC."""
    if isinstance(labels, pd.PeriodIndex) or labels.inferred_type in {"date", "datetime"}:
        labels = as_dates(labels)
    if zone := getattr(labels, "tz", None):
        return dimension, labels.tz_convert(None).to_numpy(), {"time_zone": str(zone)}
    values = labels.to_numpy()
    if values.dtype == object and labels.inferred_type != "string":
        values = np.array([as_text(label) for label in labels], object)
    return dimension, values, {}


def joined(parts: list[pd.Index]) -> pd.Index:
    """The labels of the shards, end to end. An empty shard's must not change their type."""
    first, *rest = [part for part in parts if len(part)]
    return first.append(rest) if rest else first


def respelled(given: pd.Index, known: pd.Index) -> pd.Index:
    """With each label as `known` spells it, since a reader's are text where a frame's are numbers:
    7, 7.0, "7" and "7.0" are one. New labels take the type of the known ones where they can."""
    if given.nlevels != known.nlevels or given.empty or known.empty:
        return given
    if isinstance(given, pd.MultiIndex):
        levels = [respelled(*pair) for pair in zip(given.levels, known.levels, strict=True)]
        return given.set_levels(levels)
    are_texts = [pd.api.types.is_string_dtype(labels) for labels in (given, known)]
    if given.dtype == known.dtype and not any(are_texts) and given.dtype != object:
        return given
    if _are_among(given, known).all():
        return given
    if all(are_texts) and not any(x.str.endswith(".0").any() for x in (given, known)):
        return given
    spelling = _TEXT_NUMBER if all(are_texts) else _PADDED_NUMBER

    def key(label: object) -> str:
        text = as_text(label)
        return "".join(number.groups()) if (number := spelling.fullmatch(text)) else text

    def as_new(label: object) -> object:
        if are_texts[1] and isinstance(label, int | float):
            return key(label)
        is_whole = isinstance(label, str) and _TEXT_NUMBER.fullmatch(label) and label[0] != "0"
        return int(key(label)) if is_whole and known.dtype.kind in "iu" else label

    spare = {key(label): label for label in known[~_are_among(known, given)].tolist()}
    codes, distinct = pd.factorize(given, use_na_sentinel=False)
    is_known = _are_among(distinct, known)
    labels = [
        label if is_there else spare.pop(key(label), as_new(label))
        for label, is_there in zip(distinct.tolist(), is_known, strict=True)
    ]
    found = pd.Index(labels, name=given.name, tupleize_cols=False)
    return found[codes] if found.is_unique else given


def _are_among(labels: pd.Index, others: pd.Index) -> Array:
    """Text that Arrow holds cannot be compared with objects of other types."""
    return np.asarray(
        (labels if labels.dtype == others.dtype else labels.astype(object)).isin(others)
    )
