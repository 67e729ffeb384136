"""Decode TIFF files with tifffile: Pillow cannot open some kinds, and misreads others."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from .colour import Convert, Samples, check_pixels, from_profile, stored, white_of
from .metadata import Metadata
from .pillow import pillow_samples

_WHITE_IS_ZERO, _PALETTE, _YCBCR, _LAB = 0, 3, 6, 8
_MODES = {_WHITE_IS_ZERO: "L", 1: "L", 2: "RGB", 5: "CMYK", _YCBCR: "RGB"}
_JPEG = (6, 7)
_FORMATS = {2: "signed ", 3: "floating-point ", 5: "complex ", 6: "complex "}


def _name(value: object) -> str:
    return getattr(value, "name", str(value))


def _from_ycbcr(page: tifffile.TiffPage) -> Convert:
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


def _samples(page: tifffile.TiffPage) -> Samples:
    array = page.asarray().reshape(page.shaped)[:, 0]  # (planes, H, W, samples in each plane)
    array = np.moveaxis(array[..., 0], 0, -1) if len(array) > 1 else array[0]
    mode, extras = _MODES[page.photometric], [int(kind) for kind in page.extrasamples]
    if array.shape[2] < len(mode):
        raise ValueError(f"it says {mode} and has {array.shape[2]} channels")
    if array.shape[2] == len(mode) + 1 and not extras:
        extras = [2]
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
        samples.convert = from_profile(page.tags.valueof(34675), mode, dtype)
    return samples


def _check(page: tifffile.TiffPage, kind: str) -> None:
    is_deep = page.bitspersample not in (1, 2, 4, 8)
    if (
        page.photometric not in (*_MODES, _PALETTE, _LAB)
        or (is_deep and page.photometric in (_PALETTE, _LAB, _YCBCR))
        or page.sampleformat in (5, 6)
    ):
        raise ValueError(f"{kind} is not supported")
    if "PhotometricInterpretation" not in page.tags:
        raise ValueError("it does not say whether zero is black or white")
    if page.tags.valueof("InkSet", 1) != 1:
        raise ValueError("its inks are not CMYK")
    if page.photometric == _YCBCR and page.compression == 1 and page.subsampling != (1, 1):
        raise ValueError("uncompressed YCbCr with subsampled colour is not supported")


def tiff_metadata(path: Path) -> Metadata:
    """For a TIFF whose pixels Pillow cannot open. It can still read the tags."""
    image, tags = Image.new("L", (1, 1)), Image.Exif()
    with path.open("rb") as file:
        tags.load_from_fp(file)
        image.format, image.getexif = "TIFF", lambda: tags  # type: ignore[method-assign]
        image.info = {"icc_profile": tags.get(34675), "xmp": tags.get(700)}
        return Metadata.of(image)


def decode_tiff(path: Path) -> np.ndarray:
    """The first page. tifffile reads it if it has the codec; Pillow has LZW and JPEG."""
    with tifffile.TiffFile(path) as file:
        page = file.pages[0]
        check_pixels(page.imagelength, page.imagewidth, str(path))
        number = _FORMATS.get(page.sampleformat, "")
        kind = f"{page.bitspersample}-bit {number}{_name(page.photometric)} TIFF"
        _check(page, kind)
        problem = f"this {kind} is damaged, or of a layout that is not supported"
        if page.photometric in _MODES and page.compression not in _JPEG:
            try:
                return _samples(page).shown()
            except (ValueError, KeyError, ImportError, NotImplementedError) as error:
                if "imagecodecs" in str(error) or isinstance(error, ImportError):
                    problem = (
                        f"{kind} with compression {_name(page.compression)} needs the package "
                        "imagecodecs: pip install imagecodecs"
                    )
                elif not isinstance(error, NotImplementedError):
                    raise
        is_planar = page.planarconfig == 2 and page.samplesperpixel > 1
        if is_planar and (page.photometric not in (2, 5) or page.compression == 1):
            raise ValueError(problem)  # Pillow would mix up the planes
    try:
        with Image.open(path) as image:
            return pillow_samples(image).shown()
    except (OSError, SyntaxError) as error:
        raise ValueError(problem) from error
