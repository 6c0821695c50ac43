"""Reads one rank's columns of a SciPy .npz file, a piece at a time."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.conversion import as_dataset
from gpdpfa._data.dataset import Dataset
from gpdpfa._reading.formats.npz import StoredArray
from gpdpfa._reading.matrices import naming, with_whole_counts
from gpdpfa._types import Array, PathLike

_PIECE = 1 << 19


def read_columns(path: PathLike, feature_range: Callable[[int], range]) -> tuple[Dataset, int]:
    with Path(path).open("rb") as file, naming(path):
        archive = zipfile.ZipFile(file)
        n_steps, n_features = map(int, StoredArray(archive, "shape", "iu").read())
        own = feature_range(n_features)
        empty = np.zeros(0, np.int32)
        kept = [(empty, empty, np.zeros(0, bool))]
        for rows, columns, values in _entries(archive):
            if (
                min(rows.min(), columns.min()) < 0
                or rows.max() >= n_steps
                or columns.max() >= n_features
            ):
                raise ValueError("an index lies outside the matrix")
            ours = (columns >= own.start) & (columns < own.stop)
            places = (rows[ours].astype(np.int32), (columns[ours] - own.start).astype(np.int32))
            kept.append((*places, values[ours]))
        rows, columns, values = map(np.concatenate, zip(*kept, strict=True))
        del kept
        found = as_dataset(sparse.coo_array((values, (rows, columns)), (n_steps, len(own))))
        found = replace(found, features=pd.RangeIndex(own.start, own.stop))
        return with_whole_counts(found), n_features


def _entries(archive: zipfile.ZipFile) -> Iterator[tuple[Array, Array, Array]]:
    def pieces(name: str, kinds: str = "iu") -> Iterator[Array]:
        return StoredArray(archive, name, kinds).pieces(_PIECE)

    layout = StoredArray(archive, "format", "SU").read().astype(str)[0]
    if layout == "coo":
        yield from zip(pieces("row"), pieces("col"), pieces("data", "biuf"), strict=True)
        return
    if layout not in {"csr", "csc"}:
        raise ValueError(
            f"it is stored as {layout}; save it as csr, csc or coo to read it in shards"
        )
    starts = StoredArray(archive, "indptr", "iu").read()
    done = 0
    if (np.diff(starts) < 0).any():
        raise ValueError("indptr must not decrease")
    for minor, values in zip(pieces("indices"), pieces("data", "biuf"), strict=True):
        major = np.searchsorted(starts, np.arange(done, done + len(minor)), side="right") - 1
        done += len(minor)
        yield (major, minor, values) if layout == "csr" else (minor, major, values)
