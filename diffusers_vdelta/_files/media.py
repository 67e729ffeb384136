"""Reading and writing frame by frame: the base classes, and files of one picture."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.ExifTags import Base

from .image_files import decode_file, file_metadata, heif_plugin
from .metadata import Metadata
from .png import write_png

# The base classes for reading and writing a picture, an animation or a video, frame by frame.
#
# A frame is a float32 array (C, H, W) in [0, 1], upright. Alpha, if any, is its last channel.


MAX_FRAMES = 500_000
DEFAULT_FPS, MAX_FPS = Fraction(16), 1000
QUALITIES = 3  # a lossy writer has this many settings, from 0 for the usual one

Details = set[tuple[str, Hashable]]  # pairs of a name for the user and a value
# A video is not printed, and the only colour tags that `Metadata` keeps are those of sRGB.
_MOOT_IN_VIDEO = ("DPI", "colour profile", "gAMA chunk", "cHRM chunk", "sRGB chunk", "cICP chunk")


def check_frames(count: int, path: Path) -> None:
    if count > MAX_FRAMES:
        raise ValueError(f"{path} is beyond the limit of {MAX_FRAMES:,} frames. Cut it into parts.")


class Media(ABC):
    """A file of one or more frames. Reading them in order is cheap; going back is not."""

    path: Path
    size: tuple[int, int]  # (height, width)
    channels = 3  # without alpha
    has_alpha = False
    bits = 8  # 32 stands for floats
    # A video stores chroma in steps of two levels, so much of a smooth sky ties at one value, which
    # no map of colours can part. If this is set, the steps are read as the slopes that they were.
    debands = False
    is_banded = False  # whether that makes a difference
    loop: int | None = 0  # how often an animation plays: 0 for ever, None if it does not say
    is_for_video = False  # whether it is being saved as one, where some details mean nothing

    @cached_property
    def times(self) -> Sequence[Fraction]:
        """When each frame starts, and when the last one ends, in seconds. A picture takes none."""
        return [Fraction(0)] * 2

    @abstractmethod
    def frame(self, index: int) -> np.ndarray:
        """The frame at `index`, from 0."""

    def __len__(self) -> int:
        return len(self.times) - 1

    def __bool__(self) -> bool:
        """Without this, Python would ask for the length, which may take decoding."""
        return True

    @property
    def expected_length(self) -> int:
        """The number of frames, as far as it is known without decoding them."""
        return len(self)

    def samples(self, pixels: np.ndarray) -> Iterator[np.ndarray]:
        """Each frame at the flat indices `pixels`, as (C, *pixels.shape)."""
        for index in range(len(self)):
            frame = self.frame(index)
            yield frame.reshape(len(frame), -1)[:, pixels]

    @cached_property
    def metadata(self) -> Metadata:
        return file_metadata(self.path)

    @property
    def details(self) -> Details:
        """What the file holds besides its pixels. Those that a copy lacks were lost."""
        moot = _MOOT_IN_VIDEO if self.is_for_video else ()
        return {(name, value) for name, value in self.metadata.details if name not in moot}

    def close(self) -> None:  # noqa: B027
        """Let go of the file. Reading opens it again."""


@dataclass(frozen=True)
class WriteOptions:
    lossless: bool = False
    fps: Fraction | None = None  # for frames that have no times of their own


class Writer(ABC):
    """Writes the corrected frames of `sources`, one after the other, to one file.

    The attributes say what the file will hold, so that frames can be corrected in that form.
    """

    channels = 3
    bits = 8
    # What storing does to colours (N, 3, pixels), if it is more than rounding them to `bits`.
    rounded: Callable[[np.ndarray], np.ndarray] | None = None

    def __init__(self, path: Path, sources: Sequence[Media], options: WriteOptions):
        self.path, self.sources, self.options = path, sources, options
        self.suffix, self.size = path.suffix.lower(), sources[0].size
        self.has_alpha = any(source.has_alpha for source in sources)
        self.is_exact = options.lossless  # whether reading gives back the values written

    @property
    def times(self) -> list[Fraction]:
        """As `Media.times`. Each source starts where the one before it ends."""
        times = [self.sources[0].times[0]]
        for source in self.sources:
            for start, end in pairwise(source.times):
                times.append(times[-1] + (end - start or 1 / (self.options.fps or DEFAULT_FPS)))
        return times

    @abstractmethod
    def write(self, path: Path, frames: Iterable[np.ndarray], quality: int) -> None:
        """`path` is a temporary file. `quality` counts from 0 to below `QUALITIES`."""


def to_frame(samples: np.ndarray) -> np.ndarray:
    """(H, W, C) samples of any depth as a frame."""
    frame = np.moveaxis(samples, -1, 0).astype(np.float32, order="C")
    if samples.dtype.kind != "f":
        frame /= np.iinfo(samples.dtype).max
    return frame


def to_samples(frame: np.ndarray, bits: int) -> np.ndarray:
    """A frame as (H, W, C) samples of 8 bits, 16 bits or float32."""
    if bits <= 16:
        frame = np.rint(frame * (2**bits - 1)).astype(f"u{bits // 8}")
    return np.ascontiguousarray(np.moveaxis(frame, 0, -1))


# Read and write files of one picture, with its alpha, its depth and its metadata.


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
