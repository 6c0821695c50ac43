"""From lines of text to numbered rows: the separator, and quotation marks."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from gpdpfa._reading.formats.rows import Row, is_marked, names_row, top
from gpdpfa._reading.limits import LONGEST_CELL
from gpdpfa._reading.options import Options

_SEPARATORS = ("\t", ";", ",", "|", "::", " ")
_ALIASES = {"\\t": "\t", "tab": "\t", "space": " ", r"\s+": " "}
_STAND_IN = "\0"  # For a separator of several characters; decoding leaves none in a line.
_STAMP = re.compile(r'(?<!")(\[\d\d?/\w{3}/\d{4}:[^]"]{0,40}\])')  # An access log's holds a space.
_PROSE = re.compile(r"([#%]+|//+)\s")
_NO_QUOTING = "if nothing in the file is quoted, pass quoting=False (--no-quoting)"


def text_rows(
    lines: Iterator[str], names: Sequence[str], options: Options
) -> tuple[Iterator[Row], str]:
    """And their separator."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    separator = options.get("separator")
    quoting = options.get("quoting")
    head = top(lines, str)
    if head and (hint := re.match(r'"?sep=(.)', head[0], re.IGNORECASE)):
        separator = separator or hint[1]
        head[0] = "\n"
    if not any(re.search(r"\w", line) and not line.startswith("```") for line in head):
        return iter(()), ","
    if separator is None:
        separator = _choose_separator(head, names, quoting)
    if not isinstance(separator, str) or not separator or set(separator) & set('"\r\n'):
        raise ValueError(
            "the separator must be one character or several, with no quotation mark or line "
            f"break, not {separator!r}"
        )
    separator = _ALIASES.get(separator, separator)
    return _split(chain(head, lines), separator, quoting, strict=True), separator


def _choose_separator(head: list[str], names: Sequence[str], quoting: bool | None) -> str:
    def merit(separator: str) -> tuple[bool, bool, float]:
        rows = list(_split(head, separator, quoting, strict=False))
        plain = [cells for _, cells in rows if not is_marked(cells[0])]
        plain = plain or [cells for _, cells in rows]
        if not plain:
            return False, False, 0
        width, count = Counter(map(len, plain)).most_common(1)[0]
        at = names_row(rows, names) if names else None
        header = plain[0] if at is None else rows[at][1]
        fits = at is not None and len(header) >= min(width - 1, 2)
        # Two colons occur inside addresses.
        regular = width > 1 + (separator == "::") and count > len(plain) / 3
        share = count / len(plain) if regular and len(header) > 1 else 0
        # Spaces occur inside labels and times, so they are the last resort.
        return fits, regular and separator != " ", share

    return max(_SEPARATORS, key=merit)


def _split(
    lines: Iterable[str], separator: str, quoting: bool | None, *, strict: bool
) -> Iterator[Row]:
    lines = _with_plain_comments(iter(lines))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        if quoting is not False:
            lines = (_STAMP.sub(r'"\1"', line, 1) if "[" in line else line for line in lines)
    is_long = len(separator) > 1
    reader = csv.reader(
        (line.replace(separator, _STAND_IN) for line in lines) if is_long else lines,
        delimiter=_STAND_IN if is_long else separator,
        quoting=csv.QUOTE_NONE if quoting is False else csv.QUOTE_MINIMAL,
        skipinitialspace=True,
        strict=strict,
    )
    number = 1
    try:
        for cells in reader:
            if is_long:
                cells = [cell.replace(_STAND_IN, separator) for cell in cells]
            if reader.line_num > number and strict and quoting is None:
                _refuse_swallowed_rows(number, cells, separator)
            if "".join(cells).strip() and not cells[0].startswith("```"):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {number}: {error}; a quotation mark may be unmatched, and {_NO_QUOTING}"
        ) from None


def _with_plain_comments(lines: Iterator[str]) -> Iterator[str]:
    """A quotation mark in the prose at the top of a file must not open a cell."""
    comments: list[str] = []
    for line in lines:
        if not _PROSE.match(line) and line.strip():
            return chain(comments, [line], lines)
        comments.append(line.replace('"', ""))
    return iter(comments)


def _refuse_swallowed_rows(number: int, cells: list[str], separator: str) -> None:
    """A quoted cell of several lines is suspect if those repeat the shape of its row's time."""
    first, *rest = separator.join(cells).split("\n")
    own = _shapes(first, separator)
    others = [_shapes(line, separator) for line in rest if line.strip()]
    n_alike = sum(
        len(other) == len(own) and any("9" in a and a == b for a, b in zip(own, other, strict=True))
        for other in others
    )
    if len(own) > 1 and n_alike > len(others) / 2:
        raise ValueError(
            f"line {number} opens a quotation that takes in lines which look like rows: "
            f"{_NO_QUOTING}, and if they are one cell, quoting=True (--quoting)"
        )


def _shapes(line: str, separator: str) -> list[str]:
    """Of each cell, with 9 for a run of digits and a for a word."""
    return [re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell)) for cell in line.split(separator)]
