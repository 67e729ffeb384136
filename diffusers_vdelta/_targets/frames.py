"""`Clip`, the one container of frames, and `Windows`, the means over runs of them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .._device import full_precision
from .mask import Mask

_CHUNK_PIXELS = 1 << 19
_CACHED_PIXELS = 1 << 21  # changes to so many pixels, or to one image, are worked out only once
_LONGEST = 8192  # frames that one matrix of `Windows` may span

Store = Callable[[Tensor], Tensor]  # rounds values as the caller's type or file will
Chunks = Iterator[tuple[slice, Tensor]]  # a slice of the images, and their values (n, C, H, W)
Change = Callable[[Tensor, slice], Tensor]  # of the images that the slice names
# What a change can be applied to: images of the size that it was made for, the same images at any
# size, or any colours at all, since it maps each pixel by its colour alone.
Scope = Literal["this size", "any size", "colours"]


@dataclass(frozen=True)
class Clip:
    """Images of one size that are read a few at a time, so that a long clip is never all floats.

    Iterating gives `Chunks`. A correction returns a new clip, whose changes are made as it is read.
    """

    length: int
    like: Tensor  # (1, C, H, W), with the dtype and device of what `read` gives
    read: Callable[[slice], Tensor]
    store: Store | None = None  # None stands for 8 bits
    free: Tensor | None = None  # (length or 1, 1, H or 1, W or 1)
    transparent: Callable[[slice], list[Mask | None]] = lambda part: []  # of each of those images
    is_exact: bool = True  # whether a band must be reached even where that harms the picture
    # A few pixels of each frame of a video. A correction of these should change slowly along the
    # clip and have a wide `Scope`: its `changes` are then applied to the frames themselves.
    is_sample: bool = False
    changes: tuple[tuple[Change, Scope], ...] = ()
    joins: tuple[int, ...] = ()  # the frames that start a new shot, or a new clip of a chain
    start: int = 0  # the number of its first frame, in the clip that it was cut from
    # What a correction knows of frames, by number. It is handed on from segment to segment.
    known: dict[int, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, x: Tensor, store: Store | None = None, free: Tensor | None = None) -> "Clip":
        return cls(len(x), x[:1], x.__getitem__, store, free)

    def holding(self, x: Tensor, part: slice) -> "Clip":
        """The images `x`, which stand for that part, with its settings."""
        return replace(Clip.of(x, self.store, self.free_at(part)), is_exact=self.is_exact)

    def cut(self, start: int, stop: int) -> "Clip":
        def moved(part: slice) -> slice:
            return slice(start + part.start, start + part.stop)

        return replace(
            self,
            length=stop - start,
            read=lambda part: self.read(moved(part)),
            free=self.free if self.free is None or len(self.free) == 1 else self.free[start:stop],
            transparent=lambda part: self.transparent(moved(part)),
            changes=(),
            start=self.start + start,
            joins=tuple(join - start for join in self.joins if start < join < stop),
        )

    def at(self, pixels: Tensor) -> "Clip":
        """The same images, at their `spread_pixels` alone."""
        if pixels.shape == self.like.shape[2:]:
            return self
        index = pixels.flatten().to(self.like.device)

        def read(part: slice) -> Tensor:
            few = [
                x.flatten(0, 1).flatten(1).index_select(1, index)
                for _, x in self.cut(part.start, part.stop)
            ]
            return torch.cat(few).view(part.stop - part.start, -1, *pixels.shape)

        return Clip(self.length, self.like[..., :1, :1].expand(-1, -1, *pixels.shape), read)

    def parts(self) -> Iterator[slice]:
        step = max(1, _CHUNK_PIXELS // (self.like.shape[2] * self.like.shape[3]))
        return (slice(i, min(i + step, self.length)) for i in range(0, self.length, step))

    def __iter__(self) -> Chunks:
        return ((part, self.read(part)) for part in self.parts())

    def collect(self, read: Callable[[Tensor, slice], list[Tensor]]) -> list[Tensor]:
        """What is `read` of each part, with a row for each image.

        Room is made once: small results kept between large parts would leave memory in pieces.
        """
        found: list[Tensor] = []
        for part, x in self:
            rows = read(x, part)
            found = found or [one.new_empty(self.length, *one.shape[1:]) for one in rows]
            for whole, one in zip(found, rows, strict=True):
                whole[part] = one
        return found

    def free_at(self, part: slice) -> Tensor | None:
        """(n, 1, H, W): how far each pixel of those images may change."""
        if self.free is None:
            return None
        free = self.free.expand(self.length, -1, -1, -1)[part].to(self.like)
        return free.expand(-1, -1, *self.like.shape[2:])

    @property
    def movable(self) -> Tensor:
        """(length,) on the CPU: whether each image has a pixel that may change."""
        if self.free is None:
            return torch.ones(self.length, dtype=torch.bool)
        return (self.free.flatten(1).amax(1) > 0).cpu().expand(self.length)

    @property
    def is_masked(self) -> Tensor:
        """(length,) on the CPU: whether each image has a pixel that is not wholly free."""
        if self.free is None:
            return torch.zeros(self.length, dtype=torch.bool)
        return (self.free.flatten(1).amin(1) < 1).cpu().expand(self.length)

    def keep(self, x: Tensor) -> Tensor:
        """`x` as it will be stored."""
        return (self.store or to_8_bits)(x)

    def forms(self, x: Tensor, are_pixels: bool = True) -> Iterator[Tensor]:
        """The forms in which `x` must be in the band: as stored and, for pixels, in 8 bits."""
        yield (x := self.keep(x))
        if are_pixels and self.store is not None:
            yield to_8_bits(x)

    def stored(self) -> "Clip":
        """The same images, with their free pixels rounded as they will be stored."""
        return replace(self.then(lambda x, _: self.keep(x), cache=False), changes=self.changes)

    def where(self, chosen: Tensor, other: "Clip") -> "Clip":
        """The same images, but those of `other` where `chosen`, (length,) on the CPU."""
        if chosen.all() or not chosen.any():
            return other if chosen.all() else self
        mask = chosen.view(-1, 1, 1, 1).to(self.like.device)
        return self.then(lambda x, part: torch.where(mask[part], other.read(part), x))

    def then(self, change: Change, cache: bool = True, scope: Scope = "this size") -> "Clip":
        """The same images after `change`, which is applied when they are read."""

        kept: dict[tuple[int, int], Tensor] = {}
        is_small = self.length == 1 or self.length * self.like[0, 0].numel() <= _CACHED_PIXELS

        def read(part: slice) -> Tensor:
            if (key := (part.start, part.stop)) in kept:
                return kept[key]
            x, free = self.read(part), self.free_at(part)
            y = change(x, part)
            y = y if free is None else torch.where(free > 0, y, x)
            if cache and is_small:
                kept[key] = y
            return y

        return replace(self, read=read, changes=(*self.changes, (change, scope)))

    def whole(self) -> Tensor:
        parts = [x for _, x in self]
        return parts[0] if len(parts) == 1 else torch.cat(parts)


def to_8_bits(x: Tensor) -> Tensor:
    """Each value to the nearest multiple of 1/255, as saving does."""
    return (x * 255).round_().div_(255)


def spread_pixels(height: int, width: int, count: int, seed: int = 0) -> Tensor:
    """Flat indices (h, w): one pixel from each of about `count` cells, out of step with any
    texture. A picture that has few more gives them all."""
    step = math.sqrt(height * width / count)
    if step < 1.5:
        return torch.arange(height * width).view(height, width)
    shape = max(1, round(height / step)), max(1, round(width / step))
    rows, columns = np.indices(shape) + np.random.default_rng(seed).random((2, *shape))
    rows, columns = (rows * height / shape[0]).astype(int), (columns * width / shape[1]).astype(int)
    return torch.from_numpy(rows * width + columns)


class Windows:
    """Every run of `size` frames in clips of `frames`. Values are (clips · frames, ...).

    A frame stands for the window that is centred on it, or for the nearest that fits in the clip.
    With a size of 1, every method returns what it is given.

    Each operation is a matrix over `span` frames. A frame depends only on those a few windows
    away, so a longer clip is worked on in overlapping runs of that length.
    """

    def __init__(self, frames: int = 1, size: int = 1):
        self.frames, self.size = frames, min(size, frames)
        self.span = min(frames, max(256, 16 * self.size))
        self._cache: dict[tuple[str, torch.dtype, torch.device], Tensor] = {}
        if self.span > _LONGEST:
            raise ValueError(
                f"A window of {self.size:,} frames is beyond the limit of {_LONGEST // 16} for a "
                f"clip of more than {_LONGEST:,}. Use a shorter window."
            )

    @property
    def matrix(self) -> Tensor:
        """(span, span): row f takes the mean over frame f's window."""
        index = torch.arange(self.span)
        first = (index - self.size // 2).clamp(0, self.span - self.size)[:, None]
        return ((index >= first) & (index < first + self.size)).double() / self.size

    def _make(self, name: str) -> Tensor:
        if name == "spread":
            return self.matrix.T / self.matrix.T.sum(1, keepdim=True)
        eye = torch.eye(self.span, dtype=torch.float64)
        bends = eye.diff(2, 0)  # Whittaker's smoother, which halves a period of two windows
        return torch.linalg.inv(eye + (self.size / math.pi) ** 4 * bends.T @ bends)

    def multiply(self, matrix: Tensor, values: Tensor) -> Tensor:
        """`matrix @ values`, for (span, span) and (..., frames, columns)."""
        if self.span == self.frames:
            return matrix @ values
        margin, rows = self.span // 4, []
        for first in range(0, self.frames, 2 * margin):
            start = min(max(first - margin, 0), self.frames - self.span)
            own = matrix[first - start : first - start + 2 * margin]
            rows.append(own @ values[..., start : start + self.span, :])
        return torch.cat(rows, -2)

    def _apply(self, name: str, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        key = (name, values.dtype, values.device)
        if key not in self._cache:
            self._cache[key] = self._make(name).to(values.dtype).to(values.device)
        clips = values.reshape(len(values) // self.frames, self.frames, -1)
        with full_precision(values):
            return self.multiply(self._cache[key], clips).view(values.shape)

    def mean(self, values: Tensor) -> Tensor:
        """For each frame, the mean over its window.

        Verdicts rest on it, so it is no product of matrices, which TF32 would round.
        """
        if self.size == 1:
            return values
        means = values.unflatten(0, (-1, self.frames)).unfold(1, self.size, 1).mean(-1)
        first = torch.arange(self.frames, device=values.device) - self.size // 2
        return means.index_select(1, first.clamp_(0, self.frames - self.size)).flatten(0, 1)

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each window, the mean over the windows that hold each frame."""
        return self._apply("spread", values)

    def smooth(self, values: Tensor, joins: Sequence[int] = ()) -> Tensor:
        """Without what changes faster than a window. A steady rise or fall is kept, and so is a
        step before any of the frames `joins` of a single clip."""
        if joins:
            pieces = values.tensor_split([*joins])
            return torch.cat([Windows(len(piece), self.size).smooth(piece) for piece in pieces])
        return self._apply("smooth", values)
