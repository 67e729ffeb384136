"""Tell that a file was cut off, in the containers whose demuxers do not notice."""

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
}


def is_cut_off(path: Path, container_format: str) -> bool:
    size = path.stat().st_size
    with path.open("rb") as file:
        if container_format in _SIZES:
            pattern, number = _SIZES[container_format]
            stated = re.search(pattern, file.read(_SPAN), re.DOTALL)
            return stated is not None and size < struct.unpack(number, stated[1])[0]
        if container_format in _ENDINGS:
            file.seek(max(size - _SPAN, 0))
            return not re.search(_ENDINGS[container_format], file.read(), re.DOTALL)
    return False
