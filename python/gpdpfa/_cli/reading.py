"""Chooses and calls the reader that the flags describe, and keeps them with the data."""

import hashlib
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdpfa import io
from gpdpfa._data.covariates import numeric
from gpdpfa._data.labels import as_text
from gpdpfa._data.observations import Data
from gpdpfa._reading.formats.input_file import InputFile, opened
from gpdpfa._reading.options import TIME_OPTIONS, Options
from gpdpfa._reading.time.sequel import Sequel

_MATRIX_SUFFIXES = {".npz", ".npy", ".mtx", ".mm"}
_TABLE_FLAGS = {"time", *Options.__annotations__}
_FLAGS_BY_LAYOUT = {
    "events": {"feature", "count", "undirected", "row", "sums", *_TABLE_FLAGS},
    "table": _TABLE_FLAGS,
    "columns": _TABLE_FLAGS,
    "series": {"count", *_TABLE_FLAGS},
    "texts": {"text", "paragraphs", "sums", *_TABLE_FLAGS},
    "matrix": {"sums", "encoding", *TIME_OPTIONS},
}
_FLAGS = sorted({"layout", "transpose", "min_count"}.union(*_FLAGS_BY_LAYOUT.values()))
_UNSET = {"transpose": False, "min_count": 1}


@dataclass(frozen=True)
class Files:
    """The data, and those that describe a matrix."""

    data: InputFile
    times: InputFile | None
    labels: InputFile | None

    def __str__(self) -> str:
        return str(self.data)

    @property
    def all(self) -> list[InputFile]:
        return [file for file in (self.data, self.times, self.labels) if file is not None]

    def fingerprint(self) -> str | None:
        if self.data.content.is_dir():
            return None
        digests = []
        for path in self.all:
            with path.content.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return " ".join(digests)


@contextmanager
def files_of(arguments: Namespace) -> Iterator[Files]:
    with ExitStack() as held:
        data = held.enter_context(opened(arguments.file))
        times, labels = (
            None if path is None else held.enter_context(opened(path))
            for path in (arguments.times, arguments.labels)
        )
        yield Files(data, times, labels)


def flags_of(arguments: Namespace) -> dict[str, Any]:
    """The reading flags that were given."""
    return {
        name: value for name in _FLAGS if (value := getattr(arguments, name)) != _UNSET.get(name)
    }


def layout_of(path: InputFile, flags: dict[str, Any]) -> str:
    if "layout" in flags:
        layout = flags["layout"]
    elif _MATRIX_SUFFIXES & {suffix.lower() for suffix in path.name.suffixes[-2:]}:
        layout = "matrix"
    elif "text" in flags or path.content.is_dir():
        layout = "texts"
    else:
        layout = "events" if "feature" in flags else "series" if "count" in flags else "table"
    for flag in sorted(set().union(*_FLAGS_BY_LAYOUT.values()) - _FLAGS_BY_LAYOUT[layout]):
        if flag in flags:
            name = flag.replace("_", "-").replace("covariates", "covariate")
            raise ValueError(f"--{name} does not apply to the layout '{layout}'")
    if "transpose" in flags and layout != "matrix":
        raise ValueError("--transpose is for matrix files; for a table, pass --layout columns")
    return str(layout)


def read(files: Files, flags: dict[str, Any]) -> io.Dataset:
    found = _read(files, flags)
    return found.sums() if "sums" in flags else found


def _read(files: Files, flags: dict[str, Any]) -> io.Dataset:
    path = files.data
    layout = layout_of(path, flags)
    time = flags.get("time")
    options: Any = {name: flags[name] for name in Options.__annotations__ if name in flags}
    if layout == "matrix":
        options |= {"times": files.times, "features": files.labels}
        return io.read_matrix(path, transpose="transpose" in flags, **options)
    if len(files.all) > 1:
        raise ValueError(
            "--times and --labels are for matrix files; a table has --time and a header"
        )
    if layout == "events":
        if time is None:
            raise ValueError("name the log's column of times with --time")
        features = flags.get("feature", ())
        count = flags.get("count")
        options |= {"row": flags.get("row"), "undirected": "undirected" in flags}
        return io.read_events(path, time, features, count, **options)
    if layout == "series":
        return io.read_series(path, time, flags.get("count"), **options)
    if layout == "texts":
        text = flags.get("text", "text")
        options |= {"min_count": flags.get("min_count", 1), "paragraphs": "paragraphs" in flags}
        return io.read_texts(path, time or "time", text, **options)
    return io.read_table(path, time, time_in="rows" if layout == "table" else "columns", **options)


def read_sequel(files: Files, fitted: Data, *, force: bool, whole: bool) -> io.Dataset:
    """As the fitted file was read. With `whole`, rows that fall on fitted steps are kept."""
    before = fitted.reading
    flags = dict(before.flags or {})
    least = flags.pop("min_count", None)  # A rare word of the day may be a common one of the model.
    is_matrix = layout_of(files.data, flags) == "matrix"
    if is_matrix and (files.times is None) != (before.last_time is None):
        had = "no times, so --times does not apply" if files.times else "times, so pass --times"
        raise ValueError(f"the fitted rows had {had}")
    if before.last_time is not None:
        flags |= before.dialect
        with_counts = np.unique(np.append(fitted.counts.indices, [0, fitted.n_steps - 1]))
        flags["every"] = Sequel(
            fitted.step_labels,
            fitted.unit,
            None if whole else before.last_time,
            before.records_per_step,
            None if force or whole else int(np.diff(with_counts).max(initial=1)),
        )
    if numbers := [covariate.name for covariate in numeric(fitted.covariates)]:
        flags["numeric"] = numbers  # This file's may happen to be whole.
    found = read(files, flags)
    kept = np.array([as_text(label) not in before.totals for label in found.features], bool)
    if least is not None:
        kept &= found.features.isin(fitted.feature_labels) | (found.X.sum(axis=0) >= least)
    return found if kept.all() else found[:, kept]
