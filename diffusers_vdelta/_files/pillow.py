"""Decode a PIL image, and recover the depth and colour tags that Pillow drops."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageFile

from .colour import Convert, Samples, from_codes, from_gamma, from_profile, stored
from .png import Chunks, read_chunks

_ORIENTATION, _BITS, _PHOTOMETRIC, _COLOUR_MAP, _FORMAT = 274, 258, 262, 320, 339
Tags = Mapping[int, tuple[int, ...]]  # of a TIFF
_GREY = ("1", "L", "LA", "La", "F", "I")


def _gif_blocks(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """The header as b"GIF", each frame as b",", and each extension under its label."""
    name, data = b"GIF", file.read(13)
    flags = data[10]
    while True:
        file.seek((6 << (flags & 7) if flags & 128 else 0) + (name == b","), 1)  # the palette
        if name != b"GIF":
            data = b"".join(iter(lambda: file.read(sum(file.read(1))), b""))
        yield name, data
        if (name := file.read(1)) not in (b",", b"!"):
            return
        name, flags = (name, sum(file.read(9)[8:])) if name == b"," else (file.read(1), 0)


def _webp_chunks(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """Only their names."""
    end = 8 + int.from_bytes(file.read(12)[4:8], "little")
    while file.tell() < end and len(head := file.read(8)) == 8:
        yield head[:4], b""
        file.seek(int.from_bytes(head[4:], "little") + head[4] % 2, 1)


def chunks_of(image: Image.Image, until: bytes = b"IEND") -> Chunks:
    """The parts of the PNG, GIF or WebP file that `image` is from, without the pixels."""
    path = getattr(image, "filename", "")
    readers = {
        "PNG": lambda file: read_chunks(file, until),
        "GIF": _gif_blocks,
        "WEBP": _webp_chunks,
    }
    if image.format not in readers or not path or not Path(path).is_file():
        return []
    with Path(path).open("rb") as file:
        parts = readers[image.format](file)
        return [(name, data) for name, data in parts if name not in (b"IDAT", b"fdAT", b",")]


def conversion(image: Image.Image, cicp: bytes, mode: str, dtype: np.dtype) -> Convert | None:
    """The conversion to sRGB, from the first tag in PNG's order of precedence."""
    info = image.info
    if len(cicp) == 4:
        return from_codes(cicp[0], cicp[1], bool(cicp[3]))
    if info.get("icc_profile") or mode == "CMYK":
        return from_profile(info.get("icc_profile"), mode, dtype)
    if nclx := info.get("nclx_profile"):
        return from_codes(nclx["color_primaries"], nclx["transfer_characteristics"])
    if "srgb" not in info and info.keys() & {"gamma", "chromaticity"}:
        return from_gamma(info.get("gamma"), info.get("chromaticity"))
    return None


def _set_rawmode(image: Any, change: Callable[[str], str]) -> None:
    """Have an image that is not yet loaded unpack its bytes in another way."""
    for i, tile in enumerate(image.tile):
        args = change(tile[3]) if isinstance(tile[3], str) else (change(tile[3][0]), *tile[3][1:])
        image.tile[i] = tile._replace(args=args) if hasattr(tile, "args") else (*tile[:3], args)


def _rawmode(image: Image.Image) -> str:
    """How Pillow will unpack a PNG or TIFF. Empty once the image is loaded."""
    tiles = getattr(image, "tile", None)
    args = tiles[0][3] if image.format in ("PNG", "TIFF") and tiles else ""
    return args if isinstance(args, str) else args[0]


def _crop(image: Image.Image, start: int, stop: int) -> Image.Image:
    return image if stop - start == image.height else image.crop((0, start, image.width, stop))


def _sixteen_bits(image: ImageFile.ImageFile) -> np.ndarray:
    """Pillow keeps the high byte of colour. Told the other byte order, it keeps the low one."""
    layout, order = _rawmode(image).replace("a", "A").split(";16")
    little = order == "L" or (order == "N" and sys.byteorder == "little")
    halves = [f"{layout};16{order}", f"{layout};16{'B' if little else 'L'}"]
    channels = 2 if layout == "LA" else len(image.getbands())
    samples = np.zeros((), np.uint16)
    for rawmode in ["RGBA"] if layout == "LA" else halves:  # "RGBA" keeps LA's four bytes
        with Path(os.fsdecode(image.filename)).open("rb") as file, Image.open(file) as half:
            _set_rawmode(half, lambda _: rawmode)  # noqa: B023
            half.load()
            if layout == "LA":
                return np.asarray(half).view(">u2").astype(np.uint16)
            if not samples.ndim:
                samples = np.zeros((half.height, half.width, channels), np.uint16)
            samples <<= 8
            for top in range(0, half.height, 256):
                samples[top : top + 256] |= np.asarray(
                    _crop(half, top, min(top + 256, half.height))
                )
    return samples


