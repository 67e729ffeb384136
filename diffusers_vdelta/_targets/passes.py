"""Measuring and correcting finished images and videos, a few frames at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from itertools import islice
from operator import and_
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._files.images import Batch, ImageLike, read
from .._projection import Metrics, concatenated
from .binding import BoundTarget, Read, as_list, bind_tracks, for_each
from .constraint import Wraps
from .finishing import Observed, finish, is_windowed
from .frames import Chunks, Clip
from .mask import Mask
from .report import effect
from .target import Target, Targets, Track

Array = np.ndarray | Tensor
Open = Callable[[ImageLike], Batch]


@dataclass
class Stretch:
    """One clip, or some images of one size, with their targets.

    A clip with a window is bound whole. Anything else is bound a chunk at a time, so that memory
    does not grow with its length.
    """

    frames: Clip
    clips: list[list[Track]]  # `Target.tracks` of the one clip, or of each image
    wraps: Wraps = (False, False)
    first: int = 0  # the number of its first image, among all that were given
    follows: bool = False  # whether each frame's target is that frame of another video

    def measure(self, frames: Clip | None = None) -> Metrics:
        """Of this stretch's frames, or of other `frames` that stand for them."""
        observed = self._observed(frames or self.frames)
        return concatenated(bound.metrics(seen) for bound, seen in observed)

    def rows(self, read: Read) -> list[Tensor]:
        """`measure`, for whatever is to be `read` of each frame."""
        observed = self._observed(self.frames)
        return [row for bound, seen in observed for row in bound.rows(seen, read)]

    def finish(self, frames: Clip) -> Chunks:
        """`frames`, which stand for this stretch's, corrected and rounded as they will be stored.
        It warns of those that stay outside the band."""
        if self.windowed:
            for part, y in finish(self.windowed.bands, frames, self.windowed.groups[0].images):
                yield part, self._restored(y, part)
            return
        for part, x in frames:
            free = frames.free_at(part)
            if free is not None and (free == 1).all():
                free = None
            y = self._bind(part, x).finish(x, frames.store, free, frames.is_exact)
            yield part, self._restored(y, part)

    def effects(self, part: slice, y: Tensor) -> Iterator[Tensor]:
        """The `effect` of the correction to `y` on the visible pixels of each image."""
        masks = self.frames.transparent(part) or [None] * len(y)
        for before, after, mask in zip(self.frames.read(part), y, masks, strict=True):
            shown = ~mask.ignored if mask and not mask.ignored.all() else slice(None)
            yield effect(before[:, shown], after[:, shown]).cpu().float()

    def targets(self, part: slice) -> list[Target]:
        """The target of each of those frames, with its bands joined again."""
        each = (zip(*(one.targets for one in tracks), strict=True) for tracks in self._tracks(part))
        return [reduce(and_, bands) for frames in each for bands in frames]

    @cached_property
    def windowed(self) -> BoundTarget | None:
        """The bound target of a clip with a window, whose frames cannot be judged one by one."""
        if all(track.window == 1 for track in self.clips[0]):
            return None
        masks = [mask for part in self.frames.parts() for mask in self.frames.transparent(part)]
        bound = bind_tracks(self.clips, self.frames.like, self.wraps, masks, self.first)
        return bound if is_windowed(bound.bands) else None

    def _tracks(self, part: slice) -> list[list[Track]]:
        if len(self.clips) > 1:
            return self.clips[part]
        return [[Track(track.targets[part], 1) for track in self.clips[0]]]

    def _bind(self, part: slice, x: Tensor) -> BoundTarget:
        """For the frames `x`, each by itself."""
        masks = self.frames.transparent(part)
        return bind_tracks(self._tracks(part), x, self.wraps, masks, self.first + part.start)

    def _observed(self, frames: Clip) -> Iterator[tuple[BoundTarget, Observed]]:
        """The one pass that every measurement takes. It reads the frames once, in order."""
        if self.windowed:
            yield self.windowed, frames.collect(self.windowed.observe)
            return
        for part, x in frames:
            bound = self._bind(part, x)
            yield bound, bound.observe(x)

    def _restored(self, y: Tensor, part: slice) -> Tensor:
        """`y` with the colours that its transparent pixels had."""
        if not any(masks := self.frames.transparent(part)):
            return y
        opaque = torch.zeros(y.shape[2:], dtype=torch.bool)
        hidden = torch.stack([mask.ignored if mask else opaque for mask in masks])[:, None]
        return torch.where(hidden.to(y.device), self.frames.read(part), y)


