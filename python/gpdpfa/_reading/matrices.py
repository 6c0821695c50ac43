"""The reader of matrix files."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import scipy.io
from scipy import sparse

from gpdpfa._data.conversion import as_columns, as_dataset, check_counts
from gpdpfa._data.dataset import Dataset, counted
from gpdpfa._data.reading import Reading
from gpdpfa._data.rows import with_narrow_indices
from gpdpfa._machine import require_memory
from gpdpfa._reading import dated_rows
from gpdpfa._reading.formats.decoding import read_lines
from gpdpfa._reading.formats.input_file import InputFile, opened
from gpdpfa._reading.formats.npz import UNREADABLE
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import TIME_OPTIONS, Options, checked
from gpdpfa._reading.time.times import TimeReader
from gpdpfa._types import PathLike


def read_matrix(
    path: PathLike,
    *,
    transpose: bool = False,
    times: Any = None,
    features: Any = None,
    **options: Unpack[Options],
) -> Dataset:
    """A SciPy .npz, NumPy .npy or Matrix Market file, with steps in rows unless `transpose`.

    `times` gives a time for each row, and `features` a label for each column. Each is a list, or a
    file with one on a line. The rows are then binned by their times, as a log's events are, and
    steps without a row are unobserved unless `gaps="zero"`.

    Returns
    -------
    Dataset, whose `X` is a sparse matrix of shape (steps, features)
    """
    log = Log(reading=Reading(gaps=options.get("gaps")))
    usable = {"encoding", *(TIME_OPTIONS if times is not None else ())}
    for name in TIME_OPTIONS if times is None else ():
        if options.get(name) is not None:
            flag = name.replace("_", "-")
            raise ValueError(f"{name} (--{flag}) needs the times of the matrix's rows (--times)")
    options = checked(options, gaps="missing", refused=sorted(options.keys() - usable))
    with opened(path) as source:
        found = _read(source, transpose)
    if features is not None:
        labels = _listed(features, "features (--labels)", found.shape[1], "columns", options, log)
        found = replace(found, features=pd.Index(labels).rename(None))
    if times is None:
        return replace(found, notes=tuple(log.notes))
    listed = _listed(times, "times (--times)", found.shape[0], "rows", options, log)
    if isinstance(times, str | os.PathLike):
        reader = TimeReader(options, log, f"{times}, line")
        reader.add(listed)
        parsed = reader.finish()
    else:
        parsed = dated_rows.read_times(listed, found.shape[0], options, log)
    return dated_rows.with_times(dated_rows.as_matrix_of_rows(found), parsed, options, log)


def _listed(given: Any, name: str, size: int, axis: str, options: Options, log: Log) -> Any:
    """A file's lines come by their numbers. Blank ones at its end are left out."""
    if isinstance(given, str | os.PathLike):
        with opened(given) as file:
            lines = [line.strip() for line in read_lines(file, options.get("encoding"), log)]
        while lines and len(lines) != size and not lines[-1]:
            lines.pop()
        if len(lines) != size:
            raise ValueError(
                f"{name}: {given} has {counted(len(lines), 'line')}, but the matrix has {size:,} "
                f"{axis}; it needs one for each, and no header"
            )
        return pd.Series(lines, pd.RangeIndex(1, size + 1), dtype="str")
    if len(given) != size:
        raise ValueError(f"{name} has {len(given):,} values, but the matrix has {size:,} {axis}")
    return given


def _read(path: InputFile, transpose: bool) -> Dataset:
    magic = path.first_bytes()
    with naming(path):
        if magic.startswith(b"PK"):
            with path.content.open("rb") as file:
                X = sparse.load_npz(file)
        elif magic.startswith(b"\x93NUMPY"):
            X = np.load(path.content, allow_pickle=False)
        else:
            X = _matrix_market(path)
        found = as_dataset(as_columns(X, "X").T if transpose else X)
        if 0 in found.shape:
            raise ValueError("the matrix is empty")
        return with_whole_counts(found)


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except UNREADABLE as error:
        raise ValueError(f"{path} cannot be read as a matrix of counts: {error}") from None


def with_whole_counts(found: Dataset) -> Dataset:
    """Checks what `as_dataset` gave, and takes over its arrays."""
    check_counts(found, binary=False)
    X = found.X
    missing = None
    if X.dtype.kind == "f" and (blank := np.isnan(X.data)).any():
        missing = sparse.csc_array((blank, X.indices, X.indptr), X.shape, copy=True)
        missing.eliminate_zeros()
        X.data[blank] = 0
        X.eliminate_zeros()
    counts = X.astype(np.int64, copy=False).tocsr()
    return replace(found, X=with_narrow_indices(counts), missing=missing)


def _matrix_market(path: InputFile) -> Any:
    # Only comments can be more than ASCII, so their code page does not matter.
    text = "".join(
        f"{line.strip()}\n" for line in read_lines(path, "latin-1", Log()) if line.strip()
    )
    # Asked for integers, SciPy would read 1.5 as 1.
    banner, _, body = text.partition("\n")
    banner = re.sub("^%+ ?matrixmarket", "%%MatrixMarket", " ".join(banner.lower().split()))
    banner = re.sub(r" (unsigned-integer|integer|double)\b", " real", banner)
    body = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", body)  # As Fortran writes an exponent
    content = f"{banner}\n{body}".encode()
    entries = scipy.io.mminfo(io.BytesIO(content))[2]
    if entries > 2 * len(content):
        raise ValueError(f"its header promises {entries:,} entries, more than it holds")
    if (stray := _stray_line(body)) is not None:
        raise ValueError(f"the line {stray[:60]!r} does not hold plain numbers")
    require_memory({"the matrix": 40.0 * entries})
    return scipy.io.mmread(io.BytesIO(content), spmatrix=False)


def _stray_line(body: str) -> str | None:
    """SciPy stops reading a number at a thousands separator, without a word."""
    found = re.search(r"^(?!%)(.*[,'\x80-\uffff].*|(\S+[ \t]+){3,}\S+)$", body, re.MULTILINE)
    return found[0] if found else None
