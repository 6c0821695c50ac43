"""What a reader assumed, dropped or changed: each thing is said once, and kept with the data."""

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

from gpdpfa._checks import warn
from gpdpfa._data.dataset import Dataset

P = ParamSpec("P")
_notes: ContextVar[list[str]] = ContextVar("notes")
_settled: ContextVar[dict[str, Any]] = ContextVar("settled")


def note(message: str, *, warning: bool = True) -> None:
    """Without `warning`, it is what the caller asked for or would expect."""
    if message not in (said := _notes.get([])):
        said.append(message)
        if warning:
            warn(message)


def settle(**found: Any) -> None:
    """What a later and shorter file of the same kind might leave open."""
    _settled.get({}).update(found)


def keeping_notes(reader: Callable[P, Dataset]) -> Callable[P, Dataset]:
    @wraps(reader)
    def read(*arguments: P.args, **options: P.kwargs) -> Dataset:
        said: list[str] = []
        settled: dict[str, Any] = {}
        context = copy_context()
        context.run(_notes.set, said)
        context.run(_settled.set, settled)
        found = context.run(reader, *arguments, **options)
        return replace(
            found,
            notes=tuple(dict.fromkeys([*said, *found.notes])),
            reading=settled | (found.reading or {}),
        )

    return read
