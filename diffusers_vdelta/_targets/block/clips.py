"""The last correction of a video: gains that change slowly, and hold each window in the band.

The gain is that of a single picture, and Newton's method fits it from the same `Response`. But
only the mean over each window of frames is bound, and of all the gains that do that, it takes the
smoothest in time. Correcting each frame by itself would flicker.
"""

import copy

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..._device import exact, upload
from ..frames import Clip
from ..mask import resize_labels
from ..windows import Windows
from .band import Band
from .correction import MOST_LOG_GAIN, Response, Tone
from .partition import Partition

_AIMS = (0.92, 0.85, 0.7, 0.5)  # parts of δ: each attempt leaves more for rounding and sampling
_ROUNDS = 40
_WIDTH = 1.5  # blocks over which a border is blurred: a wider blur overshoots, and flickers more
_PROBE = 0.05  # the loss of log gain by which slopes are measured
_LEAST_SLOPE = 0.02  # of a mean pixel, so that a block that is out of range does not run away
_ADMM_ITERATIONS = 100
_PINNED = 1e3  # the cost of a gain on a frame that must stay as it is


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
    gains, level = _Gains(frames, band, windows), band.partition.sizes.sum().item() / 255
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


class _Gains:
    """Log gains, (frames, K, m) and one more for each whole channel, fitted on few pixels.

    It is the gains that are smooth, not the blocks' sums: a gain that followed the sums would
    dim the background whenever something bright passed.
    """

    def __init__(self, frames: Clip, band: Band, windows: Windows):
        self._frames, self._band, self._windows = frames, band, windows
        coarse, greys, weights, sums = band.partition.coarse, [], [], []
        for part in frames.parts():
            grey, weight = band.merge_channels(frames.read(part)), self._weight(part)
            sums.append(band.sums(grey).cpu())
            greys.append(resize_labels(grey, coarse.size))
            weights += [] if weight is None else [resize_labels(weight, coarse.size)]
        self._response = Response(torch.cat(greys), torch.cat(weights) if weights else None, band)
        self.start = torch.cat(sums).double()
        self._blocks, self._exposure = 0 * self.start, 0 * self.start[..., :1]
        self._solvers = [Smoothest(windows, frames.movable) for _ in range(2)]
        self.calibrate(self.start)

    def _weight(self, part: slice) -> Tensor | None:
        free = self._frames.free_at(part)
        return None if free is None else self._band.partition.feather(free)

    def _field(self, partition: Partition, part: slice) -> Tensor:
        blocks, exposure = (
            upload(v[part], self._frames.like) for v in (self._blocks, self._exposure)
        )
        field = partition.smooth(blocks, _WIDTH).add_(exposure[..., None])
        return field.clamp_(-MOST_LOG_GAIN, MOST_LOG_GAIN)

    def _sampled_field(self) -> Tensor:
        return self._field(self._response.partition, slice(None)) * self._response.weight

    def calibrate(self, sums: Tensor) -> None:
        """Take `sums` as the true block sums under the present gains."""
        self._response.calibrate(self._sampled_field(), sums)

    def _linearised(self) -> tuple[Tensor, Tensor]:
        """The sums of each frame, and how fast they rise with the log gain."""
        sums, slopes = self._response.linearised(self._sampled_field(), _PROBE)
        return sums, (slopes + _LEAST_SLOPE) * self._response.sizes + 1e-9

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
        for _ in range(_ROUNDS):  # a step for the exposure, and then one for the blocks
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
        field, weight = self._field(band.partition, part), self._weight(part)
        if field.shape[2:] != x.shape[2:]:  # the gains were fitted on a sample of the frames
            field = interpolate(field, x.shape[2:], mode="bilinear")
        tone = Tone(band.merge_channels(x), band.bounded)
        return tone.colour(x, tone.at(field if weight is None else field.mul_(weight)))


class Smoothest:
    """The smoothest curves v in time whose means over each window lie between bounds.

    It minimises Σ (v[f+1] - v[f])² + Σ v[f]² / (4 · window)² for each curve, by ADMM. v is 0 at
    frames that are not `movable`. Each call starts from the last one's multipliers.
    """

    def __init__(self, windows: Windows, movable: Tensor):
        if not movable.all():  # pinned frames make each run of the clip differ from the others
            windows = copy.copy(windows)
            windows.span = windows.frames
        self._multiply, movable = windows.multiply, movable[: windows.span]
        eye = torch.eye(windows.span, dtype=torch.float64)
        steps, self._mean = eye.diff(dim=0), windows.matrix
        cost = steps.T @ steps + eye * (1 / (4 * windows.size) ** 2 + _PINNED * ~movable)
        rho = 30 / windows.size
        self._solve = torch.linalg.solve(cost + rho * self._mean.T @ self._mean, rho * self._mean.T)
        self._response = self._mean @ self._solve
        self._state: tuple[Tensor, Tensor] | None = None

    def __call__(self, lower: Tensor, upper: Tensor) -> Tensor:
        """All are (frames, ...), float64."""
        shape, lower, upper = lower.shape, lower.flatten(1), upper.flatten(1)
        means, dual = self._state or (torch.zeros_like(lower), torch.zeros_like(lower))
        for _ in range(_ADMM_ITERATIONS):
            bounded = (means + dual).clamp_(lower, upper)
            dual = dual + means - bounded
            means = self._multiply(self._response, bounded - dual)
        self._state = means, dual
        return self._multiply(self._solve, bounded - dual).view(shape)
