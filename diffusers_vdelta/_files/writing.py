"""Write files whole or not at all, and sign them. JSON and CSV go through here too.

A file is written in a hidden folder beside its place, and moved there once it is complete. A
signature tells it later from the user's own files, and from an edit of it: it names the command,
and ends in a digest of all the other bytes.
"""

import csv
import errno
import hashlib
import json
import math
import os
import re
import secrets
import shutil
import struct
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]
Chunk = tuple[bytes, bytes]  # a part of a file: its name and its data

PNG_MAGIC = b"\x89PNG\r\n\x1a\n"
_MAX_JSON_BYTES, _MAX_JSON_VALUES = 1 << 27, 1 << 23
# A file is written under its own name, however long that is, in a hidden folder beside its place.
_HIDDEN = re.compile(r"\.partial-(\d{1,9})-[0-9a-f]{12}")
_OLD_PREFIX = re.compile(r"^(\.partial-\d+-)+")  # what earlier releases put before the name

EDITED = "edited"  # stands for a signature that no longer fits its file
_LENGTH, _DIGITS = 80, 32  # of the text, and of the digest at its end
_SEGMENT = b"\x18\x53\x80\x67"  # the element that holds all of a Matroska file
COMMAND = rb"(vdelta (?:generate|enforce(?: [0-9a-f]{16})?))"
_SIGNED = re.compile(COMMAND + rb" +sha256:([0-9a-f]{32})")
# Earlier releases stored no digest, so their mark counts only where they put it: in a PNG (two
# ways), a GIF, a WebP, an MP4 or a Matroska file.
_EARLIER = re.compile(
    rb"(?:\A.{36,256}[\x17\x18]tEXtSoftware\0|vdLT|!\xfe[\x0f\x1f]|ISFT.{4}|vide\0{12}.?"
    rb"|HANDLER_NAME.{3,10})" + COMMAND,
    re.DOTALL,
)
_signature = ContextVar("signature", default="")


class WriteError(OSError):
    """A file could not be written. The message names it."""

    def __str__(self) -> str:
        cure = "Check that the disk has room and that you may write there."
        if self.errno == errno.ENAMETOOLONG:
            cure = "Choose a shorter name."
        return f"Cannot write {self.filename}: {self.strerror}. {cure}"


@contextmanager
def atomic(path: PathLike, discard: bool = False) -> Iterator[Path]:
    """Yield a hidden file to write, of the same name; it becomes `path` on success."""
    path = Path(path)
    hidden = path.parent / f".partial-{os.getpid()}-{secrets.token_hex(6)}"
    partial = hidden / path.name
    new_folders = [folder for folder in path.parents if not folder.exists()]
    try:
        with writing(path):
            hidden.mkdir(0o700 if path.exists() else 0o777, parents=True)
            partial.touch()
            yield partial
            if not discard:
                replace(partial, path)
        new_folders.clear()
    finally:
        shutil.rmtree(hidden, ignore_errors=True)
        with suppress(OSError):
            for folder in new_folders:
                folder.rmdir()


@contextmanager
def together(
    paths: Iterable[Path | None], kept: Container[Path] = ()
) -> Iterator[dict[Path, Path]]:
    """Yield a hidden file to write for each path. None takes its place until all are written.

    The files that are `kept` stay as they are, and their hidden files are dropped.
    """
    with ExitStack() as stack:
        partial = {path: stack.enter_context(atomic(path, path in kept)) for path in paths if path}
        yield partial
        for path in partial if _signature.get() else ():
            with writing(path):
                sign(partial[path], _signature.get())


def set_aside(partial: Path, path: Path, label: str) -> Path:
    """Keep a hidden file that may not become `path`, beside that and under a name of its own."""
    names = (f"{path.stem[:60]}.{label}{f'-{n}' * (n > 1)}{path.suffix}" for n in count(1))
    free = next(other for other in map(path.with_name, names) if not other.exists())
    return Path(shutil.move(partial, free))