# Images in the user's own types


@dataclass
class UserStretch(Stretch):
    """A stretch of what the user has passed, whose results go back in the same form."""

    source: "_List | _Array" = field(kw_only=True)

    def put(self, part: slice, y: Tensor) -> None:
        """Keep `y` as the result for those frames."""
        self.source.put(self.frames.start + part.start, y)

    def results(self) -> Clip:
        """What has been `put`, as the user will get it."""
        return self.source.results(slice(self.frames.start, self.frames.start + self.frames.length))


def stretches(
    images: object,
    target: Targets,
    one_clip: bool,
    wraps: Wraps = (False, False),
    *,
    bounded: bool = True,
    check: bool = True,
    spare: bool = False,
) -> tuple[list[UserStretch], Callable[[], object]]:
    """Divide `images` up. The function gives them back in their form, once all have been `put`.

    Lists of lists, and arrays with five axes, are videos, and a list of targets has one for each
    video. Anything else is so many images, or, if `one_clip`, the frames of one video.
    `bounded` and `check` are as for `read`. A NumPy array that its owner can `spare` is
    overwritten with the results, if those come in parts.
    """
    items = images if isinstance(images, list | tuple) else None
    each = len(images) if isinstance(images, Array) and images.ndim > 4 else 1  # in one source
    are_videos = axes(images) > 4 or bool(items and all(_is_video(x, one_clip) for x in items))
    are_clips = are_videos or one_clip
    if one_clip and not are_videos:  # the list is one source, and its items are frames
        items = None

    opener = partial(read, bounded=bounded, check=check, keep_alpha=True)
    sources = [
        _Array(one, opener, spare) if axes(one) >= 4 and 0 not in one.shape else _List(one, opener)
        for one in items or [images]
    ]
    count = sum(each if are_clips else source.clip.length for source in sources)
    targets, found, first = iter(for_each(target, count)), [], 0
    for source in sources:
        length = source.clip.length // each
        frames = length if are_clips else 1  # for each target
        for start in range(0, source.clip.length, length):
            own = [*islice(targets, length // frames)]
            clips = [one.tracks(frames, frames) for one in own]
            cut = source.clip.cut(start, start + length)
            found.append(UserStretch(cut, clips, wraps, first, own[0]._follows, source=source))
            first += length

    def result() -> object:
        results = [source.result() for source in sources]
        return type(items)(results) if items else results[0]

    return found, result


def measure_images(images: object, target: Targets, check: bool = True) -> Metrics:
    """The metrics of finished images or videos."""
    found, _ = stretches(images, target, has_clip(target), check=check)
    return concatenated(one.measure() for one in found)


def has_clip(target: Targets) -> bool:
    return any(one.is_clip for one in as_list(target))


def axes(value: object) -> int:
    """Of an array or tensor; 0 for anything else."""
    return value.ndim if isinstance(value, Array) else 0


def _is_video(item: object, expected: bool) -> bool:
    if isinstance(item, Array):
        return expected and item.ndim == 4 and len(item) > 1
    return isinstance(item, list | tuple)


class _List:
    """One image, or a list of frames. Alpha is kept apart, and put back on the results.

    It does not keep its `clip`, which refers to it: the pixels would then outlive the call.
    """

    def __init__(self, given: object, opener: Open):
        self._form = type(given) if isinstance(given, list | tuple) else None
        self._open = opener
        self._items = cast(list[ImageLike], given if self._form else [given])  # `read` checks them
        if not self._items:
            raise ValueError("The list of images is empty.")
        self._first = opener(self._items[0])
        self._restores: dict[int, Callable[[Tensor], ImageLike]] = {}
        self._masks: dict[int, Mask | None] = {}
        self._results = [*self._items]

    @property
    def clip(self) -> Clip:
        first = self._first
        return Clip(len(self._items), first.x, self._read, first.store, None, self._transparent)

    def _frame(self, i: int) -> Tensor:
        batch, first = self._open(self._items[i]) if i else self._first, self._first
        if len(batch.x) != 1:
            raise ValueError(f"Frame {i} is a batch of {len(batch.x)}. Give each frame by itself.")
        if batch.x.shape != first.x.shape or batch.dtype != first.dtype:
            own, usual = (f"{b.dtype} of shape {tuple(b.x.shape[1:])}" for b in (batch, first))
            raise ValueError(
                f"Frame {i} is {own}, and frame 0 is {usual} (channels, height, width). The frames "
                "of a clip must be alike: convert or resize them."
            )
        self._restores[i], (self._masks[i],) = batch.restore, Mask.transparent(batch.alpha)
        return batch.x

    def _read(self, part: slice) -> Tensor:
        images = [self._frame(i) for i in range(part.start, part.stop)]
        return images[0] if len(images) == 1 else torch.cat(images)

    def _transparent(self, part: slice) -> list[Mask | None]:
        for i in range(part.start, part.stop):
            if i not in self._masks:
                self._frame(i)
        return [self._masks[i] for i in range(part.start, part.stop)]

    def put(self, start: int, y: Tensor) -> None:
        for i, image in enumerate(y.split(1), start):
            self._results[i] = self._restores[i](image)

    def results(self, part: slice) -> Clip:
        return _List(self._results[part], self._open).clip

    def result(self) -> object:
        return self._form(self._results) if self._form else self._results[0]


class _Array:
    """`_List`, for an array or a tensor whose last three axes are an image."""

    def __init__(self, given: Array, opener: Open, spare: bool = False):
        self._leading, self._open = given.shape[:-3], opener
        self._items = given.reshape(-1, *given.shape[-3:])
        self._results = self._items  # until `put` makes room, unless they can be spared
        self._first = first = opener(self._items[:1])
        self._has_alpha = math.prod(given.shape[-3:]) > first.x.numel()
        self._masks: dict[int, Mask | None] = {}
        self._spare = spare and isinstance(given, np.ndarray) and given.flags.writeable

    @property
    def clip(self) -> Clip:
        first = self._first
        return Clip(len(self._items), first.x, self._read, first.store, None, self._transparent)

    def _read(self, part: slice) -> Tensor:
        batch = self._first if part.stop == 1 else self._open(self._items[part])
        self._masks |= enumerate(Mask.transparent(batch.alpha, len(batch.x)), part.start)
        return batch.x

    def _transparent(self, part: slice) -> list[Mask | None]:
        indices = range(part.start, part.stop)
        if self._has_alpha and any(i not in self._masks for i in indices):
            self._read(part)
        return [self._masks.get(i) for i in indices]

    def put(self, start: int, y: Tensor) -> None:
        part = slice(start, start + len(y))
        restored = (self._open(self._items[part]) if self._has_alpha else self._first).restore(y)
        if len(y) == len(self._items):
            self._results = restored
            return
        shape = (len(self._items), *restored.shape[1:])
        fits = self._spare and (self._items.shape, self._items.dtype) == (shape, restored.dtype)
        if self._results is self._items and not fits:
            if isinstance(restored, Tensor):
                self._results = restored.new_empty(shape)
            else:
                self._results = np.empty(shape, restored.dtype)
        self._results[part] = restored

    def results(self, part: slice) -> Clip:
        return _Array(self._results[part], self._open).clip

    def result(self) -> Array:
        return self._results.reshape(*self._leading, *self._results.shape[1:])
