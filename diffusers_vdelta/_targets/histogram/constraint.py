"""Histogram targets on a batch."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..._device import upload
from ..._projection import Metrics, Note
from ..._warnings import name_images, warn
from ..constraint import Constraint
from ..frames import Clip
from ..windows import Windows
from .correct import correct
from .flows import Flow, kl_flow, short_flow
from .reference import Reference
from .steer import Steering
from .tally import Tally


class HistogramConstraint(Constraint):
    """One reference for all images or one for each, with their bins and mask in common."""

    name = "the histogram"
    _may_stop_short = True

    def __init__(self, references: Sequence[Reference], like: Tensor):
        self._references, self._like = references, like.new_empty(()).expand(1, *like.shape[1:])
        self.delta = references[0].delta

    @cached_property
    def tally(self) -> Tally:
        return Tally(self._references, self._like, self.windows, self.transparent, self.wraps)

    @cached_property
    def _steering(self) -> Steering:
        return Steering(self.tally, self._like)

    @property
    def group(self) -> Hashable:
        return self._references[0].bins, self._references[0].ignore

    def stack(self, each: Sequence["HistogramConstraint"], windows: Windows) -> Constraint:  # type: ignore[override]
        each = each[:1] if len({*each}) == 1 else each  # as for the frames of a clip
        own = HistogramConstraint([one._references[0] for one in each], self._like)
        own.windows, own.wraps, own.transparent = windows, self.wraps, self.transparent
        own.tally = Tally(own._references, self._like, windows, self.transparent, self.wraps)
        return own

    def statistics(self, x: Tensor) -> Tensor:
        return self.tally.binned(self.observe(x))

    def observe(self, x: Tensor, frames: slice = slice(None)) -> Tensor:
        return self.tally.levels(x)

    def metrics(self, observed: Tensor) -> Metrics:
        return self.tally.metrics(observed)

    def _measured_shares(self, observed: Tensor) -> Tensor:
        return self.tally.binned(self.windows.mean(observed))

    def note(self, x: Tensor, y: Tensor) -> Note:
        """In fewer operations than observing each takes."""
        before, after = self.observe(torch.cat([x, y])).chunk(2)
        return lambda: (self.metrics(before), self.metrics(after))

    def steer(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        y = self._steering(x)
        return y if mask is None else torch.lerp(x, y, upload(mask, x))

    def correct_frames(self, frames: Clip, first: bool = True) -> Clip:
        if self.windows.size > 1 or frames.is_sample:
            return correct(frames, self.tally, first)
        return self._each_frame(frames, first, short_flow)

    def _each_frame(self, frames: Clip, first: bool, flow: Flow) -> Clip:
        def change(x: Tensor, part: slice) -> Tensor:
            chunk, results = frames.holding(x, part), []
            for i, image in enumerate(x.split(1)):
                if not image.sum().isnan():
                    reference = self._references[(part.start + i) % len(self._references)]
                    tally = Tally([reference], image, Windows(), self.transparent, self.wraps)
                    image = correct(chunk.cut(i, i + 1), tally, first, flow).whole()
                results.append(image)
            return torch.cat(results) if len(results) > 1 else results[0]

        return frames.then(change)

    def project(self, x: Tensor) -> Tensor:
        """The rows of each frame are cut in turn at the shares w*, until all are in the band."""
        if x.is_meta:
            return x
        frames = Clip.of(x.clamp(0, 1), lambda same: same)
        y = self._each_frame(frames, False, kl_flow).whole()
        missed = ~self.accepts(self.observe(y)) & ~y.sum((1, 2, 3)).isnan()
        if images := missed.nonzero().flatten().tolist():
            warn(self.explain(name_images(images), False))
        return y

    def explain(self, images: str, masked: bool) -> str:
        fixed = ", or too few of the measured pixels may change" * masked
        return (
            f"No smooth map of colours brings {images} into the histogram's band: too many pixels "
            f"tie at one colour, or nearly, as in a flat or clipped area{fixed}. The result is "
            "near the reference's colours, but outside the band. Use a larger delta or fewer "
            "bins, or leave the area out with ignore=."
        )
