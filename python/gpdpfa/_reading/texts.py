"""The reader of dated texts."""

import html
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gpdpfa._checks import switch, whole
from gpdpfa._data.conversion import as_dataset, check_counts
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.reading import Reading
from gpdpfa._data.rows import Rows
from gpdpfa._reading.assembly import assemble_rows
from gpdpfa._reading.formats.decoding import read_lines
from gpdpfa._reading.formats.input_file import opened
from gpdpfa._reading.formats.rows import as_label, clean
from gpdpfa._reading.formats.source import Source, open_source
from gpdpfa._reading.limits import NoRowsError
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Names, Options, checked, listed
from gpdpfa._reading.table.body import data_rows
from gpdpfa._reading.time.parts import joined
from gpdpfa._reading.time.times import TimeReader

EXCERPT = 300  # The characters of each text that a report may quote
_SUFFIXES = (".txt", ".md", ".txt.gz")
_DATES_IN_NAMES = (
    r"\d{4}([-_./])\d\d?[-_./]\d\d?",
    r"\d\d?([-_.])\d\d?\1\d{4}",
    r"\d{8}",
    r"\d{4}[-_/ ]?[QW]\d\d?",
    r"\d{4}[-_/](0[1-9]|1[0-2])",
    r"\d{4}[-_/](?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?:[-_/]\d\d?)?(?=/)",
    r"\d{4}",
)

# Python's own \w leaves out combining marks, which would cut words apart at each vowel sign.
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\u30fc\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
_WORD = r"(?<![\w\u200c])(?:\p{L}[\p{L}\p{M}\u200c\u200d]{2,}|\p{Hangul}{2})(?![\w\u200c])"
_ASCII_WORD = re.compile(r"\b[a-z]{3,}\b")
_UNSPACED_RUN = f"[{_UNSPACED}]+"
_PRINTOUT = re.compile(r"""\[(\s*['"][^'"]*['"]){3}\s+\.\.\.(\s+['"][^'"]*['"]){3}\]""")
# Each is sought only in a text that has its key.
_DEBRIS = {
    "<": re.compile(r"<(script|style)\b[^<>]*>[^<]*</\1>|</?[a-z!][^<>]*>"),
    "://": re.compile(r"\b[a-z]{3,5}://\S+"),
    "www.": re.compile(r"\bwww\.\S+"),
    "@": re.compile(r"(?<![\w.+-])[\w.+-]+@[\w-]+\.[\w.-]+"),
    "n't": re.compile(r"\b[a-z]+n't\b"),
}


def _without_debris(text: str) -> str:
    """Markup, addresses, and contractions such as "doesn't", whose stumps would pass for words."""
    text = clean(html.unescape(text)) if "&" in text else text
    text = text.replace("\u2019", "'").replace("\u02bc", "'")
    for key, pattern in _DEBRIS.items():
        text = pattern.sub(" ", text) if key in text else text
    return text


class _Words:
    """The default tokeniser. It refuses texts that have few spaces to go by."""

    def __init__(self) -> None:
        self.letters = self.unspaced = 0

    def __call__(self, text: str) -> list[str]:
        text = _without_debris(text)
        if text.isascii():
            self.letters += len(text) * (" " in text)  # scikit-learn also passes each stop word.
            return _ASCII_WORD.findall(text)
        import regex  # Only other scripts need it, and it takes memory.

        self.letters += len(text)
        runs = regex.findall(_UNSPACED_RUN, text)
        self.unspaced += sum(len(run) for run in runs if len(run) > 4)
        words = [run for run in runs if 2 <= len(run) <= 4]  # Those that were segmented already
        return words + regex.findall(_WORD, regex.sub(_UNSPACED_RUN, " ", text) if runs else text)

    def review(self, log: Log) -> None:
        advice = (
            "pass a tokeniser, as in vectorizer=CountVectorizer(tokenizer=jieba.lcut, "
            "token_pattern=None), "
            "or put spaces between the words first"
        )
        if self.unspaced > 0.3 * self.letters:
            raise ValueError(f"the texts are in a script without spaces between words: {advice}")
        if self.unspaced > 0.01 * self.letters:
            log.warn(f"passages in a script without spaces are left out: to count them, {advice}")


class _Parts:
    """The texts, or their paragraphs. As they are read, it notes where each is from."""

    def __init__(
        self, texts: Iterable[str], are_paragraphs: bool, files: list[Path] | None = None
    ) -> None:
        self.texts = texts
        self.are_paragraphs = switch("paragraphs", are_paragraphs)
        self.files = files
        self.sources: list[int] = []
        self.excerpts: list[str] = []

    def __iter__(self) -> Iterator[str]:
        for number, text in enumerate(self.texts):
            for part in _paragraphs(text) if self.are_paragraphs else [text]:
                self.sources.append(number)
                self.excerpts.append(_excerpt(part))
                yield clean(part)

    def labels(self) -> pd.Index:
        sources = np.array(self.sources, np.int64)
        if self.files is not None:
            names = pd.Index([file.as_posix() for file in self.files])[sources]
        else:
            names = pd.Index(sources) if self.are_paragraphs else pd.RangeIndex(len(sources))
        if not self.are_paragraphs:
            return names
        numbers = np.arange(len(sources)) - np.searchsorted(sources, sources)
        return pd.MultiIndex.from_arrays([names, numbers], names=["text", "paragraph"])


def _paragraphs(text: str) -> list[str]:
    """A text without any is one, so that its time is still observed."""
    parts = re.split(r"\n\s*\n", "\n".join(text.strip().splitlines()))
    return parts if len(parts) > 1 else parts[0].split("\n")


