"""Carry a correction over from a sample of a clip's pixels to its frames, as steps for each.

A long clip is fitted in overlapping segments that fade into each other, so that memory does not
grow with its length. Nothing here is promised: the caller checks what was saved.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ..._device import on_host
from ..._warnings import numbered
from ..binding import bind_tracks
from ..finishing import correct, verified
from ..frames import Change, Clip, Scope
from ..target import Track
from .fades import Fades
from .joins import Joins

_SEGMENT = 96  # frames, about
_OVERLAP = 2  # windows
_FEW_PIXELS = 1 << 16  # up to which a table of colours saves no time

FrameMap = Callable[[Tensor], Tensor]


class FrameChange(NamedTuple):
    """A change of one frame."""

    apply: FrameMap
    is_colour_map: bool


class NeedsEveryPixel(Exception):
    """The correction of this target cannot be carried over from a sample."""


def _fit(frames: Clip, tracks: list[Track], first: bool) -> Sequence[tuple[Change, Scope]]:
    """It warns if the sample stays outside a band."""
    broken = torch.zeros(frames.length, dtype=torch.bool)
    masks = frames.transparent(slice(0, frames.length))
    try:
        group, *others = bind_tracks([tracks], frames.like, transparent=masks).groups
        corrected = correct(group.bands, frames, broken, first)
    except ValueError as error:  # such as a region too small for the sample
        raise NeedsEveryPixel from error
    if others or any(scope == "this size" for _, scope in corrected.changes):
        raise NeedsEveryPixel
    for _ in verified(group.bands, corrected, broken, group.images):
        pass
    return corrected.changes


def _spans(length: int, window: int) -> list[slice]:
    overlap = _OVERLAP * max(window, 4)
    count = max(1, round((length - overlap) / max(_SEGMENT, 2 * overlap)))
    starts = [i * (length - overlap) // count for i in range(count + 1)]
    return [slice(starts[i], starts[i + 1] + overlap) for i in range(count)]


def in_turn(steps: Sequence[FrameChange], x: Tensor) -> Tensor:
    for step in steps:
        x = step.apply(x)
    return x


def _at(change: Change, index: int, x: Tensor) -> Tensor:
    return change(x, slice(index, index + 1))


def _faded(
    old: Sequence[FrameChange], new: Sequence[FrameChange], fade: float, x: Tensor
) -> Tensor:
    return in_turn(old, x).lerp(in_turn(new, x), fade)


def fitted_steps(
    sample: Clip, tracks: list[Track], first: bool = True, joins: Joins | None = None
) -> Iterator[list[FrameChange]]:
    """For each frame, the steps that bring `sample` into the band.

    `first` is as in `Constraint.correct_frames`. The steps level `joins` too.
    """
    sample = replace(joins.levelled(sample) if joins else sample, known={})
    spans = _spans(sample.length, max(track.window for track in tracks))
    active: list[tuple[slice, Sequence[tuple[Change, Scope]]]] = []
    for index in range(sample.length):
        active = [(span, changes) for span, changes in active if span.stop > index]
        if spans and spans[0].start == index:
            span = spans.pop(0)
            own = [Track(track.targets[span], track.window) for track in tracks]
            with numbered(range(span.start, span.stop)):
                active.append((span, _fit(sample.cut(span.start, span.stop), own, first)))
        steps, *new = (
            [
                FrameChange(partial(_at, c, index - span.start), scope == "colours")
                for c, scope in changes
            ]
            for span, changes in active
        )
        if new:
            start, stop = active[1][0].start, active[0][0].stop
            fade = (index - start + 0.5) / (stop - start)
            is_map = all(step.is_colour_map for step in steps + new[0])
            steps = [FrameChange(partial(_faded, steps, new[0], fade), is_map)]
        yield [FrameChange(partial(_at, joins.level, index), True), *steps] if joins else steps


def _colour_mapper(like: Tensor) -> Callable[[FrameMap, Tensor], Tensor]:
    """A function that applies a map of colours to one frame: through a table, if that is faster."""
    _, channels, height, width = like.shape
    if channels == 3 and height * width > _FEW_PIXELS and on_host(like):
        with suppress(ImportError):  # animations need no PyAV
            from ..._files.video.planes import ColourLookup

            lookup = ColourLookup(height, width)
            return lambda change, x: lookup.apply(change, x.float()).to(x)
    return lambda change, x: change(x)


def all_steps(
    stages: Sequence[Iterator[list[FrameChange]]], fades: Fades
) -> Iterator[list[FrameChange]]:
    """For each frame, its steps of every stage."""
    for index, each in enumerate(zip(*stages, strict=True)):
        steps = [step for own in each for step in own]
        if fade := fades.get(index):
            faint = partial(fade.faintly, partial(in_turn, steps))
            steps = [FrameChange(faint, all(s.is_colour_map for s in steps))] * (fade.strength > 0)
        yield steps


def apply_steps(frames: Clip, each: Iterator[list[FrameChange]]) -> Iterator[tuple[slice, Tensor]]:
    """Yield each of `frames` after its steps, in memory that the next may reuse."""
    map_colours = _colour_mapper(frames.like)
    for index, steps in enumerate(each):
        x = frames.read(part := slice(index, index + 1))
        # Neighbouring maps of colours are composed.
        for is_map, run in groupby(steps, lambda step: step.is_colour_map):
            composed = partial(in_turn, [*run])
            x = map_colours(composed, x) if is_map else composed(x)
        yield part, x
