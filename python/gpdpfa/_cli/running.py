"""Runs a command, and turns its warnings and errors into lines of text."""

import os
import sys
import traceback
import warnings
from importlib import import_module
from typing import Any

from gpdpfa import _extras
from gpdpfa._cli import output
from gpdpfa._cli.parser import make_parser
from gpdpfa._data.labels import printable
from gpdpfa._sampling.shards import Shards

INTERRUPTED = 130  # The exit status
_HOMES = {
    "fit": "fitting",
    "update": "updating",
    "demo": "demos",
    "forecast": "saved",
    "recommend": "saved",
    "report": "saved",
}
_AFTER_CTRL_C = {
    "fit": "if a fit had begun, run it again with --resume to continue",
    "update": "the model is whole; run the same command again, which counts nothing twice",
}
_USER_ERRORS = (ValueError, OSError, MemoryError, OverflowError, FloatingPointError, ImportError)


def run(words: list[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    shards = Shards()
    output.warned.clear()
    try:
        if "--mpi" in words:
            shards = Shards(_extras.require("mpi4py.MPI", "mpi").COMM_WORLD)
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles.
            warnings.showwarning = lambda message, *_: _tell(shards, "warning", message)
            with shards.together():
                arguments = make_parser().parse_args(words)
            module = import_module(f"gpdpfa._cli.{_HOMES[arguments.command]}")
            return int(getattr(module, arguments.command)(arguments, shards) or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except BaseException as error:
        return _fail(error, shards, words[0] if words else "")


def _fail(error: BaseException, shards: Shards, command: str) -> int:
    is_expected = isinstance(error, (*_USER_ERRORS, KeyboardInterrupt))
    if shards.size > 1 and not shards.was_shared(error) and not isinstance(error, SystemExit):
        # The other ranks may be waiting for this one.
        lines = (
            traceback.format_exception_only(error)
            if is_expected
            else traceback.format_exception(error)
        )
        print(
            f"gpdpfa: error on rank {shards.rank}: {''.join(lines)}",
            end="",
            file=sys.stderr,
            flush=True,
        )
        shards.comm.Abort(1)
    if not is_expected:
        raise error
    if isinstance(error, KeyboardInterrupt):
        _tell(shards, "interrupted", _AFTER_CTRL_C.get(command, "run the command again to finish"))
        return INTERRUPTED
    is_file_error = isinstance(error, OSError) and error.filename
    _tell(shards, "error", f"{error.filename}: {error.strerror}" if is_file_error else error)  # type: ignore[attr-defined]
    return 2


def _tell(shards: Shards, kind: str, message: Any) -> None:
    output.warned.add(str(message))
    if shards.rank == 0:
        print(f"gpdpfa: {kind}: {printable(str(message) or 'the memory ran out')}", file=sys.stderr)
