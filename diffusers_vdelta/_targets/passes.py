"""Measuring and correcting finished images and videos, a few frames at a time."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from .._projection import Metrics, concatenated
from .._warnings import numbered
from .binding import as_list, bind_tracks, for_each
from .constraint import Wraps
from .driver import Bands, BoundTarget, Observed, Read
from .forced import effect
from .frames import Clip
from .in_memory import UserImages, axes
from .target import Target, Targets, Track


@dataclass
class Stretch:
    """One clip, or some images of one size, with their targets."""

    frames: Clip
    clips: list[list[Track]]  # `Target.tracks` of the one clip, or of each image
    wraps: Wraps = (False, False)
    first: int = 0  # the number of its first image, among all that were given
    put: Callable[[slice, Tensor], None] = lambda part, y: None  # keeps the results of a chunk
    results: Callable[[], Clip] | None = None  # reads those back
    follows: bool = False  # whether each frame's target is that frame of another video

    @cached_property
    def windowed(self) -> Bands | None:
        """The bands of a clip with a window, whose frames cannot be judged one by one."""
        if all(track.window == 1 for track in self.clips[0]):
            return None
        masks = [mask for part in self.frames.parts() for mask in self.frames.transparent(part)]
        bands = bind_tracks(self.clips, self.frames.like, self.wraps, masks).groups[0][1]
        return bands if bands.is_windowed else None

    def _tracks(self, part: slice) -> list[list[Track]]:
        if len(self.clips) > 1:
            return self.clips[part]
        return [[Track(track.targets[part], 1) for track in self.clips[0]]]

    def targets(self, part: slice) -> Targets:
        """One target for all of those frames, or one for each."""
        each: list[Target] = []
        for first, *others in self._tracks(part):
            own = first.targets
            for track in others:
                own = [a & b for a, b in zip(own, track.targets, strict=True)]
            each += own
        return each[0] if all(one is each[0] for one in each) else each

    def bind(self, part: slice, x: Tensor) -> BoundTarget:
        """For the frames `x`, each by itself."""
        return bind_tracks(self._tracks(part), x, self.wraps, self.frames.transparent(part))

    def _numbered(self, part: slice) -> AbstractContextManager[None]:
        """A clip's bands count its frames from the first, and other bands those of `part`."""
        return numbered(
            range(self.first + (0 if self.windowed else part.start), self.first + part.stop)
        )

    def observe(self, x: Tensor, part: slice) -> Observed:
        with self._numbered(part):
            return (
                self.windowed.observe(x, part)
                if self.windowed
                else [*self.bind(part, x).measure(x)]
            )

    def metrics(self, chunks: list[Observed]) -> Metrics:
        return (
            self.windowed.metrics(chunks)
            if self.windowed
            else concatenated(Metrics(*m) for m in chunks)
        )

    def measure(self) -> Metrics:
        """Read the frames once, in order."""
        return self.metrics([self.observe(x, part) for part, x in self.frames])

    def rows(self, read: Read) -> list[Tensor]:
        """`measure`, for whatever is to be `read` of each frame."""
        if self.windowed:
            return [*self.windowed.rows([self.frames.collect(self.observe)], read)]
        rows = []
        for part, x in self.frames:
            with self._numbered(part):
                rows += self.bind(part, x).rows(x, read)
        return rows

    def finish(self, frames: Clip) -> Iterator[tuple[slice, Tensor]]:
        """Yield `frames`, which stand for this stretch's, corrected and rounded as they will be
        stored, and warn of those that stay outside the band."""
        if self.windowed:
            chunks = self.windowed.finish(frames)
            while True:
                with self._numbered(slice(0, frames.length)):  # which must not last over a yield
                    if (chunk := next(chunks, None)) is None:
                        return
                yield chunk[0], self._restored(chunk[1], chunk[0])
        for part, x in frames:
            free = frames.free_at(part)
            if free is not None and (free == 1).all():
                free = None
            with self._numbered(part):
                y = self.bind(part, x).finish(x, frames.store, free, frames.is_exact)
            yield part, self._restored(y, part)

    def _restored(self, y: Tensor, part: slice) -> Tensor:
        """`y` with the colours that its transparent pixels had."""
        if not any(masks := self.frames.transparent(part)):
            return y
        opaque = torch.zeros(y.shape[2:], dtype=torch.bool)
        hidden = torch.stack([mask.ignored if mask else opaque for mask in masks])[:, None]
        return torch.where(hidden.to(y.device), self.frames.read(part), y)

    def effects(self, part: slice, y: Tensor) -> Iterator[Tensor]:
        """What the correction to `y` did to the visible pixels of each image: `forced.effect`."""
        masks = self.frames.transparent(part) or [None] * len(y)
        for before, after, mask in zip(self.frames.read(part), y, masks, strict=True):
            shown = ~mask.ignored if mask and not mask.ignored.all() else slice(None)
            yield effect(before[:, shown], after[:, shown]).cpu().float()


def stretches(
    images: object,
    target: Targets,
    one_clip: bool,
    wraps: Wraps = (False, False),
    **options: bool,
) -> tuple[list[Stretch], Callable[[], object]]:
    """Divide `images` up. The function gives them back in their form, once all have been `put`.

    Lists of lists, and arrays with five axes, are videos, and a list of targets has one for each
    video. Anything else is so many images, or, if `one_clip`, the frames of one video.
    `options` are those of `UserImages`.
    """
    items = images if isinstance(images, list | tuple) else None
    if items is not None and not items:
        raise ValueError("The list of images is empty.")
    are_videos = axes(images) > 4 or bool(items and all(_is_video(one, one_clip) for one in items))
    split = items if are_videos or not one_clip else None
    sources = [UserImages(one, **options) for one in split or [images]]
    # Each stretch is a source, where it starts in that, and the lengths of its clips.
    if are_videos or one_clip:
        each = len(images) if axes(images) > 4 else 1  # type: ignore[arg-type]
        lengths = [source.clip.length // each for source in sources]
        plans = [
            (s, i * n, [n]) for s, n in zip(sources, lengths, strict=True) for i in range(each)
        ]
    else:
        plans = [(source, 0, [1] * source.clip.length) for source in sources]
    targets = iter(for_each(target, sum(len(lengths) for *_, lengths in plans)))
    found: list[Stretch] = []
    first = 0
    for source, start, lengths in plans:
        frames = source.clip.cut(start, start + sum(lengths))
        own = [next(targets) for _ in lengths]
        clips = [one.tracks(length, length) for one, length in zip(own, lengths, strict=True)]
        put, results = (
            partial(source.put, start),
            partial(source.results, start, start + sum(lengths)),
        )
        found.append(Stretch(frames, clips, wraps, first, put, results, own[0]._follows))
        first += frames.length

    def result() -> object:
        results = [source.result() for source in sources]
        return type(split)(results) if split else results[0]

    return found, result


def measure_images(images: object, target: Targets, **options: bool) -> Metrics:
    """The metrics of finished images or videos, with the `options` of `UserImages`."""
    found, _ = stretches(images, target, has_clip(target), (False, False), **options)
    return concatenated(one.measure() for one in found)


def has_clip(target: Targets) -> bool:
    return any(one.is_clip for one in as_list(target))


def _is_video(item: object, expected: bool) -> bool:
    if isinstance(item, list | tuple):
        return True
    return expected and axes(item) == 4 and len(item) > 1  # type: ignore[arg-type]
