"""A zip file of NumPy arrays and JSON."""

import json
import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib import format as npy

from gpdpfa._types import Array

FORMAT = "gpdpfa"
VERSION = 5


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
