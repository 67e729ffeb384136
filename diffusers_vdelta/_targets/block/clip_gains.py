"""Gains on the blocks of every frame that change slowly, and hold each window in the band."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..._device import exact, upload
from ..frames import Clip
from ..mask import resize_labels
from ..windows import Windows
from .band import Band
from .fit import Response
from .gain import feather
from .geometry.partition import Partition
from .smoothest import Smoothest
from .tone import Tone

_AIMS = (0.92, 0.85, 0.7, 0.5)  # parts of δ: each attempt leaves more for rounding and sampling
_ROUNDS = 40
_WIDTH = 1.5  # blocks over which a border is blurred: a wider blur overshoots, and flickers more
_PROBE = 0.05  # the loss of log gain by which slopes are measured
_LEAST_SLOPE = 0.02  # of a mean pixel, so that a block that is out of range does not run away


def correct_clip(frames: Clip, band: Band, windows: Windows) -> Clip | None:
    """The clip with every window in the band once it is stored; None if no smooth gains do that."""

    def stored_sums(clip: Clip) -> list[Tensor]:
        rows = [[exact(band.sums(form)) for form in clip.forms(x)] for _, x in clip]
        return [torch.cat(column) for column in zip(*rows, strict=True)]

    def holds(forms: list[Tensor]) -> bool:
        pinned = windows.mean(frames.movable.double()) == 0
        return all((band.accepts(sums, windows=windows) | pinned).all() for sums in forms)

    if holds(stored_sums(frames)):
        return frames
    gains, level = Gains(frames, band, windows), band.partition.sizes.sum().item() / 255
    # Where exposure is free, the clip keeps the brightness that it has.
    held, own = ~band.total.isnan().cpu(), gains.start.sum(-1, keepdim=True)
    darkest, brightest = map(exact, band.exposures())
    darkest, brightest = darkest.where(held, own - level), brightest.where(held, own + level)
    for aim in _AIMS:
        margin = ((brightest - darkest) / 2).clamp_max(level) * (1.15 - aim)
        gains.fit(aim * exact(band.delta), darkest + margin, brightest - margin)
        result = frames.then(gains.apply, scope="any size")
        if holds(forms := stored_sums(result)):
            return result
        gains.calibrate(forms[-1])
    return None


def _weight(frames: Clip, part: slice, band: Band) -> Tensor | None:
    free = frames.free_at(part)
    return None if free is None else feather(free, band)


class Gains:
    """Log gains, (frames, K, m) and one more for each whole channel, fitted on few pixels.

    It is the gains that are smooth, not the blocks' sums: a gain that followed the sums would
    dim the background whenever something bright passed.
    """

    def __init__(self, frames: Clip, band: Band, windows: Windows):
        self._frames, self._band, self._windows = frames, band, windows
        coarse, greys, weights, sums = band.partition.coarse, [], [], []
        for part in frames.parts():
            grey, weight = band.merge_channels(frames.read(part)), _weight(frames, part, band)
            sums.append(band.sums(grey).cpu())
            greys.append(resize_labels(grey, coarse.shape))
            weights += [] if weight is None else [resize_labels(weight, coarse.shape)]
        self._response = Response(torch.cat(greys), torch.cat(weights) if weights else None, band)
        self.start = torch.cat(sums).double()
        self._sizes = band.partition.sizes.cpu().double()
        self._blocks, self._exposure = 0 * self.start, 0 * self.start[..., :1]
        self._solvers = [Smoothest(windows, frames.movable) for _ in range(2)]
        self.calibrate(self.start)

    def _field(self, partition: Partition, part: slice) -> Tensor:
        blocks, exposure = (
            upload(v[part], self._frames.like) for v in (self._blocks, self._exposure)
        )
        return partition.smooth(blocks, _WIDTH).add_(exposure[..., None]).clamp_(-12, 12)

    def _sampled_field(self) -> Tensor:
        return self._field(self._response.partition, slice(None)) * self._response.weight

    def calibrate(self, sums: Tensor) -> None:
        """Take `sums` as the true block sums under the present gains."""
        self._unsampled = sums - exact(self._response.means(self._sampled_field())) * self._sizes

    def _linearised(self) -> tuple[Tensor, Tensor]:
        """The sums of each frame, and how fast they rise with the log gain."""
        means, slopes = map(exact, self._response.linearised(self._sampled_field(), _PROBE))
        return means * self._sizes + self._unsampled, (slopes + _LEAST_SLOPE) * self._sizes + 1e-9

    def _bounds(self, gains: Tensor, slopes: Tensor, least: Tensor, most: Tensor) -> list[Tensor]:
        """On the windows' mean gains, if their mean sums are to rise by `least` to `most`."""
        mean, movable = self._windows.mean, self._frames.movable.double().view(-1, 1, 1)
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
        trend = trend.clamp_min(0.05).log() * self._frames.movable.view(-1, 1, 1)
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
        field, weight = self._field(band.partition, part), _weight(self._frames, part, band)
        if field.shape[2:] != x.shape[2:]:  # the gains were fitted on a sample of the frames
            field = interpolate(field, x.shape[2:], mode="bilinear")
        tone = Tone(band.merge_channels(x), band.bounded)
        return tone.colour(x, tone.at(field if weight is None else field.mul_(weight)))
