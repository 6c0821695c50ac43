"""Numbered rows of text from delimited files and spreadsheets, and the search for their header."""

import csv
import datetime
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from gpdpfa import _extras
from gpdpfa._checks import warn

Row = tuple[int, list[str]]
PREAMBLE = 100  # The header must be within this many lines of the top.
_SEPARATORS = ("\t", ";", ",", "|", " ")


def clean(label: object) -> str:
    return unicodedata.normalize("NFC", str(label)).strip()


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
        apart = rows[i][0] > rows[i - 1][0] + 1
        if apart and not any(character.isdigit() for character in "".join(rows[i][1])):
            return i
    return first


def _split(lines: Iterable[str], separator: str, *, strict: bool) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines)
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
    csv.field_size_limit(max(csv.field_size_limit(), 2**30))  # A cell can hold a whole text.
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


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    # An exponent keeps 1.234 from looking like a thousand.
    return f"{value:.17g}e0" if isinstance(value, float) and 1 < value < 1000 else _or_blank(value)


def _or_blank(value: object) -> str:
    return "" if value is None else str(value)


def _numbered(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # Some programs write them wrongly.
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        if filled(cells := [_cell_text(value) for value in values]):
            yield number, cells


def _holds_data(page: Any, names: Sequence[str]) -> bool:
    head = list(islice(_numbered(page), PREAMBLE))
    if names:
        return names_row(head, names) is not None
    return any(cell.isdigit() for _, cells in head for cell in cells)


def sheet_rows(path: Path, sheet: str | None, names: Sequence[str]) -> Generator[Row, None, None]:
    """Without `sheet`, the first that has the named columns, or if there are none, a count."""
    openpyxl = _extras.require("openpyxl", "excel")
    try:
        with path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):  # They concern styles.
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            chosen = [title for title in titles if sheet is None or folded(title) == folded(sheet)]
            if not chosen:
                raise ValueError(f"there is no sheet {sheet!r}; the sheets are {titles}")
            title = chosen[0]
            if len(chosen) > 1:
                title = next((one for one in chosen if _holds_data(book[one], names)), title)
                warn(
                    f"{path}: reading {title!r} of the sheets {titles}; sheet= (--sheet) picks one"
                )
            yield from _numbered(book[title])
    except (zipfile.BadZipFile, KeyError, ParseError) as error:
        raise ValueError(f"it is not a readable xlsx workbook ({error})") from None
