"""Histogram targets on a batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._maths.finish import Store
from ..._maths.metrics import Metrics, Note
from ..._maths.rounding import to_8_bits
from ..._warnings import name_images, warn
from ..lazy_frames import LazyFrames
from ..target import Constraint
from ..windows import Windows
from .correct import correct
from .flows import Flow, kl_flow, short_flow
from .reference import Reference
from .steer import Steering
from .tally import Tally


class HistogramConstraint(Constraint):
    """One reference for all images or one for each, with their bins and mask in common."""

    def __init__(self, references: Sequence[Reference], x: Tensor, windows: Windows | None = None):
        self.shape, self._references = x.shape, references
        self.tally = Tally(references, x, windows or Windows())
        self._steering = Steering(self.tally, x)

    def measure(self, x: Tensor) -> Metrics:
        return self.tally.metrics(self.tally.levels(x))

    def note(self, x: Tensor, y: Tensor) -> Note:
        tally = self.tally
        before, after = tally.levels(torch.cat([x, y])).chunk(2)
        return lambda: (tally.metrics(before), tally.metrics(after))

    def steer(self, x: Tensor, free: Tensor | None = None) -> Tensor:
        y = self._steering(x)
        return y if free is None else torch.lerp(x, y, free.to(x.dtype))

    def correct(
        self,
        x: Tensor,
        store: Store | None,
        free: Tensor | None,
        approach: bool = True,
        flow: Flow = short_flow,
    ) -> tuple[Tensor, list[int]]:
        """Each image by itself, not yet rounded, and the indices of those that stay outside."""
        results, failed = [], []
        for i, image in enumerate(x.split(1)):
            own = None if free is None else free.expand(len(x), -1, -1, -1)[i : i + 1]
            reel = LazyFrames.of(image, store, own)
            if not image.sum().isnan():
                reference = self._references[i % len(self._references)]
                reel, reached = correct(reel, Tally([reference], image, Windows()), approach, flow)
                failed += [] if reached else [i]
            results.append(reel.whole())
        return torch.cat(results) if len(results) > 1 else results[0], failed

    def finish(self, x: Tensor, store: Store | None, free: Tensor | None = None) -> Tensor:
        y, failed = self.correct(x, store, free)
        if failed:
            warn_of_ties(failed, free is not None)
        y = (store or to_8_bits)(y)
        return y if free is None else torch.where(free > 0, y, x)

    def project(self, x: Tensor) -> Tensor:
        """The rows are cut in turn at the shares w*, until all are in the band."""
        if x.is_meta:
            return x
        y, failed = self.correct(x.clamp(0, 1), lambda same: same, None, False, kl_flow)
        if failed:
            warn_of_ties(failed, False)
        return y


def warn_of_ties(failed: Sequence[int], has_fixed_pixels: bool) -> None:
    fixed = ", or too few of the measured pixels may change" * has_fixed_pixels
    warn(
        f"No smooth map of colours brings {name_images(failed)} into the histogram's band: too "
        f"many pixels tie at one colour, or nearly, as in a flat or clipped area{fixed}. The "
        "result is near the reference's colours, but outside the band. Use a larger delta or "
        "fewer bins, or leave the area out with ignore=."
    )
