"""Arrays inside a zip file, read a piece at a time with every size checked."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from gpdpfa._machine import require_memory
from gpdpfa._types import Array

_PIECE_BYTES = 1 << 24
# What zipfile, zlib, json, NumPy and pandas raise on content that they cannot read.
UNREADABLE = (
    *(zipfile.BadZipFile, zlib.error, TokenError, SyntaxError, EOFError, OSError),
    *(LookupError, ValueError, TypeError, AttributeError, ArithmeticError, RuntimeError),
)


class StoredArray:
    """An array inside a zip file, which can be read a piece at a time."""

    def __init__(self, archive: zipfile.ZipFile, name: str, kinds: str) -> None:
        self.archive = archive
        self.member = f"{name}.npy"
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
