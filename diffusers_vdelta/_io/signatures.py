"""Sign a finished file, to tell it later from the user's own and from an edit of it.

A signature names the command, and ends in a digest of all the other bytes of the file.
"""

import hashlib
import re
import struct
from pathlib import Path
from typing import BinaryIO

from .ends import peek
from .png import chunk

EDITED = "edited"  # stands for a signature that no longer fits its file

_LENGTH, _DIGITS = 80, 32  # of the text, and of the digest at its end
_SEGMENT = b"\x18\x53\x80\x67"  # the element that holds all of a Matroska file
_COMMAND = rb"(vdelta (?:generate|enforce(?: [0-9a-f]{16})?))"
_SIGNED = re.compile(_COMMAND + rb" +sha256:([0-9a-f]{32})")
# Earlier releases stored no digest, so their mark counts only where they put it: in a PNG (two
# ways), a GIF, a WebP, an MP4 or a Matroska file.
_EARLIER = re.compile(
    rb"(?:\A.{36,256}[\x17\x18]tEXtSoftware\0|vdLT|!\xfe[\x0f\x1f]|ISFT.{4}|vide\0{12}.?"
    rb"|HANDLER_NAME.{3,10})" + _COMMAND,
    re.DOTALL,
)


def _record(start: bytes, size: int, text: bytes) -> tuple[bytes, int]:
    """`text` in a form that readers pass over, and its place in an unsigned file of that `size`."""
    if start.startswith(b"\x89PNG"):
        return chunk(b"vdSG", text), size - 12  # before IEND
    if start.startswith(b"GIF"):
        return b"!\xff\x0bVDELTA  1.0" + bytes([_LENGTH]) + text + b"\0", size - 1
    if start.startswith(b"\xff\xd8"):
        return b"\xff\xef" + struct.pack(">H", _LENGTH + 2) + text, 20  # after JFIF's header
    if start.startswith(b"RIFF"):
        return b"vdSG" + struct.pack("<I", _LENGTH) + text, size
    if start.startswith(b"\x1a\x45\xdf\xa3"):
        return bytes([0xEC, 0x80 + _LENGTH]) + text, size  # Matroska's Void
    if start.startswith((b"P5", b"P6")):
        return b"#" + text + b"\n", 3
    if start.startswith((b"\0\0\2", b"\0\0\3")):
        return text, size - 26  # before a TGA's footer
    # The box of MP4, AVIF, HEIC and JPEG 2000. In a TIFF or a BMP, nothing points at it.
    return struct.pack(">I4s", _LENGTH + 8, b"free") + text, size


def _digest(file: BinaryIO, at: int, skipped: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    while block := file.read(min(1 << 20, max(at - file.tell(), 0))):
        digest.update(block)
    file.seek(skipped, 1)
    digest.update(file.read())
    return digest.hexdigest()[:_DIGITS].encode()


def sign(path: Path, signature: str) -> None:
    """`signature` is "vdelta generate", or "vdelta enforce" and 16 hexadecimal digits."""
    with path.open("r+b") as file:
        start, size = file.read(64), file.seek(0, 2)
        blank, at = _record(start, size, bytes(_LENGTH))
        if start.startswith(b"RIFF"):  # these two formats state their own length
            file.seek(4)
            file.write(struct.pack("<I", size + len(blank) - 8))
        elif start.startswith(b"\x1a\x45\xdf\xa3"):
            field = file.seek(start.index(_SEGMENT) + 4)
            file.write(struct.pack(">Q", 1 << 56 | size + len(blank) - field - 8))
        text = signature.encode().ljust(_LENGTH - _DIGITS - 7) + b"sha256:" + _digest(file, at, 0)
        file.seek(at)
        rest = file.read()
        file.seek(at)
        file.write(_record(start, size, text)[0] + rest)


def signature_of(path: Path) -> str:
    """What a file was signed with, or `EDITED`, or "" if it has no signature."""
    start, end = peek(path, 1 << 21), peek(path, -256)
    if not (found := _SIGNED.search(start[:128] + end) or _SIGNED.search(start)):
        found = _EARLIER.search(start + end)
        return found[1].decode() if found else ""
    length = len(_record(start, 0, found[0])[0])
    _, at = _record(start, path.stat().st_size - length, found[0])
    with path.open("rb") as file:
        return found[1].decode() if _digest(file, at, length) == found[2] else EDITED
