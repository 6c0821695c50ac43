"""Which row names the columns, if any does, and which rows are comments."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from statistics import median

from gpdpfa._reading.formats.rows import Row, clean, filled, folded, is_marked, names_row, top
from gpdpfa._reading.limits import NoRowsError
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options, listed

_MARKS = "#%/"
_LIST_NAME = re.compile(r"(?<![a-z])(list|features|attributes|embedding|vector|tags)(?![a-z])")
_NUMBER = re.compile(r"[-+]?\.?\d[\d.]*([eE][-+]?\d+)?|nan|")


@dataclass(frozen=True)
class Headed:
    names: list[str]
    line: int  # Of the names; 0 if they are only the columns' numbers
    rows: Iterator[Row]


def find_header(
    rows: Iterator[Row],
    separator: str,
    wanted: Sequence[str],
    options: Options,
    log: Log,
    *,
    is_wide: bool,
) -> Headed:
    """`wanted` are names that it must hold."""
    head = top(rows, lambda row: row[1][0])
    if not head:
        raise NoRowsError("the file is empty")
    if _has_row_numbers(head[0][1], _unmarked(head[1:])):
        head[0] = (head[0][0], ["", *head[0][1]])
    # Among spaces, the mark of a header that is also a comment is a cell of its own.
    candidates = [
        (line, cells[1:] if separator == " " and cells[0] in {"#", "%"} and cells[1:] else cells)
        for line, cells in head
    ]
    at = _header_row(head, candidates, wanted, options.get("header"), log)
    if at is None:
        width = len((_unmarked(head) or [head[-1][1]])[0])
        body = _without_comments(head, rows, separator, width, log, has_header=False)
        return Headed([str(i + 1) for i in range(width)], 0, body)
    line, names = candidates[at]
    below = head[at + 1 :]
    read = {folded(name) for name in (*wanted, *listed(options.get("covariates")))}
    if not is_wide and folded(names[-1]) not in read and _has_tail(names, _unmarked(below)):
        log.warn(f"the last name in the header, {clean(names[-1])!r}, is taken for several fields")
        width = len(names)
        below = [(number, cells[:width]) for number, cells in below]
        rows = ((number, cells[:width]) for number, cells in rows)
    body = _without_comments(below, rows, separator, len(names), log, has_header=True)
    return Headed(names, line, body)


def _unmarked(rows: Sequence[Row]) -> list[list[str]]:
    return [cells for _, cells in rows if not is_marked(cells[0])]


def _header_row(
    head: list[Row], candidates: list[Row], wanted: Sequence[str], header: bool | None, log: Log
) -> int | None:
    if header is False:
        return None
    plain = [i for i, (_, cells) in enumerate(head) if not is_marked(cells[0])]
    at = names_row([head[i] for i in plain], wanted) if wanted else None
    if at is not None:
        at = plain[at]
    elif wanted:
        at = names_row(candidates, wanted)
    if header is None and wanted and all(str(name).isdigit() for name in wanted):
        log.reading.header = at == 0 and _names_by_number(candidates, wanted, log)
        return 0 if log.reading.header else None
    if at is not None:
        return at
    at = _widest_row(candidates)
    if plain and at not in plain:  # A comment yields to a row of words.
        other = plain[_widest_row([head[i] for i in plain])]
        if not any(cell[:1].isdigit() for cell in head[other][1]):
            return other
    return at


def _names_by_number(rows: list[Row], wanted: Sequence[str], log: Log) -> bool:
    """Whether a first row that holds the wanted numbers is a header, and not data by chance."""
    line, first = rows[0]
    if any(not 1 <= int(name) <= len(first) for name in wanted):
        return True
    below = _unmarked(rows[1:])
    has_word = any(cell[:1].isalpha() and _is_numeric(below, i) for i, cell in enumerate(first))
    cells = [cell.strip() for cell in first if cell.strip()]
    counts_up = any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))
    if has_word or counts_up:
        log.warn(
            f"line {line} is taken as the columns' names, though it may be data: header=True or "
            "False (--header or --no-header) says which"
        )
    return has_word or counts_up


def _is_numeric(rows: Sequence[list[str]], column: int) -> bool:
    """Whether nearly all that it holds begins as a number or a time does."""
    cells = [row[column].strip() for row in rows if column < len(row) and row[column].strip()]
    return sum(cell.lstrip("+-.")[:1].isdigit() for cell in cells) > 0.9 * len(cells)


def _widest_row(rows: Sequence[Row]) -> int:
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


def _has_tail(names: list[str], rows: list[list[str]]) -> bool:
    """Whether the last name stands for several fields. An unquoted comma adds just one."""
    tails = [cells[len(names) - 1 :] for cells in rows]
    if not any(filled(tail[1:]) for tail in tails):
        return False
    if _LIST_NAME.search(folded(names[-1])):
        return True
    are_numbers = all(_NUMBER.fullmatch(cell.strip()) for tail in tails for cell in tail)
    return are_numbers and median(map(filled, tails)) > 2


def _has_row_numbers(names: list[str], rows: list[list[str]]) -> bool:
    """R writes no name over them."""
    firsts = {cells[0] for cells in rows}
    return (
        len(names) > 1
        and all(name[:1].isalpha() for name in names)
        and not _LIST_NAME.search(folded(names[-1]))
        and all(len(cells) == len(names) + 1 and cells[-1].strip() for cells in rows)
        and len(firsts) == len(rows) > 1
        and all(map(str.isdigit, firsts))
    )


def _without_comments(
    head: list[Row], rest: Iterator[Row], separator: str, width: int, log: Log, *, has_header: bool
) -> Iterator[Row]:
    """A marked row is data, as a hashtag's is, if it has numbers or times where the others do."""
    others = _unmarked(head)
    numeric = [i for i in range(width) if _is_numeric(others, i)]

    def is_like_data(cells: list[str]) -> bool:
        if filled(cells[width:]) or (separator == " " and not cells[0].strip(_MARKS)):
            return False
        if len(cells) == width > 1 and not filled(cells[1:]):  # A label with blank counts
            return 0 not in numeric and " " not in cells[0]
        if any(numeric):
            return any(_is_numeric([cells], i) for i in numeric if i)
        return any(re.search(r"\d", cell) for cell in cells[1:])

    told = set()
    for line, cells in chain(head, rest):
        if cells[0][:1] not in _MARKS or not is_marked(cells[0]):
            yield line, cells
            continue
        is_doubtful = is_like_data(cells)
        # In an edge list, a mark before a node's number has commented its row out.
        if is_doubtful and (has_header or 0 not in numeric):
            yield line, cells
        elif is_doubtful not in told:
            told.add(is_doubtful)
            say = log.warn if has_header or is_doubtful else log.note
            say(f"line {line} is a comment, so it is left out, with any like it: {cells[0][:40]!r}")
