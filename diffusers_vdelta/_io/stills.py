"""Read and write files of one picture, with its alpha, its depth and its metadata."""

import struct
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.ExifTags import Base

from .image_files import decode_file, heif_plugin
from .media import Media, WriteOptions, Writer, to_frame, to_samples
from .metadata import Metadata
from .png import write_png

FORMATS = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    **dict.fromkeys((".heic", ".heif"), "HEIF"),
    **{".png": "PNG", ".webp": "WEBP", ".avif": "AVIF", ".bmp": "BMP", ".tga": "TGA"},
    **{".ppm": "PPM", ".jp2": "JPEG2000"},
}
# The options of each lossy format, for each quality.
LOSSY: dict[str, list[dict[str, object]]] = {
    "JPEG": [{"quality": quality, "subsampling": 0} for quality in (95, 98, 100)],
    "WEBP": [{"quality": 95}, {"quality": 100}, {"lossless": True, "exact": True}],
    "AVIF": [{"quality": quality, "subsampling": "4:4:4"} for quality in (85, 95, 100)],
    "HEIF": [{"quality": quality, "chroma": 444} for quality in (75, 90, -1)],
}
LOSSY["HEIF"][-1]["matrix_coefficients"] = 0  # with a quality of -1, that is lossless


class Still(Media):
    """Its pixels are held from the first read until it is closed."""

    def __init__(self, path: Path):
        self.path = path
        samples = self._samples
        if samples.dtype.kind != "f" and samples.dtype not in (np.uint8, np.uint16):
            raise ValueError(
                f"{path} is {samples.dtype}, which has no agreed white. Convert it to 8 or 16 bits."
            )
        if samples.dtype.kind == "f" and not -1e-6 <= samples.min() <= samples.max() <= 1 + 1e-6:
            raise ValueError(f"{path} has values beyond [0, 1], as HDR does. Export it in sRGB.")
        height, width, channels = samples.shape
        self.size, self.bits = (height, width), min(8 * samples.itemsize, 32)
        self.has_alpha, self.channels = channels in (2, 4), 1 if channels < 3 else 3

    @cached_property
    def _samples(self) -> np.ndarray:
        return decode_file(self.path)

    def frame(self, index: int) -> np.ndarray:
        return to_frame(self._samples)

    def close(self) -> None:
        vars(self).pop("_samples", None)


class StillWriter(Writer):
    def __init__(self, path: Path, sources: Sequence[Media], options: WriteOptions):
        super().__init__(path, sources, options)
        self._format, source = FORMATS[self.suffix], sources[0]
        Image.init()
        if self._format == "AVIF" and "AVIF" not in Image.SAVE:
            raise ValueError(f"Writing {path} needs Pillow 11.3: pip install --upgrade pillow")
        if options.lossless and self._format in LOSSY and self._format != "WEBP":
            raise ValueError(f"{path} cannot be lossless. Name a .png, .tif or .webp file.")
        self.is_exact |= self._format not in LOSSY
        self.has_alpha &= self._format not in ("JPEG", "BMP", "PPM")
        self.channels = 3 if self._format in ("WEBP", "AVIF", "HEIF") else source.channels
        if source.bits > 8 and self._format in ("PNG", "TIFF"):
            self.bits = 32 if source.bits == 32 and self._format == "TIFF" else 16

    def write(self, path: Path, frames: Iterable[np.ndarray], quality: int) -> None:
        (samples,) = (to_samples(frame, self.bits) for frame in frames)
        try:
            self._save(path, samples, self.sources[0].metadata, quality)
        except (ValueError, TypeError, struct.error):  # too long or odd: it is reported as lost
            self._save(path, samples, Metadata(), quality)

    def _save(self, path: Path, samples: np.ndarray, metadata: Metadata, quality: int) -> None:
        if self._format == "PNG":
            return write_png(path, [samples], metadata.png_chunks)
        if self._format == "TIFF":
            return _write_tiff(path, samples, metadata.tiff_tags)
        options = metadata.save_options(self._format)
        if self._format in LOSSY:
            blurs_alpha = self.has_alpha and self._format in ("AVIF", "HEIF")
            options |= LOSSY[self._format][-1 if self.is_exact or blurs_alpha else quality]
        image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
        if self._format == "HEIF":
            return heif_plugin().from_pillow(image).save(path, **options)
        image.save(path, self._format, **options)


def _write_tiff(path: Path, samples: np.ndarray, tags: Image.Exif) -> None:
    """Pillow cannot write deep colour, nor tifffile EXIF. But EXIF is a TIFF without pixels."""
    height, width, channels = samples.shape
    tags[Base.ImageWidth], tags[Base.ImageLength], tags[Base.RowsPerStrip] = width, height, height
    tags[Base.SamplesPerPixel], tags[Base.Compression] = channels, 1
    tags[Base.PhotometricInterpretation] = 2 if channels > 2 else 1
    tags[Base.BitsPerSample] = (8 * samples.itemsize,) * channels
    tags[Base.SampleFormat] = (3 if samples.dtype.kind == "f" else 1,) * channels
    if channels in (2, 4):
        tags[Base.ExtraSamples] = 2  # alpha, not premultiplied
    tags[Base.StripOffsets], tags[Base.StripByteCounts] = 0, samples.nbytes  # from the tags' end
    tags.endian = "<"
    with path.open("wb") as file:
        file.write(tags.tobytes().removeprefix(b"Exif\0\0"))
        file.write(samples.astype(samples.dtype.newbyteorder("<"), copy=False).data)
