"""Measuring and correcting finished images and videos, a few frames at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from torch import Tensor

from .._maths.metrics import Metrics, concatenated
from .._warnings import numbered
from .binding import as_list, bind_tracks, for_each
from .constraint import Wraps
from .driver import Bands, BoundTarget, Observed
from .frames import Frames, axes
from .lazy_frames import LazyFrames
from .target import Target, Targets, Track

joined = concatenated


@dataclass
class Stretch:
    """One clip, or some images of one size, with their targets."""

    source: Frames
    start: int  # in `source`
    first: int  # among all the images that were given
    clips: list[list[Track]]  # of the one clip, or of each image
    wraps: Wraps
    _clip: Bands | None = field(init=False, default=None)

    @property
    def frames(self) -> LazyFrames:
        length = sum(len(tracks[0].targets) for tracks in self.clips)
        return self.source.lazy.cut(self.start, self.start + length)

    reel = frames

    @property
    def clip(self) -> Bands | None:
        """The bands of a clip with a window, whose frames cannot be judged one by one."""
        if self._clip is None and any(track.window > 1 for track in self.clips[0]):
            self._clip = bind_tracks(self.clips, self.source.lazy.like, self.wraps).groups[0][1]
        return self._clip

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
        return bind_tracks(self._tracks(part), x, self.wraps)

    def observe(self, x: Tensor, part: slice) -> Observed:
        return self.clip.observe(x, part) if self.clip else [*self.bind(part, x).measure(x)]

    def metrics(self, chunks: list[Observed]) -> Metrics:
        return self.clip.metrics(chunks) if self.clip else concatenated(Metrics(*m) for m in chunks)

    def finish(self, frames: LazyFrames) -> Iterator[tuple[slice, Tensor]]:
        """Yield `frames`, which stand for this stretch's, in the band and rounded to be stored."""
        if self.clip:
            with numbered(range(self.first, self.first + frames.length)):
                yield from self.clip.finish(frames)
            return
        for part, x in frames:
            free = frames.free_at(part)
            if free is not None and (free == 1).all():
                free = None
            with numbered(range(self.first + part.start, self.first + part.stop)):
                y = self.bind(part, x).finish(x, frames.store, free)
            yield part, y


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
    `options` are those of `Frames`.
    """
    items = images if isinstance(images, list | tuple) else None
    if items is not None and not items:
        raise ValueError("The list of images is empty.")
    are_videos = axes(images) > 4 or bool(items and all(_is_video(one, one_clip) for one in items))
    split = items if are_videos or not one_clip else None
    sources = [Frames(one, **options) for one in split or [images]]
    if are_videos or one_clip:
        each = len(images) if axes(images) > 4 else 1  # type: ignore[arg-type]
        lengths = [source.lazy.length // each for source in sources]
        units = [(s, i * n, n) for s, n in zip(sources, lengths, strict=True) for i in range(each)]
    else:
        units = [(source, i, 1) for source in sources for i in range(source.lazy.length)]

    found: list[Stretch] = []
    first = 0
    for (source, start, length), own in zip(units, for_each(target, len(units)), strict=True):
        if not found or found[-1].source is not source or are_videos or one_clip:
            found.append(Stretch(source, start, first, [], wraps))
        found[-1].clips.append(own.tracks(length, length))
        first += length

    def result() -> object:
        results = [source.result() for source in sources]
        return type(split)(results) if split else results[0]

    return found, result


def measure_images(images: object, target: Targets, **options: bool) -> Metrics:
    """The metrics of finished images or videos, with the `options` of `Frames`."""
    found, _ = stretches(images, target, has_clip(target), (False, False), **options)
    return concatenated(
        one.metrics([one.observe(x, part) for part, x in one.frames]) for one in found
    )


def has_clip(target: Targets) -> bool:
    return any(one.is_clip for one in as_list(target))


def _is_video(item: object, expected: bool) -> bool:
    if isinstance(item, list | tuple):
        return True
    return expected and axes(item) == 4 and len(item) > 1  # type: ignore[arg-type]
