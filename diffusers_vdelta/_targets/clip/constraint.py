"""A clip target with a window, on clips of one length."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._maths.finish import Store
from ..._maths.metrics import Metrics, Note
from ..._warnings import name_images, numbered, warn
from ..binding import bind
from ..histogram.constraint import warn_of_ties
from ..histogram.target import HistogramTarget
from ..joint.constraint import join, warn_of_conflict
from ..joint.target import JointTarget
from ..lazy_frames import LazyFrames
from ..target import Constraint, Target
from ..windows import Windows
from .tracks import BlockTrack, HistogramTrack, Track

_TURNS = 6  # of a histogram and blocks


class ClipConstraint(Constraint):
    """`targets` has one for each frame of a clip; `x` may hold several clips."""

    def __init__(self, targets: Sequence[Any], x: Tensor, window: int):
        self.shape, self._targets, self._windows = x.shape, targets, Windows(len(targets), window)
        repeated = [*targets] * max(len(x) // len(targets), 1)
        parts = [repeated]
        if isinstance(targets[0], JointTarget):
            parts = [[one.histogram for one in repeated], [one.blocks for one in repeated]]
        self._tracks: list[Track] = [
            (HistogramTrack if isinstance(part[0], HistogramTarget) else BlockTrack)(
                part, x, self._windows
            )
            for part in parts
        ]
        self._repeated: list[Target] = repeated

    def observe(self, x: Tensor) -> list[Tensor]:
        return [track.observe(x) for track in self._tracks]

    def metrics(self, observed: Sequence[Sequence[Tensor]]) -> Metrics:
        """From what was observed of all the frames, in any number of parts."""
        columns = zip(self._tracks, zip(*observed, strict=True), strict=True)
        return functools.reduce(join, (track.metrics(torch.cat(rows)) for track, rows in columns))

    def measure(self, x: Tensor) -> Metrics:
        return self.metrics([self.observe(x)])

    def note(self, x: Tensor, y: Tensor) -> Note:
        before, after = self.observe(x), self.observe(y)
        return lambda: (self.metrics([before]), self.metrics([after]))

    def steer(self, x: Tensor, free: Tensor | None = None) -> Tensor:
        for track in self._tracks:
            x = track.steer(x, free)
        return x

    def project(self, x: Tensor) -> Tensor:
        """Of each frame by itself, which puts every window in the band too."""
        return bind(self._repeated, x).project(x)

    def finish(self, x: Tensor, store: Store | None, free: Tensor | None = None) -> Tensor:
        frames, clips = len(self._targets), []
        for start in range(0, len(x), frames):
            reel = LazyFrames.of(x, store, free).cut(start, start + frames)
            with numbered(range(start, start + frames)):
                corrected = ClipConstraint(self._targets, reel.like, self._windows.size).correct(
                    reel
                )
            clips.append(reel.keep(corrected.whole()))
        return torch.cat(clips) if free is None else torch.where(free > 0, torch.cat(clips), x)

    def correct(self, reel: LazyFrames) -> LazyFrames:
        """One clip, in the band once it is stored, or else with a warning that says why not."""
        if any(reel.read(part).sum().isnan() for part in reel.parts()):
            return reel  # the run has reported it
        first = None
        for turn in range(_TURNS):
            outcomes = []
            for track in self._tracks:
                reel, reached = track.correct(reel, turn == 0)
                outcomes.append(reached)
            if len(outcomes) == 1 and reached:
                return reel
            first = first or reel
            if len(outcomes) > 1 and reached and not self._outside(reel):
                return reel
            if not all(outcomes):
                break
        assert first is not None
        self._warn(self._outside(first) or [*range(reel.length)], reel.free is not None)
        return first

    def _outside(self, reel: LazyFrames) -> list[int]:
        observed = [self.observe(reel.keep(reel.read(part))) for part in reel.parts()]
        can_move = self._windows.mean(reel.movable.double()) > 0
        return (~self.metrics(observed).in_band.cpu() & can_move).nonzero().flatten().tolist()

    def _warn(self, frames: list[int], has_fixed_pixels: bool) -> None:
        if len(self._tracks) > 1:
            warn_of_conflict(frames)
        elif isinstance(self._tracks[0], HistogramTrack):
            warn_of_ties(frames, has_fixed_pixels)
        else:
            cause = (
                "too little of them may change" if has_fixed_pixels else "8 bits cannot express it"
            )
            warn(
                f"The windows around {name_images(frames)} of the video stay outside the band or "
                f"off its exposure: {cause}. Use a larger delta or window, or fewer blocks."
            )
