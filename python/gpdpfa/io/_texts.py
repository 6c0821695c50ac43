"""The reader of dated texts."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.feature_extraction.text import CountVectorizer

from gpdpfa._checks import whole
from gpdpfa._data.conversion import to_matrix
from gpdpfa._data.dataset import Dataset
from gpdpfa.io._calendar import make_bins
from gpdpfa.io._decoding import read_lines
from gpdpfa.io._options import Options, checked
from gpdpfa.io._rows import clean
from gpdpfa.io._source import Source, open_source
from gpdpfa.io._tables import Cells
from gpdpfa.io._times import TimeReader

_SUFFIXES = (".txt", ".md", ".txt.gz")
_DATES_IN_NAMES = (
    r"\d{4}([-_.])\d\d?\1\d\d?",
    r"\d\d?([-_.])\d\d?\1\d{4}",
    r"\d{8}",
    r"\d{4}-(0[1-9]|1[0-2])",
    r"\d{4}",
)


def read_texts(
    source: Any,
    time: str = "time",
    text: str = "text",
    *,
    min_count: int = 1,
    vectorizer: Any = None,
    **options: Unpack[Options],
) -> Dataset:
    """Word counts from a table's `time` and `text` columns, or from a folder of dated files.

    By default a word has three or more letters and is not an English stop word; a scikit-learn
    `CountVectorizer` can say otherwise. Words must occur `min_count` times in all. Steps without
    a text are unobserved, unless `gaps="zero"`.
    """
    options = checked(options, gaps="missing")
    whole("min_count", min_count)
    default = CountVectorizer(stop_words="english", token_pattern=r"\b[^\W\d_]{3,}\b")
    counter = default if vectorizer is None else clone(vectorizer)
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        times = TimeReader(options, "file")
        texts = _folder_texts(Path(source), times, options.get("encoding"))
        return _count(texts, times, counter, min_count, options)
    with open_source(source, [time, text], options) as table:
        times = TimeReader(options)
        texts = _table_texts(table, table.column(time), table.column(text), times)
        return _count(texts, times, counter, min_count, options)


def _table_texts(table: Source, time: int, text: int, times: TimeReader) -> Iterator[str]:
    for chunk in table.chunks:
        times.add(chunk[time])
        yield from chunk[text].fillna("")
    if not times.lines:
        raise ValueError("there are no rows of data")


def _folder_texts(folder: Path, times: TimeReader, encoding: str | None) -> Iterator[str]:
    names = sorted(
        path.relative_to(folder)
        for path in folder.rglob("*")
        if path.name.lower().endswith(_SUFFIXES) and path.is_file()
    )
    names = [name for name in names if not any(part.startswith(".") for part in name.parts)]
    if not names:
        raise ValueError(f"{folder} has no {', '.join(_SUFFIXES)} files")
    times.add(pd.Series([_date_in(name) for name in names], list(map(str, names)), dtype=object))
    for name in names:
        yield "".join(read_lines(folder / name, encoding))


def _date_in(name: Path) -> str:
    for pattern in _DATES_IN_NAMES:
        if found := re.search(rf"(?<!\d){pattern}(?!\d)", name.as_posix()):
            return re.sub("[_.]", "-", found[0])
    raise ValueError(f"the file {name} has no date or year in its name, as in 2024-01-31-notes.txt")


def _count(
    texts: Iterable[str], times: TimeReader, counter: Any, min_count: int, options: Options
) -> Dataset:
    matrix = to_matrix(counter.fit_transform(map(clean, texts)))
    matrix.check_counts(binary=False)
    common = np.flatnonzero(matrix.columns.sum(axis=0) >= min_count)
    if len(common) == 0:
        raise ValueError(f"no word occurs {min_count} times; lower min_count (--min-count)")
    entries = matrix.columns[:, common].tocoo()
    cells = Cells([entries.row], [entries.col], [entries.data])
    bins = make_bins(times.finish(), options, is_log=True)
    return cells.to_dataset(bins, pd.Index(counter.get_feature_names_out()[common]), options)
