"""A column of labels, and what may have merged two of them or split one."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from gpdpfa._reading.formats.rows import as_label
from gpdpfa._reading.log import Log
from gpdpfa._types import Array

# As spreadsheets and pandas write a long whole number once it is a float
_WRITTEN_FLOAT = re.compile(r"-?(\d([.,]\d+)?[eE]\+(1[1-9]|[2-9]\d)|\d{16,}\.0)")
_FULL_STOP = re.compile(r"(?<!\d)\.|\.(?!\d)")
SPREADSHEET_DIGITS = 15
BLANK = "(blank)"


class LabelReader:
    """Takes a column in chunks, and numbers its labels as they come."""

    def __init__(self, name: str, log: Log, *, is_workbook: bool) -> None:
        self.name = name
        self.log = log
        self.is_workbook = is_workbook
        self.known: dict[str, int] = {}
        self.codes: list[Array] = []
        self.has_rounded_floats = False

    def add(self, column: pd.Series) -> None:
        try:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):
            raise ValueError(
                f"the column {self.name!r} holds lists, and a feature is one label: give each "
                "its own row, as DataFrame.explode does"
            ) from None
        if column.dtype.kind in "fO":
            self.has_rounded_floats |= any(map(_may_be_rounded, distinct.to_numpy()))
        numbers = [self.known.setdefault(as_label(x) or BLANK, len(self.known)) for x in distinct]
        self.codes.append(np.array(numbers, np.int32)[codes])

    def finish(self, *, warns_of_twins: bool = True) -> tuple[pd.Index, Array]:
        """Sorted, so that the order of the rows makes no difference, and each row's code."""
        ordered = sorted(self.known)
        if (
            self.has_rounded_floats
            or any(map(_WRITTEN_FLOAT.fullmatch, ordered))
            or (self.is_workbook and _were_numbers(ordered))
        ):
            self.log.warn(
                f"the column {self.name!r} has long numbers that were kept as floats, so labels "
                "may have been rounded into one: store it as text, or in pandas as Int64"
            )
        if warns_of_twins:
            tell_of_twins(ordered, self.log)
        ranks = np.argsort([self.known[label] for label in ordered])
        return pd.Index(ordered), ranks[np.concatenate(self.codes)]


def _may_be_rounded(value: object) -> bool:
    """Whether the next whole number is the same float."""
    return isinstance(value, float | np.floating) and bool(abs(np.spacing(value)) > 1)


def _were_numbers(labels: list[str]) -> bool:
    """Whether all the long ones hold no more digits than a workbook's numbers do."""
    long = [label for label in labels if len(label) > SPREADSHEET_DIGITS and label.isdecimal()]
    return bool(long) and all(
        not label[SPREADSHEET_DIGITS + 1 :].strip("0") or f"{float(label):.0f}" == label
        for label in long
    )


def tell_of_twins(labels: Iterable[str], log: Log) -> None:
    """Of the first pair of each kind that look like one label."""
    seen: dict[str, str] = {}
    twins: dict[str, tuple[str, str]] = {}
    for label in labels:
        key = unicodedata.normalize("NFKC", label).casefold()
        if "." in key:
            key = _FULL_STOP.sub("", key) or key
        if (twin := seen.setdefault(key, label)) != label:
            twins.setdefault(_difference(twin, label), (twin, label))
    for difference, (twin, label) in twins.items():
        log.warn(
            f"the features {twin!r} and {label!r} differ only {difference}, and are kept apart"
        )


def _difference(first: str, second: str) -> str:
    if first.casefold() == second.casefold():
        return "in letter case"
    if len({unicodedata.normalize("NFKC", label).casefold() for label in (first, second)}) == 1:
        return "in the width or form of their characters"
    return "by a full stop"
