"""Numbered rows of text, and the labels and names in them."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

import numpy as np
import pandas as pd

Item = TypeVar("Item")
Row = tuple[int, list[str]]
PREAMBLE = 100  # The header must be within this many lines of the top.
PREAMBLE_WITH_COMMENTS = 1000
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|NAME\?|(VALUE|REF|NUM|NULL)!)")
_SPACES = re.compile("[ \u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]+")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
# Two of those mark a workbook's cells, so that they show in counts and not in labels.
PLAIN_NUMBER = "\u200b"
MERGED = "\u2060"


def clean(label: object) -> str:
    text = str(label)
    if not text.isascii() or "  " in text:
        text = _SPACES.sub(" ", _INVISIBLE.sub("", unicodedata.normalize("NFC", text)))
    return text.strip().strip("\0")


def as_label(value: object) -> str:
    """A blank is the empty text."""
    if isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)  # A column of whole numbers turns to floats where it has a blank.
    elif isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    return "" if pd.api.types.is_scalar(value) and pd.isna(value) else clean(value)


def folded(name: object) -> str:
    return " ".join(clean(name).lstrip("#").casefold().split())


def filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def names_row(rows: Sequence[Row], names: Sequence[str]) -> int | None:
    wanted = set(map(folded, names))
    return next((i for i, (_, cells) in enumerate(rows) if wanted <= set(map(folded, cells))), None)


def is_marked(text: str) -> bool:
    """As a comment is. A spreadsheet's errors are none."""
    return text.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(text)


def top(items: Iterator[Item], text_of: Callable[[Item], str]) -> list[Item]:
    """The lines or rows among which the header lies."""
    found: list[Item] = []
    unmarked = 0
    for item in islice(items, PREAMBLE_WITH_COMMENTS):
        found.append(item)
        unmarked += not is_marked(text_of(item))
        if unmarked == PREAMBLE:
            break
    return found
