"""Any table as a header and chunks of rows, indexed by line number."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from pyarrow.parquet import ParquetFile

from gpdpfa._data.frames import as_pandas, register_pandas_types
from gpdpfa._data.labels import as_text, is_default, shortened
from gpdpfa._reading.formats.decoding import read_lines
from gpdpfa._reading.formats.delimited import text_rows
from gpdpfa._reading.formats.header import find_header
from gpdpfa._reading.formats.input_file import InputFile, opened
from gpdpfa._reading.formats.json_records import is_json, json_table
from gpdpfa._reading.formats.rows import Row, clean, filled, folded
from gpdpfa._reading.formats.workbook import sheet_rows
from gpdpfa._reading.limits import NoRowsError
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options

CHUNK_CELLS = 500_000
LONGEST_MESSAGE = 1500
UNNAMED_INDEX = "index"
_FOOTER = re.compile(r"\s*(\*|©|(sources?|notes?|footnotes?|quelle)\b ?:)", re.IGNORECASE)


@dataclass
class Source:
    names: list[Any]
    chunks: Iterator[pd.DataFrame]  # Their columns are numbered from 0.
    header_line: int = 0
    separator: str = ","
    is_workbook: bool = False

    def column(self, name: str) -> int:
        found = [i for i, own in enumerate(self.names) if clean(own) == clean(name)]
        found = found or [i for i, own in enumerate(self.names) if folded(own) == folded(name)]
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {name!r}; rename all but one")
        if not found:
            shown = ", ".join(repr(clean(own)[:40]) for own in self.names[:20])
            raise ValueError(f"there is no column {name!r}; the columns are {shown}")
        return found[0]

    def first_chunk(self) -> pd.DataFrame:
        """It stays in `chunks`."""
        chunk = next(self.chunks, pd.DataFrame(columns=range(len(self.names))))
        self.chunks = chain([chunk], self.chunks) if len(chunk) else self.chunks
        return chunk


@contextmanager
def open_source(
    source: Any, names: Sequence[str], options: Options, log: Log, *, is_wide: bool = False
) -> Iterator[Source]:
    """`names` are columns that must be there. Errors in the body gain the file's name."""
    source = as_pandas(source)
    if isinstance(source, pd.Series | pd.DataFrame):
        yield _from_frame(pd.DataFrame(source))
        return
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"the source must be a path or a DataFrame, not {type(source).__name__}")
    with opened(source) as path:
        try:
            with ExitStack() as stack:
                yield _from_file(path, stack, names, options, log, is_wide)
        except ValueError as error:
            kind = NoRowsError if isinstance(error, NoRowsError) else ValueError
            is_named = str(error).startswith(str(path))
            message = error if is_named else f"{path}: {error}"
            raise kind(shortened(message, LONGEST_MESSAGE)) from None


def _from_file(
    path: InputFile,
    stack: ExitStack,
    names: Sequence[str],
    options: Options,
    log: Log,
    is_wide: bool,
) -> Source:
    magic = path.first_bytes()
    if magic.startswith(b"PAR1"):
        register_pandas_types()
        return _from_parquet(stack.enter_context(ParquetFile(path.content)))
    rows: Iterator[Row]
    if is_workbook := magic.startswith(b"PK\x03\x04"):
        rows = stack.enter_context(closing(sheet_rows(path, options.get("sheet"), names, log)))
        separator = ","
    else:
        lines = stack.enter_context(closing(read_lines(path, options.get("encoding"), log)))
        head = list(islice(lines, 20))
        if is_json(head):
            return Source(*json_table(chain(head, lines), all_fields=is_wide))
        rows, separator = text_rows(chain(head, lines), names, options)
    table = find_header(rows, separator, names, options, log, is_wide=is_wide)
    # Repeats of a header come from joining files; in a log without one they are data.
    repeated = table.names if any(name[:1].isalpha() for name in table.names) else None
    chunks = _chunks(table.rows, len(table.names), repeated, log)
    return Source(table.names, chunks, table.line, separator, is_workbook)


def _plain(frame: pd.DataFrame, first_line: int) -> pd.DataFrame:
    """The index becomes the first column, unless it only counts the rows."""
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([as_text(name) for name in frame.columns], axis=1)
    if frame.index.name is not None or not is_default(frame.index):
        is_unnamed = frame.index.names == [None]
        frame = frame.reset_index(
            names=UNNAMED_INDEX if is_unnamed and UNNAMED_INDEX not in frame else None,
            allow_duplicates=True,
        )
    return frame.set_axis(pd.RangeIndex(first_line, first_line + len(frame)))


def _from_frame(frame: pd.DataFrame) -> Source:
    frame = _plain(frame, 1)
    length = max(1, CHUNK_CELLS // max(frame.shape[1], 1))
    numbered = frame.set_axis(range(frame.shape[1]), axis=1)
    starts = range(0, len(frame), length)
    return Source(list(frame.columns), (numbered.iloc[i : i + length] for i in starts))


def _from_parquet(file: Any) -> Source:
    # pandas stores an index among the last columns, or a range of numbers as a description.
    index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    stored = [name for name in index if isinstance(name, str)]
    names = stored + [name for name in file.schema_arrow.names if name not in stored]
    order = sorted(range(len(names)), key=lambda i: names.index(file.schema_arrow.names[i]))
    ranges = [
        r for r in index if isinstance(r, dict) and (r["name"] or r["start"] or r["step"] != 1)
    ]

    def chunks() -> Iterator[pd.DataFrame]:
        done = 0
        for batch in file.iter_batches(max(1, CHUNK_CELLS // len(names))):
            rows = done + np.arange(batch.num_rows)
            columns = [pd.Series(r["start"] + r["step"] * rows) for r in ranges]
            columns += [_from_arrow(batch.column(i)) for i in order]
            yield pd.concat(columns, axis=1, ignore_index=True).set_axis(rows + 1)
            done += batch.num_rows

    return Source([r["name"] or "index" for r in ranges] + names, chunks())


def _from_arrow(column: Any) -> pd.Series:
    """One that pandas cannot hold matters only if it is read."""
    try:
        return column.to_pandas(integer_object_nulls=True)
    except (ValueError, OverflowError, NotImplementedError):
        return pd.Series(f"unreadable {column.type}", range(len(column)))


def _chunks(
    rows: Iterator[Row], width: int, skip: list[str] | None, log: Log
) -> Iterator[pd.DataFrame]:
    while True:
        lines: list[int] = []
        cells: list[str] = []
        for line, row in islice(rows, max(1, CHUNK_CELLS // width)):
            if len(row) != width:
                if filled(row[width:]):
                    if _FOOTER.match(row[0]):
                        log.warn(f"line {line} is a note, so it is left out: {row[0][:40]!r}")
                        continue
                    raise ValueError(
                        f"line {line} has {len(row)} fields, but the header has {width}; quote "
                        "values that contain the separator"
                    )
                row = (row + [""] * width)[:width]
            lines.append(line)
            cells += row
        if not lines:
            return
        values = np.array(cells, object).reshape(-1, width)
        data = np.ones(len(lines), bool) if skip is None else (values != skip).any(axis=1)
        yield pd.DataFrame(values[data], np.array(lines)[data], dtype=object)
