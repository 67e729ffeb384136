"""Write the PNG files that Pillow cannot: 16-bit colour, and animations a frame at a time."""

import io
import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import count
from pathlib import Path

import numpy as np
from PIL import Image

_MAGIC = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels
_FILTER_UP = 2


def chunk(name: bytes, data: bytes) -> bytes:
    return struct.pack(">I4s", len(data), name) + data + zlib.crc32(name + data).to_bytes(4, "big")


def _header(samples: np.ndarray, options: Mapping[str, object]) -> bytes:
    """All that comes before the pixels. Pillow makes the chunks of metadata."""
    height, width, channels = samples.shape
    Image.new("L", (1, 1)).save(small := io.BytesIO(), "PNG", **options)
    data = small.getvalue()
    fields = struct.pack(">IIBB3x", width, height, 8 * samples.itemsize, _COLOUR_TYPES[channels])
    return _MAGIC + chunk(b"IHDR", fields) + data[33 : data.rindex(b"IDAT") - 4]


def _compressed(samples: np.ndarray) -> bytes:
    rows = samples.astype(samples.dtype.newbyteorder(">")).reshape(len(samples), -1).view(np.uint8)
    filtered = np.pad(rows, ((0, 0), (1, 0)), constant_values=_FILTER_UP)
    filtered[1:, 1:] -= rows[:-1]
    return zlib.compress(filtered.data)


def write_png(
    path: Path,
    frames: Iterable[np.ndarray],
    options: Mapping[str, object],
    delays: Sequence[Fraction] = (),
    plays: int = 0,
) -> None:
    """`frames` are (H, W, C) uint8 or uint16, and `options` those of `Image.save`.

    With `delays`, in seconds, it is an animation, which `plays` so many times or, at 0, for ever.
    """
    numbers = count()
    with path.open("wb") as file:
        for index, samples in enumerate(frames):
            if not index:
                file.write(_header(samples, options))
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
