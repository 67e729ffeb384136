"""What the bytes of a file tell without a decoder: its kind, its chunks, and whether it is whole.

Decoders do not say all of it. Pillow drops many chunks, and FFmpeg and Pillow both read some files
that are cut off as if they were only short.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

Chunk = tuple[bytes, bytes]  # its name and its data

PNG_MAGIC = b"\x89PNG\r\n\x1a\n"
# How each kind of file starts. The first that fits counts.
_STARTS = {
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "heif": rb"....ftyp(hei[cxms]|hev[cxms]|m[is]f1)(?!.*avif)",
    "picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|....ftypavif",
    "video": rb"....ftyp(isom|iso\d|mp4\d|avc1|M4V |qt  )|\x1a\x45\xdf\xa3|RIFF....AVI ",
    "text": rb"[^\0-\x08\x0e-\x1f\xff]+\Z",
}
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


def kind_of(path: Path) -> str:
    """By its first bytes: "tiff", "heif", any other "picture", "video", "text", or else ""."""
    with suppress(OSError):  # the decoder will report it
        start = peek(path, 32)
        for kind, pattern in _STARTS.items():
            if re.match(pattern, start, re.DOTALL):
                return kind
    return ""


def is_cut_off(path: Path, file_format: str) -> bool:
    """`file_format` is FFmpeg's name for it. One that has no way to tell counts as whole."""
    if file_format in _SIZES:
        pattern, number = _SIZES[file_format]
        stated = re.search(pattern, peek(path, _SPAN), re.DOTALL)
        return stated is not None and path.stat().st_size < struct.unpack(number, stated[1])[0]
    ending = _ENDINGS.get(file_format)
    return ending is not None and not re.search(ending, peek(path, -_SPAN), re.DOTALL)


def png_chunk(name: bytes, data: bytes) -> bytes:
    """As it is stored: with its length before it, and its checksum after it."""
    return struct.pack(">I4s", len(data), name) + data + zlib.crc32(name + data).to_bytes(4, "big")


def png_chunks(file: BinaryIO, until: bytes = b"IEND") -> Iterator[Chunk]:
    file.seek(len(PNG_MAGIC))
    while len(head := file.read(8)) == 8 and head[4:].isalpha() and head[4:] != until:
        yield head[4:], file.read(int.from_bytes(head[:4], "big"))
        file.seek(4, 1)


def gif_chunks(file: BinaryIO) -> Iterator[Chunk]:
    """The header as b"GIF", and each extension under its label. Frames are passed over."""

    def skip_palette(flags: int) -> None:
        file.seek(6 << (flags & 7) if flags & 128 else 0, 1)

    def read_blocks() -> bytes:
        """Each starts with its length, and an empty one ends them."""
        return b"".join(iter(lambda: file.read(int.from_bytes(file.read(1), "big")), b""))

    header = file.read(13)
    yield b"GIF", header
    skip_palette(header[10])
    while (mark := file.read(1)) in (b"!", b","):
        if mark == b"!":
            yield file.read(1), read_blocks()
        else:
            skip_palette(int.from_bytes(file.read(9)[8:], "big"))
            file.seek(1, 1)  # the size of the frame's codes
            read_blocks()


def webp_chunks(file: BinaryIO) -> Iterator[Chunk]:
    """Only their names."""
    end = 8 + int.from_bytes(file.read(12)[4:8], "little")
    while file.tell() < end and len(head := file.read(8)) == 8:
        yield head[:4], b""
        file.seek(int.from_bytes(head[4:], "little") + head[4] % 2, 1)
