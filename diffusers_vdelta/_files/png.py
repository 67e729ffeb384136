"""Read and write PNG by chunks: Pillow drops many, and cannot write 16-bit colour."""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import count
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image

Chunks = list[tuple[bytes, bytes]]  # the name and the data of each

_MAGIC = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels
_FILTER_UP = 2


def chunk(name: bytes, data: bytes) -> bytes:
    return struct.pack(">I4s", len(data), name) + data + zlib.crc32(name + data).to_bytes(4, "big")


def read_chunks(file: BinaryIO, until: bytes = b"IEND") -> Iterator[tuple[bytes, bytes]]:
    file.seek(len(_MAGIC))
    while len(head := file.read(8)) == 8 and head[4:].isalpha() and head[4:] != until:
        yield head[4:], file.read(int.from_bytes(head[:4], "big"))
        file.seek(4, 1)


def _compressed(samples: np.ndarray) -> bytes:
    if samples.itemsize == 1:  # Pillow chooses a filter for each row
        image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
        image.save(file := io.BytesIO(), "PNG")
        return b"".join(data for name, data in read_chunks(file) if name == b"IDAT")
    rows = samples.astype(samples.dtype.newbyteorder(">")).reshape(len(samples), -1).view(np.uint8)
    filtered = np.pad(rows, ((0, 0), (1, 0)), constant_values=_FILTER_UP)
    filtered[1:, 1:] -= rows[:-1]
    return zlib.compress(filtered.data)


def write_png(
    path: Path,
    frames: Iterable[np.ndarray],
    chunks: Chunks,
    delays: Sequence[Fraction] = (),
    plays: int = 0,
) -> None:
    """`frames` are (H, W, C) uint8 or uint16, and `chunks` go before their pixels.

    With `delays`, in seconds, it is an animation, which `plays` so many times or, at 0, for ever.
    """
    numbers = count()
    with path.open("wb") as file:
        for index, samples in enumerate(frames):
            if not index:
                depth, kind = 8 * samples.itemsize, _COLOUR_TYPES[samples.shape[2]]
                header = struct.pack(">IIBB3x", *samples.shape[1::-1], depth, kind)
                file.writelines([_MAGIC, chunk(b"IHDR", header), *(chunk(*one) for one in chunks)])
                file.write(chunk(b"acTL", struct.pack(">II", len(delays), plays)) * bool(delays))
            if delays:
                delay = delays[index].limit_denominator(
                    int(65535 / max(delays[index], Fraction(1))) or 1
                )
                fields = (next(numbers), *samples.shape[1::-1], *delay.as_integer_ratio())
                file.write(chunk(b"fcTL", struct.pack(">III8xHH2x", *fields)))
            number = struct.pack(">I", next(numbers)) if index else b""
            file.write(chunk(b"fdAT" if index else b"IDAT", number + _compressed(samples)))
        file.write(chunk(b"IEND", b""))
