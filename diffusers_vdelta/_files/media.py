"""A picture, an animation or a video as frames: `Media` reads them, and a `Writer` writes them.

A frame is a float32 array (C, H, W) in [0, 1], upright. Alpha, if any, is its last channel.
"Samples" are the same values as a file stores them: (H, W, C), in whole numbers or floats.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from .metadata import Details, Metadata

# The suffixes that can be written, with Pillow's or FFmpeg's name for the format.
STILL_FORMATS = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    **dict.fromkeys((".heic", ".heif"), "HEIF"),
    **{".png": "PNG", ".webp": "WEBP", ".avif": "AVIF", ".bmp": "BMP", ".tga": "TGA"},
    **{".ppm": "PPM", ".jp2": "JPEG2000"},
}
VIDEO_FORMATS = {".mp4": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm", ".m4v": "mp4"}
ANIMATION_SUFFIXES = (".gif", ".webp", ".png", ".apng")

MAX_FRAMES = 500_000
DEFAULT_FPS, MAX_FPS = Fraction(16), 1000
QUALITIES = 3  # a lossy writer has this many settings, from 0 for the usual one


class Media(ABC):
    """A file of one or more frames. Reading them in order is cheap; going back is not.

    A video stores chroma in steps of two levels, so much of a smooth sky ties at one value, which
    no map of colours can part. With `debands`, the steps are read as the slopes that they were.
    """

    path: Path
    size: tuple[int, int]  # (height, width)
    channels = 3  # without alpha
    has_alpha = False
    bits = 8  # 32 stands for floats
    is_banded = False  # whether `debands` makes a difference
    loop: int | None = 0  # how often an animation plays: 0 for ever, None if it does not say

    @cached_property
    def times(self) -> Sequence[Fraction]:
        """When each frame starts, and when the last one ends, in seconds. A picture takes none."""
        return [Fraction(0)] * 2

    @abstractmethod
    def frame(self, index: int, debands: bool = False) -> np.ndarray:
        """The frame at `index`, from 0."""

    def __len__(self) -> int:
        return len(self.times) - 1

    def __bool__(self) -> bool:
        """Without this, Python would ask for the length, which may take decoding."""
        return True

    @cached_property
    def expected_length(self) -> int:
        """The number of frames, as far as it is known without decoding them."""
        return len(self)

    def at(self, pixels: np.ndarray, debands: bool = False) -> Iterator[np.ndarray]:
        """Each frame at the flat indices `pixels`, as (C, *pixels.shape)."""
        for index in range(len(self)):
            frame = self.frame(index, debands)
            yield frame.reshape(len(frame), -1)[:, pixels]

    @cached_property
    def metadata(self) -> Metadata:
        return Metadata.of_file(self.path)

    @cached_property
    def details(self) -> Details:
        """What the file holds besides its pixels. Those that a copy lacks were lost."""
        return self.metadata.details

    def close(self) -> None:  # noqa: B027
        """Let go of the file. Reading opens it again."""


class WriteOptions(NamedTuple):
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

    def lost(self, source: Media, copy: Media) -> Details:
        """The details of one of the sources that the file lacks, when it is opened as `copy`."""
        return source.details - copy.details


def check_frames(count: int, path: Path) -> None:
    if count > MAX_FRAMES:
        raise ValueError(f"{path} is beyond the limit of {MAX_FRAMES:,} frames. Cut it into parts.")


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


def to_pil(samples: np.ndarray) -> Image.Image:
    return Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)


def conformed(frame: np.ndarray, channels: int, has_alpha: bool) -> np.ndarray:
    """A frame, or some of its pixels, with those channels. Without alpha, it is laid over white."""
    if len(frame) == channels + has_alpha:
        return frame
    is_opaque = len(frame) not in (2, 4)
    colour, alpha = (frame, np.ones_like(frame[:1])) if is_opaque else (frame[:-1], frame[-1:])
    if not (has_alpha or is_opaque):
        colour = colour * alpha + (1 - alpha)
    return np.concatenate([colour] * (channels // len(colour)) + [alpha] * has_alpha)
