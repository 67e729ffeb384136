"""Gains on the blocks of every frame that change slowly, and hold each window in the band."""

import torch
from torch import Tensor

from ..._maths.band import Band
from ..._maths.free import feather
from ..._maths.gain import tone_of
from ..._maths.partition import Partition, resize_labels
from ..lazy_frames import LazyFrames
from ..windows import Windows
from .smoothest import Smoothest

_ROUNDS = 40
_WIDTH = 1.5  # blocks over which a border is blurred: a wider blur overshoots, and flickers more
_PROBE = 0.05  # the loss of log gain by which slopes are measured
_LEAST_SLOPE = 0.02  # of a mean pixel, so that a block that is out of range does not run away


def _weight(reel: LazyFrames, part: slice, band: Band) -> Tensor | None:
    free = reel.free_at(part)
    return None if free is None else feather(free, band)


class Gains:
    """Log gains, (frames, K, m) and one more for each whole channel, fitted on few pixels.

    It is the gains that are smooth, not the blocks' sums: a gain that followed the sums would
    dim the background whenever something bright passed.
    """

    def __init__(self, reel: LazyFrames, band: Band, windows: Windows):
        self._reel, self._band, self._windows = reel, band, windows
        coarse, greys, weights, sums = band.partition.coarse, [], [], []
        for part in reel.parts():
            grey, weight = band.merge_channels(reel.read(part)), _weight(reel, part, band)
            sums.append(band.sums(grey).cpu())
            greys.append(resize_labels(grey, coarse.shape))
            weights += [] if weight is None else [resize_labels(weight, coarse.shape)]
        self._tone = tone_of(torch.cat(greys), band)
        self._weight = torch.cat(weights) if weights else reel.like.new_ones(())
        self.start = torch.cat(sums).double()
        self._sizes = band.partition.sizes.cpu().double()
        self._blocks, self._exposure = 0 * self.start, 0 * self.start[..., :1]
        self._solvers = [Smoothest(windows, reel.movable) for _ in range(2)]
        self.calibrate(self.start)

    def _field(self, partition: Partition, part: slice, less: float = 0.0) -> Tensor:
        like = self._reel.like
        blocks, exposure = (
            v[part].to(like.dtype).to(like.device) for v in (self._blocks, self._exposure)
        )
        return partition.smooth(blocks, _WIDTH).add_(exposure[..., None] - less).clamp_(-12, 12)

    def _sampled(self, less: float = 0.0) -> Tensor:
        coarse = self._band.partition.coarse
        field = self._field(coarse, slice(None), less) * self._weight
        return coarse.means(self._tone.at(field)).cpu().double() * self._sizes

    def calibrate(self, sums: Tensor) -> None:
        """Be told the true block sums under the present gains."""
        self._unsampled = sums - self._sampled()

    def _linearised(self) -> tuple[Tensor, Tensor]:
        """The sums of each frame, and how fast they rise with the log gain."""
        sums = self._sampled()
        slopes = (sums - self._sampled(_PROBE)) / _PROBE + _LEAST_SLOPE * self._sizes + 1e-9
        return sums + self._unsampled, slopes

    def _bounds(self, gains: Tensor, slopes: Tensor, least: Tensor, most: Tensor) -> list[Tensor]:
        """On the windows' mean gains, if their mean sums are to rise by `least` to `most`."""
        mean, movable = self._windows.mean, self._reel.movable.double().view(-1, 1, 1)
        slope = mean(slopes * movable) / mean(movable)
        steps = (least / slope).clamp_max(1), (most / slope).clamp_min(-1)
        far = (-torch.inf, torch.inf)
        return [mean(gains) + step.nan_to_num(end) for step, end in zip(steps, far, strict=True)]

    def fit(self, delta: Tensor, darkest: Tensor, brightest: Tensor) -> None:
        """Aim at shares within `delta`, and at totals in a range. Each has a row for each frame."""
        mean, w_ref = self._windows.mean, self._band.w_ref.cpu().double()
        total = self.start.sum(-1, keepdim=True) + 1e-9
        # Windows say nothing of the first and last few frames, which follow this trend.
        trend = self._windows.smooth((total.clamp(darkest, brightest) / total).clamp_max(20))
        trend = trend.clamp_min(0.05).log() * self._reel.movable.view(-1, 1, 1)
        for _ in range(_ROUNDS):
            before = self._blocks + self._exposure
            sums, slopes = (v.sum(-1, keepdim=True) for v in self._linearised())
            room = mean(darkest - sums), mean(brightest - sums)
            bounds = self._bounds(self._exposure - trend, slopes, *room)
            self._exposure = trend + self._solvers[0](*bounds)

            sums, slopes = self._linearised()
            total = sums.sum(-1, keepdim=True)
            room = mean((w_ref - delta) * total - sums), mean((w_ref + delta) * total - sums)
            self._blocks = self._solvers[1](*self._bounds(self._blocks, slopes, *room))
            if (self._blocks + self._exposure - before).abs().max() < 1e-3:
                break

    def apply(self, x: Tensor, part: slice) -> Tensor:
        band = self._band
        field, weight = self._field(band.partition, part), _weight(self._reel, part, band)
        tone = tone_of(band.merge_channels(x), band)
        return tone.colour(x, tone.at(field if weight is None else field.mul_(weight)))
