"""Read the ends of a file, and tell that it was cut off where its decoder would not notice."""

import re
import struct
from pathlib import Path

_SPAN = 1 << 16  # bytes that are looked at; a page of Ogg is shorter
# Where a header states the size of the file, and as what kind of number. A stream leaves it open.
_SIZES = {
    "avi": (rb"\ARIFF(?!\xff{4})(.{4})", "<I"),
    "asf": (rb"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11.{32}(.{8})", "<Q"),
    "flv": (rb"\x08filesize\0(.{8})", ">d"),
}
_ENDINGS = {
    "mpegts": rb"G.{187}(.{4})?G.{187}\Z|(G.{203}){2}\Z",  # two whole packets, of any usual size
    "ogg": rb"OggS\0[\4-\7](?!.*OggS\0)",  # a last page that says so
    "gif": rb";[\0\r\n ]*\Z",
}


def peek(path: Path, count: int) -> bytes:
    """The first `count` bytes, or the last if that is negative. Empty if there is no such file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size + count, 0) if count < 0 else 0)
        return file.read(abs(count))


def is_cut_off(path: Path, file_format: str) -> bool:
    if file_format in _SIZES:
        pattern, number = _SIZES[file_format]
        stated = re.search(pattern, peek(path, _SPAN), re.DOTALL)
        return stated is not None and path.stat().st_size < struct.unpack(number, stated[1])[0]
    ending = _ENDINGS.get(file_format)
    return ending is not None and not re.search(ending, peek(path, -_SPAN), re.DOTALL)
