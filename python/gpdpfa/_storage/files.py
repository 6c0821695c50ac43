"""Writing a file so that nothing is lost: not its old content, its mode or its owner."""

import errno
import fcntl
import glob
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from gpdpfa._types import PathLike

READER_WAIT = 5.0  # Seconds, for a program to open a pipe's other end


class NoReaderError(OSError):
    """Nothing has a pipe's other end open."""


def is_stream(path: PathLike) -> bool:
    """A pipe or a device, which is written into and never replaced."""
    target = Path(path)
    if str(target).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/")):
        return True
    return target.exists() and not (target.is_file() or target.is_dir())


def check_writable(path: PathLike) -> None:
    if is_stream(path):
        return
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: the folder {target.parent} is read-only")
    if target.exists() and target.stat().st_uid != os.geteuid() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is another user's, and read-only")


@contextmanager
def atomic_file(path: PathLike) -> Iterator[IO[bytes]]:
    """Whenever the process dies, `path` holds either its old content or all of the new. The file
    that this gives can also be read."""
    check_writable(path)
    try:
        with (_into_stream if is_stream(path) else _in_place_of)(path) as file:
            yield file
    except OSError as error:
        if error.errno is not None:  # It has no name, or that of a draft.
            error.filename = str(path)
        raise


def remove_abandoned(target: Path, suffix: str = ".partial") -> None:
    """The drafts that killed processes left. A writer that is alive has its own locked."""
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}{suffix}"):
        with suppress(OSError), draft.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            draft.unlink()


@contextmanager
def _into_stream(path: PathLike) -> Iterator[IO[bytes]]:
    """The content is made whole first, and where it can be sought in."""
    with tempfile.TemporaryFile() as content:
        yield content
        content.seek(0)
        with _opened_stream(path) as stream:
            shutil.copyfileobj(content, stream)


@contextmanager
def _in_place_of(path: PathLike) -> Iterator[IO[bytes]]:
    """Another user's file can keep its owner only by being overwritten. Until that is done, the new
    content stands whole beside it."""
    target = Path(path).resolve()
    remove_abandoned(target)
    draft, file = _locked_draft(target)
    try:
        with file:
            can_replace = not target.exists() or _copy_attributes(target, draft)
            yield file
            _flush(file)
            if can_replace:
                draft.replace(target)
            else:
                _overwrite(target, draft.replace(draft.with_suffix(".new")))
    finally:
        draft.unlink(missing_ok=True)
    remove_abandoned(target, ".new")  # Until now, one may have been the only whole copy.


def _locked_draft(target: Path) -> tuple[Path, IO[bytes]]:
    mode = 0o600 if target.exists() else 0o666
    while True:
        draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
        file = os.fdopen(os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode), "w+b")
        with suppress(OSError):  # Where nothing can be locked, nothing is removed either.
            fcntl.flock(file, fcntl.LOCK_EX)
        if draft.exists():  # Before the lock, another save may have taken it for abandoned.
            return draft, file
        file.close()


def _flush(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())


def _copy_attributes(old: Path, new: Path) -> bool:
    """The owner, the group, the mode and any access list. Returns whether that was allowed."""
    wanted = old.stat()
    given = new.stat()
    try:
        if (wanted.st_uid, wanted.st_gid) != (given.st_uid, given.st_gid):
            os.chown(new, wanted.st_uid, wanted.st_gid)
        shutil.copystat(old, new)
    except OSError:
        return False
    return True


def _overwrite(target: Path, content: Path) -> None:
    with content.open("rb") as source, target.open("r+b") as file:
        shutil.copyfileobj(source, file)
        file.truncate()
        _flush(file)
    content.unlink()


def _opened_stream(path: PathLike) -> IO[bytes]:
    """A pipe that nobody reads must not hold up a job for ever."""
    deadline = time.monotonic() + READER_WAIT
    while True:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            if time.monotonic() > deadline:
                raise NoReaderError(
                    f"cannot write {path}: it is a pipe that nothing reads"
                ) from None
            time.sleep(0.02)
        else:
            os.set_blocking(descriptor, True)
            return os.fdopen(descriptor, "wb")