def _excerpt(text: str) -> str:
    start = " ".join(text[: 4 * EXCERPT].split())
    return start if len(start) <= EXCERPT else f"{start[:EXCERPT].rpartition(' ')[0]}…"


def read_texts(
    source: Any,
    time: Names = "time",
    text: str = "text",
    *,
    paragraphs: bool = False,
    min_count: int = 1,
    vectorizer: Any = None,
    **options: Unpack[Options],
) -> Dataset:
    """Word counts from a table's `time` and `text` columns, or from a folder of dated files.

    Each text is a row, or with `paragraphs` each of its paragraphs. Blank lines part those, or
    line breaks in a text that has none.

    By default a word has three or more letters and is not an English stop word; a scikit-learn
    `CountVectorizer` can say otherwise. Words must occur `min_count` times in all. Steps without
    a text are unobserved, unless `gaps="zero"`.

    Returns
    -------
    Dataset, whose `X` is a sparse matrix of shape (steps, features), with its `rows`
    """
    from sklearn.base import clone  # The other readers are spared its import.
    from sklearn.feature_extraction.text import CountVectorizer

    log = Log(reading=Reading(gaps=options.get("gaps")))
    options = checked(
        options, gaps="missing", refused=["columns", "drop", "covariates", "numeric", "cumulative"]
    )
    whole("min_count", min_count)
    log.reading.is_text = True
    default = CountVectorizer(stop_words="english", tokenizer=_Words(), token_pattern=None)
    counter = default if vectorizer is None else clone(vectorizer)
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        times = TimeReader(options, log, "file")
        names = _text_files(Path(source))
        texts = _Parts(_folder_texts(Path(source), names, times, options, log), paragraphs, names)
        return _count(texts, times, counter, min_count, options, log)
    with open_source(source, [*listed(time), text], options, log) as table:
        times = TimeReader(options, log)
        texts = _Parts(
            _table_texts(table, listed(time), table.column(text), times, log), paragraphs
        )
        return _count(texts, times, counter, min_count, options, log)


def _table_texts(
    table: Source, time: list[str], text: int, times: TimeReader, log: Log
) -> Iterator[str]:
    at = [table.column(name) for name in time]
    printouts = []
    for chunk in data_rows(table, at, [text], log):
        times.add(joined(chunk[at], time, times.options.get("time_format"), log))
        for line, cell in chunk[text].items():
            found = _as_text(cell)
            if found.startswith("[") and _PRINTOUT.fullmatch(found):
                printouts.append(line)
            yield found
    if printouts:
        log.warn(
            f"line {printouts[0]} holds the printout of an array of tokens, which leaves most of "
            "them out: join the tokens with spaces before saving them"
        )
    if not times.lines:
        raise NoRowsError


def _as_text(cell: Any) -> str:
    """Tokens, and lists of them, are joined by spaces."""
    if isinstance(cell, str):
        return cell.strip()
    if not pd.api.types.is_list_like(cell):
        return as_label(cell)
    return " ".join(map(_as_text, cell.values() if isinstance(cell, dict) else cell))


def _text_files(folder: Path) -> list[Path]:
    names = sorted(
        path.relative_to(folder)
        for path in folder.rglob("*")
        if path.name.lower().endswith(_SUFFIXES) and path.is_file()
    )
    names = [name for name in names if not any(part.startswith(".") for part in name.parts)]
    if not names:
        raise ValueError(f"{folder} has no {', '.join(_SUFFIXES)} files")
    return names


def _folder_texts(
    folder: Path, names: list[Path], times: TimeReader, options: Options, log: Log
) -> Iterator[str]:
    dates = [_date_in(name, options.get("time_format")) for name in names]
    times.add(pd.Series(dates, list(map(str, names)), dtype=object))
    for name in names:
        with opened(folder / name) as file:
            yield "".join(read_lines(file, options.get("encoding"), log))


def _date_in(name: Path, spelling: str | None) -> str:
    if spelling is not None:
        fields = {"Y": r"\d{4}", "G": r"\d{4}", "j": r"\d{3}", "b": "[A-Za-z]{3}", "B": "[A-Za-z]+"}
        pattern = re.sub("%(.)", lambda field: fields.get(field[1], r"\d\d?"), re.escape(spelling))
        found = re.search(pattern, name.as_posix())
        return found[0] if found else name.as_posix()
    for pattern in _DATES_IN_NAMES:
        if found := re.search(rf"(?<!\d){pattern}(?!\d)", name.as_posix()):
            return re.sub("[_./]", "-", found[0])
    raise ValueError(f"the file {name} has no date or year in its name, as in 2024-01-31-notes.txt")


def _count(
    texts: _Parts,
    times: TimeReader,
    counter: Any,
    min_count: int,
    options: Options,
    log: Log,
) -> Dataset:
    try:
        found = as_dataset(counter.fit_transform(iter(texts)))
    finally:  # Its reason is better than "empty vocabulary".
        if isinstance(words := getattr(counter, "tokenizer", None), _Words):
            words.review(log)
    check_counts(found, binary=False)
    common = np.flatnonzero(found.X.sum(axis=0) >= min_count)
    if len(common) == 0:
        raise ValueError(f"no word occurs {min_count} times; lower min_count (--min-count)")
    cells = found.X[:, common]
    rows = Rows(cells, np.zeros(0, int), texts.labels(), pd.Index(texts.excerpts)).with_cells(cells)
    labels = pd.Index(counter.get_feature_names_out()[common])
    of_rows = times.finish().take(np.array(texts.sources))
    return log.attached_to(assemble_rows(rows, of_rows, labels, options, log))