def replace(new: Path, path: Path) -> None:
    """Move `new` to `path`, with the permissions and owners of a file that is there."""
    with suppress(OSError, AttributeError):  # only root gives a file away, and Windows cannot
        os.chown(new, -1, path.stat().st_gid)
        os.chown(new, path.stat().st_uid, -1)
    with suppress(OSError):  # there is none, or the file system has no permissions
        shutil.copystat(path, new)  # unlike `copymode`, with access lists
        new.touch()
    new.replace(path)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name `path` in an error of the system, which often names no file, or a hidden one."""
    try:
        yield
    except (WriteError, BrokenPipeError):
        raise
    except OSError as error:
        cause = error.strerror or str(error)
        raise WriteError(error.errno, cause, str(_final_path(path))) from error


@contextmanager
def naming(name: object, paths: Iterable[Path]) -> Iterator[None]:
    """Put `name` before the message of a ValueError that names none of the `paths`."""
    try:
        yield
    except ValueError as error:
        if any(str(path) in str(error) for path in paths):
            raise
        raise ValueError(f"{name}: {error}") from error


def _final_path(partial: Path) -> Path:
    """The file that a hidden file of `atomic` stands for."""
    return Path(*(part for part in partial.parts if not _HIDDEN.fullmatch(part)))


def sweep(folders: Iterable[Path], is_wanted: Callable[[Path], object]) -> None:
    """Remove what killed runs have left in `folders`, in place of the files that are wanted."""
    for left in [left for folder in set(folders) for left in folder.glob(".partial-*")]:
        if found := _HIDDEN.fullmatch(left.name):
            paths = map(_final_path, left.glob("*"))
            if any(map(is_wanted, paths)) and not _is_running(int(found[1])):
                shutil.rmtree(left, ignore_errors=True)
        elif left.is_file() and is_wanted(left.parent / _OLD_PREFIX.sub("", left.name)):
            left.unlink(missing_ok=True)


def _is_running(process: int) -> bool:
    """Whether another process has that id. Windows cannot be asked, but guards its open files."""
    if os.name == "posix" and process != os.getpid():
        with suppress(ProcessLookupError):
            with suppress(PermissionError):  # another user's
                os.kill(process, 0)
            return True
    return False


def same_file(path: Path) -> object:
    """A key that is equal for every name of a file: links, and other cases of its letters."""
    status = path.stat() if path.exists() else None
    return (status.st_dev, status.st_ino) if status and status.st_ino else path.resolve()


def peek(path: Path, count: int) -> bytes:
    """The first `count` bytes, or the last if that is negative. Empty if there is no such file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size + count, 0) if count < 0 else 0)
        return file.read(abs(count))


# Signatures


@contextmanager
def signing(signature: str) -> Iterator[None]:
    """Have `together` sign the pictures and videos that this thread saves meanwhile."""
    token = _signature.set(signature)
    try:
        yield
    finally:
        _signature.reset(token)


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


def _record(start: bytes, size: int, text: bytes) -> tuple[bytes, int]:
    """`text` in a form that readers pass over, and its place in an unsigned file of that `size`."""
    if start.startswith(b"\x89PNG"):
        return png_chunk(b"vdSG", text), size - 12  # before IEND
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


def png_chunk(name: bytes, data: bytes) -> bytes:
    """As a PNG stores it: with its length before it, and its checksum after it."""
    return struct.pack(">I4s", len(data), name) + data + zlib.crc32(name + data).to_bytes(4, "big")


def _digest(file: BinaryIO, at: int, skipped: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    while block := file.read(min(1 << 20, max(at - file.tell(), 0))):
        digest.update(block)
    file.seek(skipped, 1)
    digest.update(file.read())
    return digest.hexdigest()[:_DIGITS].encode()


# Text, JSON and CSV


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def read_json(path: PathLike) -> object:
    """In UTF-8, -16 or -32, with or without a byte-order mark."""
    too_large = ValueError(
        f"{path} is beyond the limit of {_MAX_JSON_BYTES >> 20} MiB and {_MAX_JSON_VALUES:,} "
        "values for a JSON file. Check the path, or use fewer blocks or keyframes."
    )
    if Path(path).stat().st_size > _MAX_JSON_BYTES:
        raise too_large
    with Path(path).open("rb") as file:
        data = file.read(_MAX_JSON_BYTES + 1)  # a pipe has no size
    if len(data) > _MAX_JSON_BYTES or sum(map(data.count, b",[{")) > _MAX_JSON_VALUES:
        raise too_large
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON; it may be truncated ({error}). Save the target again."
        ) from error


def strict_json(value: Mapping[str, object]) -> str:
    """JSON has no NaN or infinity, so those become null, in nested dicts too."""

    def finite(item: object) -> object:
        if isinstance(item, Mapping):
            return {key: finite(inner) for key, inner in item.items()}
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value))


def write_csv(path: PathLike, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Text that a spreadsheet might split, at a semicolon for one, is put in quotes.

    With a separator other than the comma, those hold only in the first column: put names there.
    """
    with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        plain = csv.DictWriter(file, columns)
        quoted = csv.DictWriter(file, columns, quoting=csv.QUOTE_NONNUMERIC)
        plain.writeheader()
        for row in rows:
            text = "".join(cell for cell in row.values() if isinstance(cell, str))
            (quoted if re.search(r"[^\w./+-]", text) else plain).writerow(row)
