"""The frames of some files as one `LazyFrames`, and a small sample of each frame."""

import bisect
import math
import tempfile
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..._io.files import writing
from ..._io.media import Media
from ..._maths.rounding import Store
from ..._progress import Progress
from ..lazy_frames import LazyFrames
from ..mask import Mask
from ..passes import Stretch
from ..target import Track

SAMPLE_PIXELS = 1 << 14
_IN_MEMORY = 1 << 22  # bytes
_WHITE = 65535  # of the sample, which is kept in 16 bits


def store_of(bits: int, rounded: Callable[[np.ndarray], np.ndarray] | None = None) -> Store | None:
    """How a file rounds values: see the attributes of `Writer`."""
    if rounded:
        return lambda x: torch.from_numpy(rounded(x.flatten(2).numpy())).view(x.shape)
    if bits > 16:
        return lambda x: x
    return None if bits == 8 else lambda x: (x * (2**bits - 1)).round_().div_(2**bits - 1)


class FileFrames:
    """The frames of `sources`, one after the other, in the form that a file will hold.

    Args:
        channels: 1 or 3, without alpha.
        store: how results will be rounded.
        has_alpha: whether alpha is kept. Otherwise transparent pixels are laid over white.
    """

    def __init__(
        self, sources: Sequence[Media], channels: int, store: Store | None, has_alpha: bool
    ):
        self.sources, self.size = sources, sources[0].size
        self.channels, self.has_alpha, self.store = channels, has_alpha, store
        for source in sources:
            if source.size != self.size:
                own, usual = (f"{one.size[1]}×{one.size[0]}" for one in (source, sources[0]))
                raise ValueError(
                    f"{source.path} is {own}, and {sources[0].path} is {usual}. The frames of a "
                    "clip must be alike: resize them, or give each clip by itself."
                )
        self.stage, self.progress = "Reading", Progress("frame")
        self._open = sources[0]
        self._read = lru_cache(1)(self._decode)  # a correction may ask for a part twice

    @classmethod
    def as_they_are(cls, sources: Sequence[Media]) -> "FileFrames":
        channels = max(one.channels for one in sources)
        return cls(sources, channels, None, any(one.has_alpha for one in sources))

    @cached_property
    def starts(self) -> list[int]:
        """The index of each source's first frame, and then the number of frames."""
        return list(accumulate(map(len, self.sources), initial=0))

    @cached_property
    def lazy(self) -> LazyFrames:
        def read(part: slice) -> Tensor:
            return self._read(part.start, part.stop)[:, : self.channels]

        like = torch.zeros(()).expand(1, self.channels, *self.size)
        return LazyFrames(self.starts[-1], like, read, self.store)

    def alpha(self, part: slice) -> Tensor | None:
        """(n, 1, H, W)."""
        return self._read(part.start, part.stop)[:, -1:] if self.has_alpha else None

    def stretch(self, tracks: list[Track]) -> Stretch:
        """The frames with their targets, for the driver."""

        def transparent(part: slice) -> list[Mask | None]:
            return Mask.transparent(self.alpha(part), part.stop - part.start)

        return Stretch(self.lazy, [tracks], transparent)

    def conformed(self, frame: np.ndarray, source: Media) -> np.ndarray:
        """A frame of `source`, or some of its pixels, with the channels of this clip."""
        if (source.channels, source.has_alpha) == (self.channels, self.has_alpha):
            return frame
        colour = frame[: source.channels]
        alpha = frame[-1:] if source.has_alpha else np.ones_like(frame[:1])
        colour = colour if self.has_alpha else colour * alpha + (1 - alpha)
        return np.concatenate([colour] * (self.channels // len(colour)) + [alpha] * self.has_alpha)

    def turn_to(self, source: Media) -> None:
        """Only one file is open at a time."""
        if source is not self._open:
            self._open.close()
        self._open = source

    def _decode(self, start: int, stop: int) -> Tensor:
        frames = []
        for index in range(start, stop):
            self.progress.show(self.stage, index, self.starts[-1])
            number = bisect.bisect_right(self.starts, index) - 1
            self.turn_to(source := self.sources[number])
            frames.append(self.conformed(source.frame(index - self.starts[number]), source))
        return torch.from_numpy(frames[0][None] if len(frames) == 1 else np.stack(frames))

    def close(self) -> None:
        self._open.close()
        self._read.cache_clear()
        self.progress.close()


def _spread_pixels(height: int, width: int, seed: int) -> np.ndarray:
    """Flat indices (h, w): one pixel from each cell of a grid, out of step with any texture."""
    step = math.sqrt(height * width / SAMPLE_PIXELS)
    if step < 1.5:
        return np.arange(height * width).reshape(height, width)
    shape = max(1, round(height / step)), max(1, round(width / step))
    places = np.indices(shape) + np.random.default_rng(seed).random((2, *shape))
    rows, columns = (places * np.reshape([height / shape[0], width / shape[1]], (2, 1, 1))).astype(
        int
    )
    return rows * width + columns


class Sample:
    """The same few pixels of every frame.

    They wait in a temporary file beside `out`, so that memory does not grow with the clip.
    """

    def __init__(self, frames: FileFrames, out: Path, seed: int = 0):
        self._pixels, self._channels = _spread_pixels(*frames.size, seed), frames.channels
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(out.parent))  # noqa: SIM115
        count, total = 0, sum(source.expected_length for source in frames.sources)
        with writing(out):
            for source in frames.sources:
                frames.turn_to(source)
                source.debands = True
                for values in source.samples(self._pixels):
                    frames.progress.show("Reading", count, total)
                    colour = frames.conformed(values, source)[: frames.channels].clip(0, 1)
                    self._file.write(np.rint(colour * _WHITE).astype(np.uint16).tobytes())
                    count += 1
            self._file.flush()
        like = torch.zeros(()).expand(1, frames.channels, *self._pixels.shape)
        self.lazy = LazyFrames(count, like, self._read, frames.store, is_sample=True)

    def _read(self, part: slice) -> Tensor:
        size = 2 * self._channels * self._pixels.size
        self._file.seek(part.start * size)
        values = np.frombuffer(self._file.read((part.stop - part.start) * size), np.uint16)
        return torch.from_numpy(values / np.float32(_WHITE)).view(-1, *self.lazy.like.shape[1:])

    def of(self, x: Tensor) -> Tensor:
        """The same pixels of other frames."""
        return x.flatten(2)[..., torch.from_numpy(self._pixels)]

    def close(self) -> None:
        self._file.close()
