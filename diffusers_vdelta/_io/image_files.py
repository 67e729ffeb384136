"""Image files and PIL images as arrays, the way a viewer would show them."""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from .files import PathLike

MAX_PIXELS = 8192 * 8192
_SUFFIXES = {".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp", ".avif"}


def check_pixels(height: int, width: int, name: str) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{name} is {width}×{height}, beyond the limit of {MAX_PIXELS:,} pixels. Scale it down."
        )


def image_files(path: PathLike) -> Iterator[Path]:
    """The images in a folder, by name, without hidden or other files; or the one file."""
    path = Path(path)
    if not path.is_dir():
        yield path
        return
    names = sorted(
        file.name
        for file in path.iterdir()
        if file.suffix.lower() in _SUFFIXES and not file.name.startswith(".") and file.is_file()
    )
    if not names:
        raise ValueError(f"{path} holds no images. Name a folder of PNG, JPEG or similar files.")
    yield from (path / name for name in names)


def decode_file(path: PathLike) -> np.ndarray:
    """An (H, W, C) array: uint8, uint16 or float, with alpha as a last channel if there is any."""
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder. Name one image, or use BlockTarget.from_images.")
    if not Path(path).exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(path) as image:
                return decode_pil(image, str(path))
    except Image.DecompressionBombError as error:
        raise ValueError(
            f"{path} is beyond the limit of {MAX_PIXELS:,} pixels. Scale it down."
        ) from error
    except (OSError, SyntaxError) as error:
        if isinstance(error, UnidentifiedImageError) and (tiff := _decode_tiff(path)) is not None:
            return tiff
        raise ValueError(
            f"{path} cannot be read as an image ({error}). Save it again as PNG or JPEG."
        ) from error


def _decode_tiff(path: PathLike) -> np.ndarray | None:
    """A floating-point colour TIFF, which Pillow cannot open."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            page = file.pages[0]
            if page.imagelength * page.imagewidth > MAX_PIXELS:
                return None
            array = page.asarray()
            return np.atleast_3d(np.moveaxis(array, 0, -1) if page.axes == "SYX" else array)
    except (ValueError, KeyError, IndexError, ImportError, tifffile.TiffFileError):
        return None


def decode_pil(image: Image.Image, name: str = "The image") -> np.ndarray:
    """As `decode_file`: upright, in sRGB, and the first frame of an animation."""
    check_pixels(image.height, image.width, name)
    image.load()  # a TIFF turns itself upright as it loads
    if image.getexif().get(0x0112, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode == "F":
        return np.atleast_3d(np.array(image))
    if image.mode.startswith("I"):
        array = np.atleast_3d(np.array(image))
        fits = array.min() >= 0 and array.max() <= 65535
        return array.astype(np.uint16) if fits else array
    grey = image.mode in ("1", "L", "LA", "La")
    alpha = None
    if image.has_transparency_data:
        image = image.convert("LA" if grey else "RGBA")
        alpha = np.array(image.getchannel("A"))
    colour = np.atleast_3d(np.array(_to_srgb(image, "L" if grey else "RGB")))
    return colour if alpha is None else np.dstack([colour, alpha])


def _to_srgb(image: Image.Image, mode: str) -> Image.Image:
    if profile := image.info.get("icc_profile"):
        source = image if image.mode in ("CMYK", "LAB") else image.convert(mode)
        try:
            srgb = ImageCms.createProfile("sRGB")
            converted = ImageCms.profileToProfile(
                source, ImageCms.ImageCmsProfile(io.BytesIO(profile)), srgb, outputMode="RGB"
            )
        except (ImageCms.PyCMSError, OSError):
            converted = None  # viewers too ignore a profile that is broken or of another mode
        image = converted or image
    return image.convert(mode)
