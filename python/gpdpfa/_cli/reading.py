"""Chooses and calls the reader that the flags describe."""

from argparse import Namespace
from typing import Any

from gpdpfa import io
from gpdpfa.io._options import Options

_MATRIX_SUFFIXES = {".npz", ".npy", ".mtx", ".mm"}
_TABLE_FLAGS = {"time", *Options.__annotations__}
_FLAGS_BY_LAYOUT = {
    "events": {"feature", "count", *_TABLE_FLAGS},
    "table": _TABLE_FLAGS,
    "columns": _TABLE_FLAGS,
    "series": {"count", *_TABLE_FLAGS},
    "texts": {"text", *_TABLE_FLAGS},
    "matrix": set(),
}


def layout_of(arguments: Namespace) -> str:
    if arguments.layout:
        layout = arguments.layout
    elif _MATRIX_SUFFIXES & {suffix.lower() for suffix in arguments.file.suffixes[-2:]}:
        layout = "matrix"
    elif arguments.text or arguments.file.is_dir():
        layout = "texts"
    else:
        layout = "events" if arguments.feature else "series" if arguments.count else "table"
    for flag in sorted(set().union(*_FLAGS_BY_LAYOUT.values()) - _FLAGS_BY_LAYOUT[layout]):
        if getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag.replace('_', '-')} does not apply to the layout '{layout}'")
    if arguments.transpose and layout != "matrix":
        raise ValueError("--transpose is for matrix files; for a table, pass --layout columns")
    return layout


def read(arguments: Namespace) -> io.Dataset:
    layout, path, time = layout_of(arguments), arguments.file, arguments.time
    options: Any = {name: getattr(arguments, name) for name in Options.__annotations__}
    if layout == "matrix":
        return io.read_matrix(path, transpose=arguments.transpose)
    if layout == "events":
        if time is None:
            raise ValueError("name the log's column of times with --time")
        return io.read_events(path, time, arguments.feature or (), arguments.count, **options)
    if layout == "series":
        return io.read_series(path, time, arguments.count, **options)
    if layout == "texts":
        text = arguments.text or "text"
        return io.read_texts(path, time or "time", text, min_count=arguments.min_count, **options)
    return io.read_table(path, time, time_in="rows" if layout == "table" else "columns", **options)
