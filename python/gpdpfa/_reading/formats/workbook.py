"""Numbered rows of text from an xlsx workbook."""

import datetime
import re
import zipfile
from collections.abc import Generator, Iterator, Sequence
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError

from gpdpfa import _extras
from gpdpfa._reading.formats.input_file import InputFile
from gpdpfa._reading.formats.rows import (
    MERGED,
    PLAIN_NUMBER,
    PREAMBLE,
    Row,
    filled,
    folded,
    names_row,
)
from gpdpfa._reading.limits import check_unpacked
from gpdpfa._reading.log import Log

# openpyxl's streaming reader shows neither, so they are sought in the sheet's XML.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_NO_VALUE = re.compile(
    rb'<(?:\w+:)?c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*>'
    rb"<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)"
    rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?</(?:\w+:)?c>"
)
# It stands in for such a cell, so that only a column that is read is refused.
NO_VALUE = "=formula without a value in "


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    if isinstance(value, float):  # The mark keeps 1.234 from looking like a thousand.
        return f"{value!r}{PLAIN_NUMBER}"
    return "" if value is None else str(value)


def _numbered(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # Some programs write them wrongly.
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        if filled(cells := [_cell_text(value) for value in values]):
            yield number, cells


def _completed(page: Any) -> Iterator[Row]:
    """With each merged range filled, and formulas without a value marked."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with page._get_source() as source:  # noqa: SLF001  (openpyxl has no public way)
        xml = source.read()
    starts: dict[int, list[tuple[int, int, int]]] = {}
    for span in _MERGED.findall(xml):
        left, top, right, bottom = range_boundaries(span.decode())
        starts.setdefault(top, []).append((left - 1, min(right, 16_384), bottom))
    formulas: dict[int, list[tuple[int, str]]] = {}
    for name in _NO_VALUE.findall(xml):
        row, column = coordinate_to_tuple(name.decode())
        formulas.setdefault(row, []).append((column - 1, name.decode()))
    del xml

    page.reset_dimensions()
    merged: list[tuple[int, int, int, str]] = []
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        cells = [_cell_text(value) for value in values]
        for column, name in formulas.get(number, []):
            cells[column] = NO_VALUE + name
        if not filled(cells):
            continue
        merged = [span for span in merged if span[2] >= number]
        # A title that is merged across the table is no header.
        if filled(cells) > 1:
            merged += [
                (a, b, last, cells[a]) for a, b, last in starts.get(number, []) if a < len(cells)
            ]
        for left, right, _, text in merged:
            cells += [""] * (right - len(cells))
            cells[left:right] = [text + MERGED * (text.isdigit() and int(text) > 0)] * (
                right - left
            )
        yield number, cells


def _holds_data(page: Any, names: Sequence[str]) -> bool:
    head = list(islice(_numbered(page), PREAMBLE))
    if names:
        return names_row(head, names) is not None
    return any(cell.isdigit() for _, cells in head for cell in cells)


def sheet_rows(
    path: InputFile, sheet: str | None, names: Sequence[str], log: Log
) -> Generator[Row, None, None]:
    """Without `sheet`, the first that has the named columns, or if there are none, a count."""
    openpyxl = _extras.require("openpyxl", "excel")
    try:
        with path.content.open("rb") as file:
            members = zipfile.ZipFile(file).infolist()
            check_unpacked(sum(member.file_size for member in members), path.content.stat().st_size)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            chosen = [title for title in titles if sheet is None or folded(title) == folded(sheet)]
            if not chosen:
                raise ValueError(f"there is no sheet {sheet!r}; the sheets are {titles}")
            title = chosen[0]
            if len(chosen) > 1:
                title = next((one for one in chosen if _holds_data(book[one], names)), title)
                log.warn(
                    f"{path}: reading {title!r} of the sheets {titles}; sheet= (--sheet) picks one"
                )
            yield from _completed(book[title])
    except (zipfile.BadZipFile, KeyError, ParseError) as error:
        raise ValueError(
            f"it is not a readable xlsx workbook ({error}); unpack any other zip file first"
        ) from None
