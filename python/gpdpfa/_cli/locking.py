"""One fit or update of a folder at a time."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpdpfa._checks import warn
from gpdpfa._cli import output
from gpdpfa._storage.files import remove_abandoned


@contextmanager
def locked(model: Path) -> Iterator[None]:
    """The lock is the system's, on the folder itself, so it ends with the process."""
    folder = model.resolve().parent
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            output.say(f"Waiting for another fit or update in {folder}.")
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except OSError as error:
            warn(f"{folder} cannot be locked ({error.strerror}), so run one command at a time")
        for name in (model.resolve().name, output.CHECKPOINT, output.ALERTS, *output.DERIVED):
            remove_abandoned(folder / name)
        yield
    finally:
        os.close(descriptor)
