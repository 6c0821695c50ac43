"""The reader of matrix files."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from gpdpfa._data.conversion import as_columns, as_dataset, check_counts
from gpdpfa._data.dataset import Dataset, with_narrow_indices
from gpdpfa._machine import require_memory
from gpdpfa._reading.formats.decoding import read_lines
from gpdpfa._reading.formats.input_file import InputFile, opened
from gpdpfa._reading.formats.npz import UNREADABLE
from gpdpfa._reading.log import Log
from gpdpfa._types import PathLike


def read_matrix(path: PathLike, *, transpose: bool = False) -> Dataset:
    """A SciPy .npz, NumPy .npy or Matrix Market file, with steps in rows unless `transpose`.

    Returns
    -------
    Dataset, whose `X` is a sparse matrix of shape (steps, features)
    """
    with opened(path) as source:
        return _read(source, transpose)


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
