"""Measuring and correcting finished images and videos, a few frames at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._maths.metrics import Metrics
from .._warnings import numbered
from .binding import as_list, bind, check_count
from .clip.constraint import ClipConstraint
from .clip.target import ClipTarget
from .frames import Frames, axes
from .lazy_frames import LazyFrames
from .target import Target, Targets


def joined(parts: list[Metrics]) -> Metrics:
    return Metrics(*(torch.cat(values) for values in zip(*parts, strict=True)))


@dataclass
class Stretch:
    """One clip, or some images of one size, with a target for each frame."""

    frames: Frames
    start: int  # in `frames`
    first: int  # among all the images that were given
    targets: list[Target]
    window: int = 1

    def __post_init__(self) -> None:
        self.reel = self.frames.reel.cut(self.start, self.start + len(self.targets))
        windowed = self.window > 1
        self.clip = ClipConstraint(self.targets, self.reel.like, self.window) if windowed else None

    def at(self, part: slice) -> Targets:
        own = self.targets[part]
        return own[0] if all(one is own[0] for one in own) else own

    def observe(self, x: Tensor, part: slice) -> Any:
        return self.clip.observe(x) if self.clip else bind(self.at(part), x).measure(x)

    def metrics(self, observed: list[Any]) -> Metrics:
        return self.clip.metrics(observed) if self.clip else joined(observed)

    def finished(self, reel: LazyFrames) -> Iterator[tuple[slice, Tensor]]:
        """`reel`, which is this stretch's, in the band and rounded as it will be stored."""
        if self.clip:
            with numbered(range(self.first, self.first + reel.length)):
                reel = self.clip.correct(reel)
        for part in reel.parts():
            yield part, reel.keep(reel.read(part)) if self.clip else self._finish(reel, part)

    def _finish(self, reel: LazyFrames, part: slice) -> Tensor:
        x, free = reel.read(part), reel.free_at(part)
        if free is not None and (free == 1).all():
            free = None
        with numbered(range(self.first + part.start, self.first + part.stop)):
            return bind(self.at(part), x).finish(x, reel.store, free)


def stretches(
    images: Any, target: Targets, one_clip: bool, **options: bool
) -> tuple[list[Stretch], Callable[[], Any]]:
    """Divide `images` up. The function gives them back in their form, once all have been `put`.

    Lists of lists, and arrays with five axes, are videos, and a list of targets has one for each
    video. Anything else is so many images, or, if `one_clip`, the frames of one video.
    """
    is_list = isinstance(images, list | tuple)
    if is_list and not images:
        raise ValueError("The list of images is empty.")
    are_videos = axes(images) > 4 or (is_list and all(_is_video(one, one_clip) for one in images))
    split = is_list and (are_videos or not one_clip)
    sources = [Frames(one, **options) for one in (images if split else [images])]
    if are_videos or one_clip:
        each = len(images) if axes(images) > 4 else 1
        lengths = [source.reel.length // each for source in sources]
        units = [(s, i * n, n) for s, n in zip(sources, lengths, strict=True) for i in range(each)]
    else:
        units = [(source, i, 1) for source in sources for i in range(source.reel.length)]
    check_count(target, len(units))
    targets = as_list(target) * (len(units) if isinstance(target, Target) else 1)

    plans: list[list[Any]] = []  # the arguments of each stretch
    first = 0
    for (source, start, length), own in zip(units, targets, strict=True):
        each_frame, window = [own] * length, 1
        if isinstance(own, ClipTarget):
            each_frame, window = own._each_frame(length, length), min(own.window, length)
        if plans and plans[-1][0] is source and not (are_videos or one_clip):
            plans[-1][3] += each_frame
        else:
            plans.append([source, start, first, each_frame, window])
        first += length

    def result() -> Any:
        results = [source.result() for source in sources]
        return type(images)(results) if split else results[0]

    return [Stretch(*plan) for plan in plans], result


def _is_video(item: Any, expected: bool) -> bool:
    return isinstance(item, list | tuple) or (expected and axes(item) == 4 and len(item) > 1)
