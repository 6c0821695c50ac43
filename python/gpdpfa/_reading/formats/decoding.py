"""From a file's bytes to lines of text, whatever compression and encoding it was saved with."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from gpdpfa._reading.formats.input_file import InputFile
from gpdpfa._reading.limits import LINE_OVERHEAD, LONGEST_LINE, check_unpacked
from gpdpfa._reading.log import Log

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **dict.fromkeys((b"BZh%d1AY" % level for level in range(1, 10)), bz2.open),
    b"\xfd7zXZ": lzma.open,
}
_OTHER_PACKINGS = {
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"\x04\x22\x4d\x18": "LZ4",
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!\x1a": "RAR",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}")
_CONTROL = re.compile(b"[\x01-\x08\x0e-\x19]")


# Not charset-normalizer: on a table with a few accents it guesses, and a wrong guess is silent.
def _encoding(path: InputFile, start: bytes, given: str | None) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise ValueError(f"there is no encoding {given!r}") from None
        return given
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) > 0:
            return name
    if len(_CONTROL.findall(start)) > len(start) / 50:
        raise ValueError(f"{path} is not a text file; save it as CSV, xlsx or Parquet")
    return "utf-8"


def read_lines(path: InputFile, encoding: str | None, log: Log) -> Generator[str, None, None]:
    magic = path.first_bytes()
    opener = next((f for mark, f in _COMPRESSIONS.items() if magic.startswith(mark)), open)
    if packing := next((n for mark, n in _OTHER_PACKINGS.items() if magic.startswith(mark)), None):
        raise ValueError(f"{path} is packed with {packing}: unpack it, or use gzip, bzip2 or xz")
    number = 0
    warned = False
    size = 0
    packed_size = path.content.stat().st_size
    try:
        with opener(path.content, "rb") as raw:
            name = _encoding(path, raw.read(1024), encoding)
            raw.seek(0)
            errors = "surrogateescape" if name == "utf-8" and encoding is None else "strict"
            with io.TextIOWrapper(raw, name, errors) as text:
                for number, line in enumerate(
                    iter(partial(text.readline, LONGEST_LINE + 1), ""), 1
                ):
                    if len(line) > LONGEST_LINE:
                        raise ValueError(
                            f"{path}, line {number} has over {LONGEST_LINE:,} characters, the limit"
                        )
                    size += len(line) + LINE_OVERHEAD
                    check_unpacked(size, packed_size)
                    if not line.isascii():
                        line, strays = _UNDECODED.subn(_from_windows, line.lstrip("\ufeff"))
                        if strays and _NOT_WESTERN.search(line):
                            raise ValueError(
                                f"{path}, line {number}: neither UTF-8 nor Western European; name "
                                "the code page with encoding= (--encoding), as in cp1251 or gbk"
                            )
                        if strays and not warned:
                            warned = True
                            log.warn(
                                f"{path}, line {number}: not UTF-8, so read as Windows-1252; if "
                                "labels look wrong, name the code page with encoding= (--encoding)"
                            )
                    yield line.replace("\0", "")
    except UnicodeError as error:
        raise ValueError(
            f"{path}, after line {number}: {error}; check encoding= (--encoding)"
        ) from None
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        raise ValueError(f"{path} is damaged after line {number}: {error}") from None


def _from_windows(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "ignore") or chr(ord(stray[0]) & 0xFF)
