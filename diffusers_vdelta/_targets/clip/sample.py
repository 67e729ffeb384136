"""Fit a correction on a *sample*, the same few pixels of each frame, and apply it to the frames.

A long clip is fitted in overlapping segments that fade into each other, so that memory does not
grow with its length. Nothing here is promised: the caller checks what was saved.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._device import on_host, upload
from ..._warnings import numbered
from ..binding import bind_tracks
from ..finishing import correct, verified
from ..frames import Change, Chunks, Clip, Scope, Store, spread_pixels
from ..target import Track
from .transitions import Fade, Joins

SAMPLE_PIXELS = 1 << 14
_IN_MEMORY = 1 << 22  # bytes
_WHITE = 65535  # of the sample, which is kept in 16 bits
_SEGMENT = 96  # frames, about
_OVERLAP = 2  # windows
_FEW_PIXELS = 1 << 16  # up to which a table of colours saves no time

FrameMap = Callable[[Tensor], Tensor]


class FrameChange(NamedTuple):
    """One change of one frame."""

    apply: FrameMap
    is_colour_map: bool


FrameChanges = list[FrameChange]


class NeedsEveryPixel(Exception):
    """The correction of this target cannot be carried over from a sample."""


# Taking a sample


def pixels_of(like: Tensor, seed: int = 0) -> Tensor:
    return spread_pixels(like.shape[2], like.shape[3], SAMPLE_PIXELS, seed)


@contextmanager
def sample_of(
    frames: Iterable[Tensor], like: Tensor, store: Store | None, folder: Path | None
) -> Iterator[Clip]:
    """From the `pixels_of` frames that are `like` that one, a few at a time.

    They wait in a temporary file in `folder`, if any, so that memory does not grow with the clip.
    """
    shape = (like.shape[1], *pixels_of(like).shape)
    size = 2 * int(np.prod(shape))
    most, place = (_IN_MEMORY, str(folder)) if folder else (0, None)
    with tempfile.SpooledTemporaryFile(most, dir=place) as file:
        for x in frames:
            file.write(np.rint(x.cpu().numpy().clip(0, 1) * _WHITE).astype(np.uint16).tobytes())
        length = file.tell() // size

        def read(part: slice) -> Tensor:
            file.seek(part.start * size)
            values = np.frombuffer(file.read((part.stop - part.start) * size), np.uint16)
            return upload(torch.from_numpy(values / np.float32(_WHITE)).view(-1, *shape), like)

        yield Clip(length, like.new_zeros(()).expand(1, *shape), read, store, is_sample=True)


# Fitting on it


def fitted_changes(
    sample: Clip, tracks: list[Track], first: bool, joins: Joins | None
) -> Iterator[FrameChanges]:
    """For each frame, the changes that bring `sample` into the band.

    `first` is as in `Constraint.correct_frames`. The changes level `joins` too.
    """
    sample = replace(joins.levelled(sample) if joins else sample, known={})
    overlap = _OVERLAP * max(4, *(track.window for track in tracks))
    rest = sample.length - overlap
    count = max(1, round(rest / max(_SEGMENT, 2 * overlap)))
    tail: list[FrameChanges] = []  # for the frames that the segment before shares with this one
    for start, stop in pairwise(i * rest // count for i in range(count + 1)):
        each = _fit(sample, tracks, slice(start, stop + overlap), first)
        for i, old in enumerate(tail):
            each[i] = _blended(old, each[i], (i + 0.5) / overlap)
        if stop < rest:
            each, tail = each[:-overlap], each[-overlap:]
        for index, changes in enumerate(each, start):
            yield [_of_frame(joins.level, "colours", index), *changes] if joins else changes


def _fit(sample: Clip, tracks: list[Track], span: slice, first: bool) -> list[FrameChanges]:
    """For each frame of one segment. It warns if the sample stays outside a band."""
    frames = sample.cut(span.start, span.stop)
    tracks = [Track(track.targets[span], track.window) for track in tracks]
    broken = torch.zeros(frames.length, dtype=torch.bool)
    masks = frames.transparent(slice(0, frames.length))
    numbers = range(span.start, span.stop)
    try:
        bound = bind_tracks([tracks], frames.like, transparent=masks)
        if len(bound.groups) > 1:
            raise NeedsEveryPixel
        with numbered(numbers):
            corrected = correct(bound.bands, frames, broken, first)
    except ValueError as error:  # such as a region too small for the sample
        raise NeedsEveryPixel from error
    if any(scope == "this size" for _, scope in corrected.changes):
        raise NeedsEveryPixel
    for _ in verified(bound.bands, corrected, broken, numbers):
        pass
    return [[_of_frame(*change, i) for change in corrected.changes] for i in range(frames.length)]


def _of_frame(change: Change, scope: Scope, index: int) -> FrameChange:
    return FrameChange(lambda x: change(x, slice(index, index + 1)), scope == "colours")


def _blended(old: FrameChanges, new: FrameChanges, weight: float) -> FrameChanges:
    is_map = all(change.is_colour_map for change in old + new)
    return [FrameChange(lambda x: in_turn(old, x).lerp(in_turn(new, x), weight), is_map)]


def faded(changes: FrameChanges, fade: Fade) -> FrameChanges:
    """The `changes` of a whole frame, for one in a fade."""
    faint = partial(fade.faintly, partial(in_turn, changes))
    is_map = all(change.is_colour_map for change in changes)
    return [FrameChange(faint, is_map)] if fade.strength > 0 else []


# Applying it


def apply_changes(frames: Clip, each: Iterator[FrameChanges]) -> Chunks:
    """Yield each of `frames` after its changes, in memory that the next may reuse."""
    map_colours = _colour_mapper(frames.like)
    for index, changes in enumerate(each):
        x = frames.read(part := slice(index, index + 1))
        # Neighbouring maps of colours are composed.
        for is_map, run in groupby(changes, lambda change: change.is_colour_map):
            composed = partial(in_turn, [*run])
            x = map_colours(composed, x) if is_map else composed(x)
        yield part, x


def in_turn(changes: Sequence[FrameChange], x: Tensor) -> Tensor:
    for change in changes:
        x = change.apply(x)
    return x


def _colour_mapper(like: Tensor) -> Callable[[FrameMap, Tensor], Tensor]:
    """A function that applies a map of colours to one frame: through a table, if that is faster."""
    _, channels, height, width = like.shape
    if channels == 3 and height * width > _FEW_PIXELS and on_host(like):
        with suppress(ImportError):  # animations need no PyAV
            from ..._files.video.planes import ColourLookup

            lookup = ColourLookup(height, width)
            return lambda change, x: lookup.apply(change, x.float()).to(x)
    return lambda change, x: change(x)
