"""Image files and PIL images as arrays, the way a viewer would show them."""

import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
from PIL import Image

from .colour import MAX_PIXELS, TooLargeError, check_pixels
from .ends import peek
from .metadata import Metadata
from .pillow import pillow_samples
from .writing import PathLike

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
_VIDEO = re.compile(
    rb"....ftyp(isom|iso\d|mp4\d|avc1|M4V |qt  )|\x1a\x45\xdf\xa3|RIFF....AVI ", re.S
)
_TEXT = re.compile(rb"[^\0-\x08\x0e-\x1f\xff]+")
_TIFF = re.compile(rb"II[*+]\0|MM\0[*+]")
_HEIF = re.compile(rb"....ftyp(hei[cxms]|hev[cxms]|m[is]f1)(?!.*avif)", re.DOTALL)
_OTHERS = rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|....ftypavif"
_PICTURE = re.compile(b"|".join([_TIFF.pattern, _HEIF.pattern, _OTHERS]), re.DOTALL)


def _start(path: Path) -> bytes:
    with suppress(OSError):  # the decoder will report it
        return peek(path, 32)
    return b""


def _has_video_name(path: Path) -> bool:
    """A ".ts" file that starts with text is TypeScript."""
    suffix = path.suffix.lower()
    return suffix in _VIDEOS and not (suffix == ".ts" and _TEXT.fullmatch(_start(path)))


def is_video(path: Path) -> bool:
    """By its first bytes, since a downloaded ".gif" is often an MP4, or else by its name."""
    start = _start(path)
    return not _PICTURE.match(start) and (_has_video_name(path) or bool(_VIDEO.match(start)))


def _is_picture(path: Path) -> bool:
    """By its name or, since downloads often lack a suffix, by its first bytes."""
    return path.suffix.lower() in _SUFFIXES or bool(_PICTURE.match(_start(path)))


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


def has_media_suffix(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES | _VIDEOS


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


def heif_plugin() -> ModuleType:
    """It is not registered, so that the user's Pillow is left as it was."""
    with suppress(ImportError):
        return import_module("pillow_heif")
    raise ValueError("HEIC needs the package pillow-heif: pip install pillow-heif")


def _open(path: Path) -> Image.Image:
    return heif_plugin().HeifImageFile(str(path)) if _HEIF.match(_start(path)) else Image.open(path)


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
        if _TIFF.match(_start(path)):
            from .tiff import decode_tiff

            return decode_tiff(path)
        with _open(path) as image:
            check_pixels(image.height, image.width, name)
            return pillow_samples(image).shown()


def file_metadata(path: Path) -> Metadata:
    """Of a file that `decode_file` reads."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of damaged EXIF, or of many pixels
        try:
            with _open(path) as image:
                found = Metadata.of(image)
                if image.format not in ("GIF", "PNG", "WEBP") and getattr(image, "n_frames", 1) > 1:
                    found.uncopied.append("further pages or frames")
                return found
        except (OSError, SyntaxError):  # a TIFF that only tifffile reads
            from .tiff import tiff_metadata

            return tiff_metadata(path)


def decode_pil(image: Image.Image, name: str = "The image") -> np.ndarray:
    """As `decode_file`: upright, in sRGB, and of the frame that it is at."""
    check_pixels(image.height, image.width, name)
    path = getattr(image, "filename", "")
    untouched = image.format == "TIFF" and getattr(image, "tile", None) and not image.tell()
    if untouched and path and Path(path).is_file():
        return decode_file(path)
    with explained(name):
        return pillow_samples(image).shown()
