"""The frames of some files as one `Clip`."""

import bisect
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, count

import numpy as np
import torch
from torch import Tensor

from ..._io.media import Media
from ..._maths.rounding import Store
from ..._progress import Progress
from ..frames import Clip
from ..mask import Mask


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
        self.like = torch.zeros(()).expand(1, channels, *self.size)
        self.stage, self._progress = "Reading", Progress("frame")
        self._open = sources[0]
        self._read = lru_cache(1)(self._decode)  # a correction may ask for a part twice

    @classmethod
    def as_they_are(cls, sources: Sequence[Media], stage: str) -> "FileFrames":
        channels = max(one.channels for one in sources)
        frames = cls(sources, channels, None, any(one.has_alpha for one in sources))
        frames.stage = stage
        return frames

    @cached_property
    def starts(self) -> list[int]:
        """The index of each source's first frame, and then the number of frames."""
        return list(accumulate(map(len, self.sources), initial=0))

    @cached_property
    def clip(self) -> Clip:
        def read(part: slice) -> Tensor:
            return self._read(part.start, part.stop)[:, : self.channels]

        def transparent(part: slice) -> list[Mask | None]:
            return Mask.transparent(self.alpha(part), part.stop - part.start)

        return Clip(self.starts[-1], self.like, read, self.store, None, transparent)

    def alpha(self, part: slice) -> Tensor | None:
        """(n, 1, H, W)."""
        return self._read(part.start, part.stop)[:, -1:] if self.has_alpha else None

    def at(self, pixels: Tensor) -> Iterator[Tensor]:
        """As `Clip.at`, but without converting the other pixels, or counting the frames first."""
        done, total = count(), sum(source.expected_length for source in self.sources)
        for source in self.sources:
            self._turn_to(source)
            for values in source.samples(pixels.numpy()):
                self._progress.show("Reading", next(done), total)
                yield torch.from_numpy(self._conformed(values, source)[: self.channels])

    def _conformed(self, frame: np.ndarray, source: Media) -> np.ndarray:
        """A frame of `source`, or some of its pixels, with the channels of this clip."""
        if (source.channels, source.has_alpha) == (self.channels, self.has_alpha):
            return frame
        colour = frame[: source.channels]
        alpha = frame[-1:] if source.has_alpha else np.ones_like(frame[:1])
        colour = colour if self.has_alpha else colour * alpha + (1 - alpha)
        return np.concatenate([colour] * (self.channels // len(colour)) + [alpha] * self.has_alpha)

    def _turn_to(self, source: Media) -> None:
        """Only one file is open at a time."""
        if source is not self._open:
            self._open.close()
        self._open = source

    def _decode(self, start: int, stop: int) -> Tensor:
        frames = []
        for index in range(start, stop):
            self._progress.show(self.stage, index, self.starts[-1])
            number = bisect.bisect_right(self.starts, index) - 1
            self._turn_to(source := self.sources[number])
            frames.append(self._conformed(source.frame(index - self.starts[number]), source))
        return torch.from_numpy(frames[0][None] if len(frames) == 1 else np.stack(frames))

    def rewind(self, debands: bool) -> None:
        """For another pass, which reads the files as `Media.debands` says."""
        self.close()
        for source in self.sources:
            source.debands = debands

    def close(self) -> None:
        self._open.close()
        self._read.cache_clear()
        self._progress.close()
