"""One kind of band, held for the mean over each window of a clip."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._maths.metrics import Metrics, mass_metrics, metrics
from ..._maths.solver import shares
from ..._warnings import muted
from ..block.spec import make_band
from ..block.target import BlockTarget
from ..histogram.constraint import HistogramConstraint
from ..histogram.correct import correct
from ..histogram.target import HistogramTarget
from ..lazy_frames import LazyFrames
from ..windows import Windows
from .gains import Gains

_AIMS = (0.92, 0.85, 0.7, 0.5)  # parts of δ: each attempt leaves more for rounding and sampling


class Track(Protocol):
    def observe(self, x: Tensor) -> Tensor:
        """What `metrics` needs of any few frames, with a row for each."""

    def metrics(self, observed: Tensor) -> Metrics:
        """From the rows of all the frames."""

    def steer(self, x: Tensor, free: Tensor | None) -> Tensor: ...

    def correct(self, reel: LazyFrames, first: bool) -> tuple[LazyFrames, bool]:
        """The clip after a correction, which may not be its `first`, and whether that sufficed."""


class HistogramTrack:
    def __init__(self, targets: Sequence[HistogramTarget], like: Tensor, windows: Windows):
        bound = HistogramConstraint([one._reference for one in targets], like, windows)
        self._tally, self._steer = bound.tally, bound.steer

    def observe(self, x: Tensor) -> Tensor:
        return self._tally.levels(x)

    def metrics(self, observed: Tensor) -> Metrics:
        return self._tally.metrics(observed)

    def steer(self, x: Tensor, free: Tensor | None) -> Tensor:
        return self._steer(x, free)

    def correct(self, reel: LazyFrames, first: bool) -> tuple[LazyFrames, bool]:
        return correct(reel, self._tally, approach=first)


class BlockTrack:
    """A window's shares are those of its mean image, so bright frames count for more."""

    def __init__(self, targets: Sequence[BlockTarget], like: Tensor, windows: Windows):
        self._targets, self._windows = targets, windows
        self._band = make_band([one._spec for one in targets], like)
        self._first = make_band([targets[0]._spec], like)
        self._bound = BlockTarget._bind(targets, like, 1)

    def observe(self, x: Tensor) -> Tensor:
        sums = self._band.sums(x)
        v = metrics(x, self._first).V  # which no reference enters
        return torch.cat([sums, v.view(-1, 1, 1).expand(-1, sums.shape[1], 1)], -1)

    def _of_windows(self, sums: Tensor) -> list[Tensor]:
        """w, w_ref, δ and the slack."""
        band, mean = self._band, self._windows.mean
        total = sums.sum(-1, keepdim=True) + 1e-12
        given = (value.to(sums.device) for value in (band.w_ref, band.delta, band.slack))
        return [shares(mean(sums)), *(mean(value * total) / mean(total) for value in given)]

    def metrics(self, observed: Tensor) -> Metrics:
        v = self._windows.mean(observed[:, 0, -1])
        return Metrics(v, *mass_metrics(*self._of_windows(observed[..., :-1])))

    def steer(self, x: Tensor, free: Tensor | None) -> Tensor:
        """Each frame gets the mean of the gains that would steer its windows' mean images."""
        mean, floor = self._windows.mean(x), 0.02
        own = None if free is None else free.amax(0, keepdim=True)
        gain = (self._bound.steer(mean, own) + floor) / (mean + floor)
        y = ((x + floor) * self._windows.spread(gain) - floor).clamp_(0, 1)
        return y if free is None else torch.lerp(x, y, free.to(x.dtype))

    def _holds(self, sums: Tensor, reel: LazyFrames) -> bool:
        mean = self._windows.mean
        w, w_ref, delta, slack = self._of_windows(sums)
        total = mean(sums.sum(-1, keepdim=True))
        darkest, brightest = (mean(end.clamp_max(1e30)) for end in self._exposures())
        inside = ((w - w_ref).abs() <= torch.maximum(delta - slack, slack)).all(-1, keepdim=True)
        inside &= (darkest <= total) & (total <= brightest)
        return bool((inside.flatten(1).all(1) | (mean(reel.movable.double()) == 0)).all())

    def _exposures(self) -> list[Tensor]:
        return [end.cpu().double() for end in self._band.exposures()]

    def _stored_sums(self, reel: LazyFrames) -> list[Tensor]:
        """As the clip is stored, and in 8 bits."""
        rows: list[Any] = []
        for part in reel.parts():
            x = reel.keep(reel.read(part))
            forms = [x] if reel.store is None else [x, LazyFrames.of(x).keep(x)]
            rows.append([self._band.sums(form).cpu().double() for form in forms])
        return [torch.cat(column) for column in zip(*rows, strict=True)]

    def correct(self, reel: LazyFrames, first: bool) -> tuple[LazyFrames, bool]:
        if all(self._holds(sums, reel) for sums in self._stored_sums(reel)):
            return reel, True
        gains, delta = Gains(reel, self._band, self._windows), self._band.delta.cpu().double()
        darkest, brightest = self._exposures()
        level = self._band.partition.sizes.sum().item() / 255
        free = self._band.total.isnan().cpu()  # then the clip keeps the brightness that it has
        own = gains.start.sum(-1, keepdim=True)
        darkest, brightest = (
            darkest.where(~free, own - level),
            brightest.where(~free, own + level),
        )
        for aim in _AIMS:
            margin = ((brightest - darkest) / 2).clamp_max(level) * (1.15 - aim)
            gains.fit(aim * delta, darkest + margin, brightest - margin)
            result = reel.then(gains.apply)
            forms = self._stored_sums(result)
            if all(self._holds(sums, reel) for sums in forms):
                return result, True
            gains.calibrate(forms[-1])
        result = reel.then(self._each_frame(reel))
        return result, all(self._holds(sums, reel) for sums in self._stored_sums(result))

    def _each_frame(self, reel: LazyFrames) -> Any:
        """The last resort: if every frame is in the band, so is every mean of them."""

        def change(x: Tensor, part: slice) -> Tensor:
            with muted():
                bound = BlockTarget._bind(self._targets[part], x, 1)
                return bound.finish(x, reel.store, reel.free_at(part))

        return change