def _deep_grey(image: Image.Image, tags: Tags) -> Callable[[int, int], np.ndarray]:
    """The rows of a 12-bit, 16-bit, integer or floating-point image."""
    dtype: type = np.float32 if image.mode == "F" else np.uint16
    if image.mode == "I":
        low, high = np.ravel(image.getextrema())
        dtype = np.uint16 if not tags and low >= 0 and high <= 65535 else np.int32

    def rows(start: int, stop: int) -> np.ndarray:
        values: np.ndarray = np.atleast_3d(np.asarray(_crop(image, start, stop), dtype))
        return stored(values / 4095, values.dtype) if tags.get(_BITS) == (12,) else values

    return rows


def pillow_samples(image: Any) -> Samples:
    """The samples of the frame that `image` is at."""
    tags, rawmode = getattr(image, "tag_v2", {}), _rawmode(image)
    chunks = dict(chunks_of(image, b"IDAT") if image.format == "PNG" else ())
    mode = "L" if image.mode.split(";")[0] in _GREY else "CMYK" if image.mode == "CMYK" else "RGB"
    key = image.info.get("transparency") if image.mode not in ("1", "P", "PA") else None
    depth = chunks.get(b"IHDR", b"\x08" * 9)[8]
    if key is not None and depth in (2, 4) and key < 2**depth:
        key *= 255 // (2**depth - 1)  # as Pillow has scaled the samples
    if rawmode == "F;32BF" and image.tile[0][0] == "libtiff":  # which has put the bytes in order
        _set_rawmode(image, lambda _: "F;32NF")

    if ";16" in rawmode and len(image.getbands()) > 1 and image.filename and not image.tell():
        array = _sixteen_bits(image)
        mode = "L" if array.shape[2] == 2 else mode
        samples = Samples(len(array), array.shape[1], lambda start, stop: array[start:stop])
        samples.has_alpha, samples.premultiplied = image.mode == "RGBA", "RGBa" in rawmode
        if image.format == "PNG":  # `getexif` would load it, for a chunk after the pixels
            samples.orientation = Image.Image.getexif(image).get(_ORIENTATION, 1)
    else:
        image.load()  # a TIFF turns itself upright as it loads
        if image.mode[0] in "IF":
            samples = Samples(image.height, image.width, _deep_grey(image, tags))
            samples.white_is_zero = tags.get(_PHOTOMETRIC) == 0 and image.mode != "I"
        else:
            samples = _eight_bits(image, mode, tags, image.has_transparency_data and key is None)
        if key is not None and depth == 16 and image.mode == "RGB":
            key = tuple(value >> 8 for value in key)
        samples.orientation = image.getexif().get(_ORIENTATION, 1)
    samples.key = None if samples.has_alpha or "A" in image.mode else key
    dtype = samples.rows(0, 1).dtype if image.info or chunks or mode == "CMYK" else None
    if dtype is not None and dtype.kind != "i" and image.mode != "LAB":
        samples.convert = conversion(image, chunks.get(b"cICP", b""), mode, dtype)
    return samples


def _eight_bits(image: Image.Image, mode: str, tags: Tags, has_alpha: bool) -> Samples:
    signed = 2 in tags.get(_FORMAT, ())
    palette = tags.get(_COLOUR_MAP, ())  # 16 bits each, which some writers fill with 8

    def rows(start: int, stop: int) -> np.ndarray:
        strip, wanted = _crop(image, start, stop), mode + "A" * has_alpha
        if palette and max(palette) < 256 and image.mode == "P":
            strip = strip.copy()
            strip.putpalette(np.reshape(palette, (3, -1)).T.astype(np.uint8).tobytes())
        values = np.atleast_3d(np.asarray(strip if strip.mode == wanted else strip.convert(wanted)))
        return values.view(np.int8) if signed else values

    return Samples(image.height, image.width, rows, has_alpha)
