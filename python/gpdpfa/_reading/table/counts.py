"""Counts as people write them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import MAX_COUNT
from gpdpfa._data.conversion import fault
from gpdpfa._reading.formats.rows import MERGED, PLAIN_NUMBER, as_label, clean
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options, listed
from gpdpfa._types import Array

_WORDS = dict.fromkeys(("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"), np.nan)
_WORDS |= {"true": 1, "false": 0, "yes": 1, "no": 0}
_DECIMAL = re.compile(r"-?\d*([,.])(?:\d\d?|\d{4,})")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}(?:,\d\d)*([,. '\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def parse_counts(
    cells: pd.DataFrame, names: Sequence[Any], options: Options, separator: str, log: Log
) -> Array:
    """Floats, with NaN for a blank. Errors name the line, the column and the value."""
    values, texts, problems = _read(cells, options, separator)
    negative = (values < 0) & np.isfinite(values)
    if (rule := options.get("negative")) in {"zero", "missing"} and negative.any():
        log.note(f"negative counts are taken as {rule}")
        values[negative] = 0 if rule == "zero" else np.nan
    if (
        wrong := np.argwhere((values < 0) | (values > MAX_COUNT) | (values > np.floor(values)))
    ).size:
        row, column = wrong[0]
        text = str(texts[row, column])
        why = problems.get(text) or fault(values[row, column], binary=False)
        if negative[row, column] and values[row, column] % 1 == 0:
            why += (
                "; for corrections pass negative='zero' or 'missing' (--negative), and for a "
                "marker na_values= (--na-values)"
            )
        if len(names) > 1:
            why += "; drop= (--drop) leaves a column out"
        raise ValueError(
            f"line {cells.index[row]}, column {names[column]!r} has {clean(text[:60])!r}: {why}"
        )
    return values


def parse_numbers(column: pd.Series, options: Options, separator: str) -> Array:
    """The same for a column that may hold any finite numbers."""
    options = options | {"thousands": options.get("thousands") or _thousands(column, separator)}
    values, texts, problems = _read(column.to_frame(), options, separator)
    if (wrong := np.flatnonzero(np.isinf(values))).size:
        text = str(texts[wrong[0], 0])
        raise ValueError(
            f"line {column.index[wrong[0]]}, column {column.name!r} has {clean(text[:60])!r}: "
            f"{problems.get(text, 'that is not finite')}"
        )
    return values[:, 0]


def _thousands(column: pd.Series, separator: str) -> str | None:
    """A number such as 7,5 shows which mark is for decimals, and so the other is for thousands."""
    for cell in column.unique():
        if isinstance(cell, str) and (decimal := _DECIMAL.fullmatch(cell.strip())):
            return "." if decimal[1] == "," else ","
    return None if separator == ";" else ","


def _read(
    cells: pd.DataFrame, options: Options, separator: str
) -> tuple[Array, Array, dict[str, str]]:
    """The values, the cells as written, and what is wrong with those that are minus infinity."""
    markers = [as_label(marker) for marker in listed(options.get("na_values"))]
    if all(kind.kind in "biuf" for kind in cells.dtypes):
        texts = values = cells.to_numpy(float, na_value=np.nan, copy=True)
        problems: dict[str, str] = {}
    else:
        texts = cells.to_numpy(object)
        codes, distinct = pd.factorize(texts.ravel())
        reader = _Reader(distinct, options.get("thousands"), separator)
        read = [
            np.nan if markers and as_label(cell) in markers else reader.read(cell)
            for cell in distinct
        ]
        values = np.array([*read, np.nan])[codes].reshape(texts.shape)
        problems = reader.problems
    if markers and (marked := np.isin(values, pd.to_numeric(markers, errors="coerce"))).any():
        values[marked] = np.nan
    return values, texts, problems


def is_remark(cell: object) -> bool:
    """A single letter is none: an x is a common way to write a one."""
    text = cell.strip().casefold() if isinstance(cell, str) else ""
    return len(text) > 1 and text[0].isalpha() and text not in _WORDS


def may_be_count(cell: object) -> bool:
    is_blank = pd.isna(cell) or np.isnan(_WORDS.get(str(cell).strip().casefold(), 0))
    return not (is_blank or is_remark(cell))


def remark_columns(cells: pd.DataFrame) -> list[int]:
    """Those with some words, and nothing that may be a count."""
    worded = cells.select_dtypes(exclude=["number", "bool"])
    return [
        label
        for label, column in zip(worded.columns, worded.to_numpy(object).T, strict=True)
        if not any(map(may_be_count, column)) and any(map(is_remark, column))
    ]


class _Reader:
    def __init__(self, distinct: Array, thousands: str | None, separator: str) -> None:
        self.problems: dict[str, str] = {}
        self.thousands = thousands
        # Semicolons go with decimal commas. Even so, 12.000 among only such numbers may be 12.
        has_plain = any(str(text).strip().isdigit() for text in distinct)
        self.customary = "," if separator != ";" else "." if has_plain else None

    def read(self, cell: object) -> float:
        """A cell that cannot be read is noted, and comes back as minus infinity."""
        if isinstance(cell, int | float | np.number):
            return float(cell)
        if str(cell).endswith(MERGED):
            self.problems[str(cell)] = (
                "it is merged with other cells, so whose count it is is unclear; unmerge them"
            )
            return -np.inf
        if str(cell).endswith(PLAIN_NUMBER):
            return float(clean(cell))
        text = unicodedata.normalize("NFKC", str(cell)).strip().casefold().replace("\u2212", "-")
        if text in _WORDS:
            return _WORDS[text]
        if grouped := _GROUPED.fullmatch(text):
            mark = grouped[1]
            is_certain = mark not in ",." or sum(map(text.count, ",.")) > 1
            if is_certain or mark == (self.thousands or self.customary):
                text = text.replace(mark, "")
            elif self.thousands is None:
                self.problems[str(cell)] = (
                    f"{mark!r} may mark thousands or decimals; if thousands, pass "
                    f"thousands={mark!r} (--thousands {mark}), and if not, the other mark"
                )
                return -np.inf
        try:
            return float(text.replace(",", ".").replace("_", "!"))
        except ValueError:
            self.problems[str(cell)] = (
                "that is not a number; if it marks a gap, pass it in na_values= (--na-values)"
            )
            return -np.inf
