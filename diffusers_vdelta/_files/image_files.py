"""Find image files, and decode them and PIL images to arrays, the way a viewer would show them.

Pillow decodes most kinds. It drops the depth and the colour tags of some, which are recovered from
their headers. TIFF goes to tifffile first, since Pillow cannot open some kinds and misreads others.
"""

import os
import re
import struct
import sys
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from PIL import Image
from PIL.ExifTags import Base

from .colour import (
    MAX_PIXELS,
    Convert,
    Samples,
    TooLargeError,
    check_pixels,
    from_profile,
    from_tags,
    stored,
    white_of,
)
from .writing import PNG_MAGIC, Chunk, PathLike, peek

if TYPE_CHECKING:
    from tifffile import TiffPage

_Tags = Mapping[int, tuple[int, ...]]  # of a TIFF

# Pictures that cannot be read are listed too, so that they are named and not passed over.
_RAW = {".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw"}
_SUFFIXES = _RAW | {
    *(".apng", ".avif", ".bmp", ".dds", ".exr", ".gif", ".hdr", ".heic", ".heif", ".hif", ".ico"),
    *(".j2k", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg", ".jxl", ".jxr", ".kra", ".mpo", ".pbm"),
    *(".pcx", ".pfm", ".pgm", ".png", ".pnm", ".ppm", ".psd", ".qoi", ".svg", ".tga", ".tif"),
    *(".tiff", ".webp", ".xcf"),
}
_VIDEOS = {
    *(".3gp", ".avi", ".flv", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts"),
    *(".mxf", ".ogv", ".webm", ".wmv", ".y4m"),
    *(".3g2", ".asf", ".f4v", ".m2t", ".qt", ".tod", ".trp", ".ts", ".vob"),
}
# How each kind of file starts. The first that fits counts.
_STARTS = {
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "heif": rb"....ftyp(hei[cxms]|hev[cxms]|m[is]f1)(?!.*avif)",
    "picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|....ftypavif",
    "video": rb"....ftyp(isom|iso\d|mp4\d|avc1|M4V |qt  )|\x1a\x45\xdf\xa3|RIFF....AVI ",
    "text": rb"[^\0-\x08\x0e-\x1f\xff]+\Z",
}
_PICTURE_KINDS = ("tiff", "heif", "picture")

_GREY = ("1", "L", "LA", "La", "F", "I")  # modes of Pillow
# Codes of TIFF: for what the samples mean, for their compression, and for their type of number.
_WHITE_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 2, 3, 5, 6, 8
_MODES = {_WHITE_IS_ZERO: "L", 1: "L", _RGB: "RGB", _CMYK: "CMYK", _YCBCR: "RGB"}
_PLAIN, _JPEG = 1, (6, 7)
_NUMBERS = {2: "signed ", 3: "floating-point ", 5: "complex ", 6: "complex "}


# Finding files


def image_files(path: PathLike, videos: bool = False) -> Iterator[Path]:
    """The pictures in a folder, by name, and its `videos` if asked; or the one file."""
    path = Path(path)
    if not path.is_dir():
        yield path
        return
    shown = (file for file in path.iterdir() if not file.name.startswith(".") and not file.is_dir())
    names = sorted(
        file.name for file in shown if _is_picture(file) or (videos and _has_video_name(file))
    )
    if not names:
        raise ValueError(f"{path} holds no images. Name a folder of PNG, JPEG or similar files.")
    yield from (path / name for name in names)


def is_video(path: Path) -> bool:
    """By its first bytes, since a downloaded ".gif" is often an MP4, or else by its name."""
    kind = _kind(path)
    return kind == "video" or (kind not in _PICTURE_KINDS and _has_video_name(path))


def has_media_suffix(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES | _VIDEOS


def _kind(path: Path) -> str:
    """By its first bytes: "tiff", "heif", any other "picture", "video", "text", or else ""."""
    with suppress(OSError):  # the decoder will report it
        start = peek(path, 32)
        for kind, pattern in _STARTS.items():
            if re.match(pattern, start, re.DOTALL):
                return kind
    return ""


def _is_picture(path: Path) -> bool:
    """By its name or, since downloads often lack a suffix, by its first bytes."""
    return path.suffix.lower() in _SUFFIXES or _kind(path) in _PICTURE_KINDS


def _has_video_name(path: Path) -> bool:
    """A ".ts" file that starts with text is TypeScript."""
    suffix = path.suffix.lower()
    return suffix in _VIDEOS and not (suffix == ".ts" and _kind(path) == "text")


def counting_order(path: Path) -> list[str | int]:
    """A key by which frame2 comes before frame10."""
    parts = re.split(r"(\d+)", str(path).lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def is_shell_order(paths: list[Path]) -> bool:
    """Whether numbered files are sorted as text (1, 10, 2), in any of the usual ways."""
    if len({re.sub(r"\d+", "0", str(path)) for path in paths}) != 1:
        return False
    as_text = (sorted(paths, key=str), sorted(paths, key=lambda p: re.sub(r"[\W_]", "", str(p))))
    return paths in as_text and paths != sorted(paths, key=counting_order)


# Decoding


def decode_file(path: PathLike) -> np.ndarray:
    """An (H, W, C) array: uint8, uint16 or float, with alpha as a last channel if there is any."""
    path, name = Path(path), str(path)
    if path.is_dir():
        raise ValueError(f"{name} is a folder. Name one image, or use BlockTarget.from_images.")
    if not path.exists():
        raise FileNotFoundError(f"{name} does not exist. Check the path.")
    with explained(name), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        if path.suffix.lower() in _RAW:  # it would open as a TIFF of its own thumbnail
            raise ValueError("it is a camera's raw file")
        if _kind(path) == "tiff":
            return _decode_tiff(path)
        with open_image(path) as image:
            check_pixels(image.height, image.width, name)
            return with_pillow(image)


def decode_pil(image: Image.Image, name: str = "The image") -> np.ndarray:
    """As `decode_file`: upright, in sRGB, and of the frame that it is at."""
    check_pixels(image.height, image.width, name)
    untouched = image.format == "TIFF" and getattr(image, "tile", None) and not image.tell()
    if untouched and (path := file_of(image)):
        return decode_file(path)
    with explained(name):
        return with_pillow(image)


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn any decoder's error for a damaged file into a ValueError that names the file."""
    try:
        yield
    except TooLargeError:
        raise
    except Image.DecompressionBombError as error:
        raise ValueError(
            f"{name} is beyond the limit of {MAX_PIXELS:,} pixels. Scale it down."
        ) from error
    except (
        *(OSError, SyntaxError, ValueError, LookupError, EOFError, RuntimeError, TypeError),
        *(ArithmeticError, struct.error, zlib.error),
    ) as error:
        raise ValueError(
            f"{name} cannot be read as an image ({str(error).strip()}). Save it again as PNG or "
            "JPEG, in sRGB."
        ) from error


def open_image(path: Path) -> Image.Image:
    return heif_plugin().HeifImageFile(str(path)) if _kind(path) == "heif" else Image.open(path)


def heif_plugin() -> ModuleType:
    """It is not registered, so that the user's Pillow is left as it was."""
    with suppress(ImportError):
        return import_module("pillow_heif")
    raise ValueError("HEIC needs the package pillow-heif: pip install pillow-heif")


def file_of(image: Image.Image) -> Path | None:
    """The file that `image` was opened from, if that is still there."""
    name = getattr(image, "filename", "")
    return Path(name) if name and Path(name).is_file() else None


# With Pillow


def with_pillow(image: Image.Image) -> np.ndarray:
    """The frame that `image` is at, as `decode_file` gives it, but with Pillow's own errors."""
    header: dict[bytes, bytes] = {}
    if image.format == "PNG" and (path := file_of(image)):
        with path.open("rb") as file:
            header = dict(png_chunks(file, until=b"IDAT"))
    mode = "L" if image.mode.split(";")[0] in _GREY else "CMYK" if image.mode == "CMYK" else "RGB"
    # The colour that stands for "transparent", which is given at the depth of the file.
    key = image.info.get("transparency") if image.mode not in ("1", "P", "PA") else None
    depth = header[b"IHDR"][8] if b"IHDR" in header else 8
    if key is not None and depth in (2, 4) and key < 2**depth:
        key *= 255 // (2**depth - 1)  # as Pillow has scaled the samples

    tags, rawmode = getattr(image, "tag_v2", {}), _rawmode(image)
    name = getattr(image, "filename", "")
    if ";16" in rawmode and len(image.getbands()) > 1 and name and not image.tell():
        samples = _sixteen_bits(image, Path(os.fsdecode(name)))
        mode = "L" if rawmode.startswith("LA;") else mode
    else:
        if rawmode == "F;32BF" and image.tile[0][0] == "libtiff":  # type: ignore[attr-defined]
            _set_rawmode(image, "F;32NF")  # libtiff has put the bytes in order
        image.load()  # a TIFF turns itself upright as it loads
        if image.mode[0] in "IF":
            samples = _deep_grey(image, tags)
        else:
            samples = _eight_bits(image, mode, tags, image.has_transparency_data and key is None)
        if key is not None and depth == 16 and image.mode == "RGB":
            key = tuple(value >> 8 for value in key)
        samples.orientation = image.getexif().get(Base.Orientation, 1)
    samples.key = None if samples.has_alpha or "A" in image.mode else key

    if (image.info or header or mode == "CMYK") and image.mode != "LAB":
        dtype = samples.rows(0, 1).dtype
        if dtype.kind != "i":  # such samples are labels, and no colours
            samples.convert = from_tags(image, header.get(b"cICP", b""), mode, dtype)
    return samples.shown()


def png_chunks(file: BinaryIO, until: bytes = b"IEND") -> Iterator[Chunk]:
    """Pillow drops many of them."""
    file.seek(len(PNG_MAGIC))
    while len(head := file.read(8)) == 8 and head[4:].isalpha() and head[4:] != until:
        yield head[4:], file.read(int.from_bytes(head[:4], "big"))
        file.seek(4, 1)


def _eight_bits(image: Image.Image, mode: str, tags: _Tags, has_alpha: bool) -> Samples:
    signed = 2 in tags.get(Base.SampleFormat, ())
    palette = tags.get(Base.ColorMap, ())  # 16 bits each, which some writers fill with 8

    def rows(start: int, stop: int) -> np.ndarray:
        strip, wanted = _crop(image, start, stop), mode + "A" * has_alpha
        if palette and max(palette) < 256 and image.mode == "P":
            strip = strip.copy()
            strip.putpalette(np.reshape(palette, (3, -1)).T.astype(np.uint8).tobytes())
        values = np.atleast_3d(np.asarray(strip if strip.mode == wanted else strip.convert(wanted)))
        return values.view(np.int8) if signed else values

    return Samples(image.height, image.width, rows, has_alpha)


def _deep_grey(image: Image.Image, tags: _Tags) -> Samples:
    """Of a 12-bit, 16-bit, integer or floating-point image."""
    dtype: type = np.float32 if image.mode == "F" else np.uint16
    if image.mode == "I":
        low, high = np.ravel(image.getextrema())
        dtype = np.uint16 if not tags and low >= 0 and high <= 65535 else np.int32
    has_12_bits = tags.get(Base.BitsPerSample) == (12,)

    def rows(start: int, stop: int) -> np.ndarray:
        values: np.ndarray = np.atleast_3d(np.asarray(_crop(image, start, stop), dtype))
        return stored(values / 4095, values.dtype) if has_12_bits else values

    is_negative = tags.get(Base.PhotometricInterpretation) == _WHITE_IS_ZERO and image.mode != "I"
    return Samples(image.height, image.width, rows, white_is_zero=is_negative)


def _sixteen_bits(image: Image.Image, path: Path) -> Samples:
    """Pillow keeps the high byte of colour. Told the other byte order, it keeps the low one."""
    rawmode = _rawmode(image)
    layout, order = rawmode.replace("a", "A").split(";16")
    little = order == "L" or (order == "N" and sys.byteorder == "little")
    halves = [f"{layout};16{order}", f"{layout};16{'B' if little else 'L'}"]
    array: np.ndarray = np.zeros((), np.uint16)
    for told in ["RGBA"] if layout == "LA" else halves:
        with path.open("rb") as file, Image.open(file) as half:
            _set_rawmode(half, told)
            half.load()
            if layout == "LA":  # its four bytes come out as four channels
                array = np.asarray(half).view(">u2").astype(np.uint16)
                break
            if not array.ndim:
                array = np.zeros((half.height, half.width, len(image.getbands())), np.uint16)
            array <<= 8
            for top in range(0, half.height, 256):
                array[top : top + 256] |= np.asarray(_crop(half, top, min(top + 256, half.height)))
    samples = Samples(len(array), array.shape[1], lambda start, stop: array[start:stop])
    samples.has_alpha, samples.premultiplied = image.mode == "RGBA", "RGBa" in rawmode
    if image.format == "PNG":  # its own `getexif` would load it, for a chunk after the pixels
        samples.orientation = Image.Image.getexif(image).get(Base.Orientation, 1)
    return samples


def _rawmode(image: Image.Image) -> str:
    """How Pillow will unpack a PNG or TIFF. Empty once the image is loaded."""
    tiles = getattr(image, "tile", None)
    args = tiles[0][3] if image.format in ("PNG", "TIFF") and tiles else ""
    return args if isinstance(args, str) else args[0]


def _set_rawmode(image: Image.Image, rawmode: str) -> None:
    """Have an image that is not yet loaded unpack its bytes in another way."""
    tiles = getattr(image, "tile", [])  # named tuples, or plain ones in older versions of Pillow
    for i, tile in enumerate(tiles):
        args = rawmode if isinstance(tile[3], str) else (rawmode, *tile[3][1:])
        tiles[i] = tile._replace(args=args) if hasattr(tile, "args") else (*tile[:3], args)


def _crop(image: Image.Image, start: int, stop: int) -> Image.Image:
    return image if stop - start == image.height else image.crop((0, start, image.width, stop))


# With tifffile


def _decode_tiff(path: Path) -> np.ndarray:
    """The first page. tifffile reads it if it has the codec; Pillow has LZW and JPEG."""
    import tifffile  # only here, since that takes a while

    with tifffile.TiffFile(path) as file:
        page = file.pages[0]
        check_pixels(page.imagelength, page.imagewidth, str(path))
        number = _NUMBERS.get(page.sampleformat, "")
        kind = f"{page.bitspersample}-bit {number}{_name(page.photometric)} TIFF"
        _check_tiff(page, kind)
        problem = f"this {kind} is damaged, or of a layout that is not supported"
        if page.photometric in _MODES and page.compression not in _JPEG:
            try:
                return _tiff_samples(page).shown()
            except (ValueError, KeyError, ImportError, NotImplementedError) as error:
                if "imagecodecs" in str(error) or isinstance(error, ImportError):
                    problem = (
                        f"{kind} with compression {_name(page.compression)} needs the package "
                        "imagecodecs: pip install imagecodecs"
                    )
                elif not isinstance(error, NotImplementedError):
                    raise
        is_planar = page.planarconfig == 2 and page.samplesperpixel > 1
        is_colour = page.photometric in (_RGB, _CMYK)
        if is_planar and (not is_colour or page.compression == _PLAIN):
            raise ValueError(problem)  # Pillow would mix up the planes
    try:
        with Image.open(path) as image:
            return with_pillow(image)
    except (OSError, SyntaxError) as error:
        raise ValueError(problem) from error


def _check_tiff(page: "TiffPage", kind: str) -> None:
    is_deep = page.bitspersample not in (1, 2, 4, 8)
    if (
        page.photometric not in (*_MODES, _PALETTE, _LAB)
        or (is_deep and page.photometric in (_PALETTE, _LAB, _YCBCR))
        or _NUMBERS.get(page.sampleformat) == "complex "
    ):
        raise ValueError(f"{kind} is not supported")
    if "PhotometricInterpretation" not in page.tags:
        raise ValueError("it does not say whether zero is black or white")
    if page.tags.valueof("InkSet", 1) != 1:
        raise ValueError("its inks are not CMYK")
    if (page.photometric, page.compression) == (_YCBCR, _PLAIN) and page.subsampling != (1, 1):
        raise ValueError("uncompressed YCbCr with subsampled colour is not supported")


def _tiff_samples(page: "TiffPage") -> Samples:
    array = page.asarray().reshape(page.shaped)[:, 0]  # (planes, H, W, samples in each plane)
    array = np.moveaxis(array[..., 0], 0, -1) if len(array) > 1 else array[0]
    mode, extras = _MODES[page.photometric], [int(kind) for kind in page.extrasamples]
    if array.shape[2] < len(mode):
        raise ValueError(f"it says {mode} and has {array.shape[2]} channels")
    if array.shape[2] == len(mode) + 1 and not extras:
        extras = [2]  # alpha; 1 is premultiplied alpha, and 0 anything else
    alpha = next((i for i, kind in enumerate(extras) if kind), None)  # others are not shown
    channels = [*range(len(mode)), *([] if alpha is None else [len(mode) + alpha])]
    dtype = np.dtype("u1") if array.dtype == bool else array.dtype
    has_white = dtype.kind == "f" or dtype in (np.uint8, np.uint16)
    ycbcr = _from_ycbcr(page) if page.photometric == _YCBCR else None

    def rows(start: int, stop: int) -> np.ndarray:
        values, top = array[start:stop][..., channels], 2**page.bitspersample - 1
        if has_white and dtype.kind == "u" and top != white_of(dtype):
            values = stored(values / top, dtype)
        if ycbcr:
            values[..., :3] = ycbcr(values[..., :3])
        return values

    samples = Samples(len(array), array.shape[1], rows, has_alpha=alpha is not None)
    samples.orientation = page.tags.valueof("Orientation", 1)
    if has_white:  # otherwise it serves as a label map, and is refused as a picture
        samples.premultiplied = alpha is not None and extras[alpha] == 1
        samples.white_is_zero = page.photometric == _WHITE_IS_ZERO
        samples.convert = from_profile(page.tags.valueof(Base.InterColorProfile), mode, dtype)
    return samples


def _from_ycbcr(page: "TiffPage") -> Convert:
    def fractions(name: str, default: list[float]) -> np.ndarray:
        pairs = np.reshape(page.tags.valueof(name, ()), (-1, 2))
        return pairs[:, 0] / pairs[:, 1] if len(pairs) else np.array(default)

    red, green, blue = fractions("YCbCrCoefficients", [0.299, 0.587, 0.114])
    zero, top = fractions("ReferenceBlackWhite", [0, 255, 128, 255, 128, 255]).reshape(3, 2).T

    def convert(samples: np.ndarray) -> np.ndarray:
        y, cb, cr = np.moveaxis((samples - zero) / (top - zero) * [255, 127, 127] / 255, -1, 0)
        r, b = y + cr * (2 - 2 * red), y + cb * (2 - 2 * blue)
        return stored(np.stack([r, (y - red * r - blue * b) / green, b], -1), samples.dtype)

    return convert


def _name(value: object) -> str:
    return getattr(value, "name", str(value))
