"""A zip file of NumPy arrays and JSON, written atomically and read with every size checked."""

import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from gpdpfa._memory import require_memory
from gpdpfa._types import Array, PathLike

_PIECE_BYTES = 1 << 24


def check_writable(path: PathLike) -> None:
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: the folder {target.parent} is read-only")


@contextmanager
def atomic_file(path: PathLike) -> Iterator[IO[bytes]]:
    """Whenever the process dies, `path` holds either its old content or all of the new."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_json(archive: zipfile.ZipFile, name: str, body: object) -> None:
    # A bare ZipInfo has a fixed date, so that equal models give equal files.
    archive.writestr(zipfile.ZipInfo(name), json.dumps(body))


def write_array(
    archive: zipfile.ZipFile, name: str, dtype: Any, shape: tuple[int, ...], pieces: Iterable[Array]
) -> None:
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, header)
        for piece in pieces:
            member.write(np.ascontiguousarray(piece, dtype).reshape(-1).view(np.uint8).data)


class StoredArray:
    """An array inside a zip file, which can be read a piece at a time."""

    def __init__(self, archive: zipfile.ZipFile, name: str, kinds: str) -> None:
        self.archive, self.member = archive, f"{name}.npy"
        with archive.open(self.member) as stream:
            first_version = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
            self.shape, fortran_order, self.dtype = read_header(stream)
            self.offset = stream.tell()
        self.size = math.prod(self.shape)
        if self.dtype.kind not in kinds or fortran_order:
            raise ValueError(f"{name} has the wrong type, {self.dtype}")
        if self.offset + self.size * self.dtype.itemsize != archive.getinfo(self.member).file_size:
            raise ValueError(f"{name} has the wrong length")

    def pieces(self, length: int) -> Iterator[Array]:
        with self.archive.open(self.member) as stream:
            stream.read(self.offset)
            while content := stream.read(length * self.dtype.itemsize):
                yield np.frombuffer(content, self.dtype)

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        """A run of the flattened array. All of it passes by, so that its checksum is tested."""
        stop = self.size if stop is None else stop
        if not 0 <= start <= stop <= self.size:
            raise ValueError(f"{self.member} is too short")
        require_memory({self.member: (stop - start) * self.dtype.itemsize})
        result = np.empty(stop - start, self.dtype.newbyteorder("="))
        position = 0
        for piece in self.pieces(_PIECE_BYTES // self.dtype.itemsize):
            wanted = piece[max(start - position, 0) : max(stop - position, 0)]
            result[max(position - start, 0) :][: len(wanted)] = wanted
            position += len(piece)
        if position != self.size:
            raise ValueError(f"{self.member} is cut short")
        return result
