"""A zip file of NumPy arrays and JSON, written atomically."""

import json
import os
import secrets
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from gpdpfa._types import Array, PathLike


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


def _member(name: str, *, is_deflated: bool) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(name)  # It has a fixed date, so that equal models give equal files.
    if is_deflated:
        info.compress_type = zipfile.ZIP_DEFLATED
        info._compresslevel = 1  # type: ignore[attr-defined]  # noqa: SLF001 (public from Python 3.13)
    return info


def write_json(archive: zipfile.ZipFile, name: str, body: object) -> None:
    archive.writestr(_member(name, is_deflated=name != "header.json"), json.dumps(body))


def write_array(
    archive: zipfile.ZipFile, name: str, dtype: Any, shape: tuple[int, ...], pieces: Iterable[Array]
) -> None:
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    # The digits of real numbers are noise, and would only take time.
    info = _member(f"{name}.npy", is_deflated=np.dtype(dtype).kind != "f")
    with archive.open(info, "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, header)
        for piece in pieces:
            member.write(np.ascontiguousarray(piece, dtype).reshape(-1).view(np.uint8).data)
