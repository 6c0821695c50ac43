"""A file to read, which may arrive through a pipe."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from gpdpfa._types import PathLike


@dataclass(frozen=True)
class InputFile:
    """It is shown by its name, and its content can be read more than once."""

    name: Path
    content: Path

    def __str__(self) -> str:
        return str(self.name)

    def __fspath__(self) -> str:
        return str(self.content)

    def first_bytes(self) -> bytes:
        with self.content.open("rb") as file:
            return file.read(8)


def is_piped(path: Path) -> bool:
    return path.is_fifo() or _is_standard_input(path)


def _is_standard_input(path: Path) -> bool:
    return str(path) in {"-", "/dev/stdin"} and not path.is_file()


@contextmanager
def opened(source: PathLike) -> Iterator[InputFile]:
    """A pipe gives its bytes only once, so they are kept in a temporary file."""
    path = Path(source)
    if isinstance(source, InputFile):
        yield source
    elif not is_piped(path):
        yield InputFile(path, path)
    else:
        with tempfile.NamedTemporaryFile(prefix="gpdpfa-") as copy:
            is_standard = _is_standard_input(path)
            with nullcontext(sys.stdin.buffer) if is_standard else path.open("rb") as pipe:
                shutil.copyfileobj(pipe, copy)
            copy.flush()
            yield InputFile(path, Path(copy.name))
