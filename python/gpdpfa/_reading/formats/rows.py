"""Numbered rows of text from delimited files, and the search for their header."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import pandas as pd

from gpdpfa._reading.limits import LONGEST_CELL

Row = tuple[int, list[str]]
PREAMBLE = 100  # The header must be within this many lines of the top.
_STAMP = re.compile(
    r'(?<!")(\[\d\d?/\w{3}/\d{4}:[^]"]{0,40}\])'
)  # An access log's has a space in it.
_SPACES = re.compile("[ \u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]+")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
# Two of those mark a workbook's cells, so that they show in counts and not in labels.
PLAIN_NUMBER, MERGED = "\u200b", "\u2060"
_SEPARATORS = ("\t", ";", ",", "|", " ")


def clean(label: object) -> str:
    text = str(label)
    if not text.isascii() or "  " in text:
        text = _SPACES.sub(" ", _INVISIBLE.sub("", unicodedata.normalize("NFC", text)))
    return text.strip().strip("\0")


def as_label(value: object) -> str:
    """A blank is the empty text."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # A column of whole numbers turns to floats where it has a blank.
    return "" if pd.api.types.is_scalar(value) and pd.isna(value) else clean(value)


def folded(name: object) -> str:
    return " ".join(clean(name).lstrip("#").casefold().split())


def filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def names_row(rows: Sequence[Row], names: Sequence[str]) -> int | None:
    wanted = set(map(folded, names))
    return next((i for i, (_, cells) in enumerate(rows) if wanted <= set(map(folded, cells))), None)


def widest_row(rows: Sequence[Row]) -> int:
    """The header, when no name gives it away: titles and notes above it fill fewer cells."""
    widths = [filled(cells[1:]) for _, cells in rows]
    usual = sorted(widths)[len(widths) * 3 // 4]
    first = next(i for i, width in enumerate(widths) if width >= usual)
    # Notes as wide as a narrow table stand apart from it, and have no number below them.
    for i in range(first + 1, min(len(rows) - 1, first + 10)):
        apart = rows[i][0] > rows[i - 1][0] + 1 and widths[i] >= usual
        if apart and not any(character.isdigit() for character in "".join(rows[i][1])):
            return i
    return first


def _split(lines: Iterable[str], separator: str, *, strict: bool) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines)
        lines = (_STAMP.sub(r'"\1"', line, 1) if "[" in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            if "".join(cells).strip() and not cells[0].startswith("```"):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}; a quotation mark may be unmatched") from None


def _choose_separator(head: list[str], names: Sequence[str]) -> str:
    def merit(separator: str) -> tuple[bool, bool, float]:
        rows = list(_split(head, separator, strict=False))
        width, count = Counter(len(cells) for _, cells in rows).most_common(1)[0]
        header = names_row(rows, names) if names else None
        fits = header is not None and len(rows[header][1]) >= width - 1
        # Spaces occur inside labels and times, so they are the last resort.
        regular = width > 1 and count > len(rows) / 3
        in_header = len(rows[header or 0][1]) > 1
        return fits, regular and separator != " ", count / len(rows) if regular and in_header else 0

    return max(_SEPARATORS, key=merit)


def text_rows(
    lines: Iterator[str], names: Sequence[str], separator: str | None
) -> tuple[Iterator[Row], str]:
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    head = list(islice(lines, PREAMBLE))
    if head and (hint := re.match(r'"?sep=(.)', head[0], re.IGNORECASE)):
        separator, head[0] = separator or hint[1], "\n"
    if not any(re.search(r"\w", line) and not line.startswith("```") for line in head):
        return iter(()), ","
    if separator is None:
        separator = _choose_separator(head, names)
    separator = {"\\t": "\t", "tab": "\t", "space": " "}.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"the separator must be one character, not {separator!r}")
    return _split(chain(head, lines), separator, strict=True), separator
