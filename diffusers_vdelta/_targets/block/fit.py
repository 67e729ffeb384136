"""Reaching block sums with the smoothest gain that can, for finished pictures."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..mask import resize_labels
from .band import Band
from .gain import close_by_block, feather
from .geometry.spline import WIDEST
from .tone import Tone

# The width of the blur in each round, in blocks. Narrower ones correct what wider ones could not.
# The first is a plain B-spline, since the sharpened one of the next would draw dark rings.
_WIDTHS = (WIDEST - 0.01, WIDEST, WIDEST, 1.5, 1.5, 0.7, 0.7, 0.3, 0.3)
_ITERATIONS = 8
_UNSEEN = 0.1 / 255  # an error per pixel that is small enough to close block by block
_PROBE = 0.1  # the step in log gain for finite differences
_LEAST_SLOPE = 0.004  # limits Newton's step in a block that is nearly black or white

Aim = Callable[[Tensor], Tensor]  # from block sums to the nearest ones in the band


class Response:
    """How the blocks' means depend on a field of log gains, for Newton's method.

    It works on a sample of the pixels. Averaging them instead would hide the blacks and whites,
    which respond least. `weight` is how far the gain acts on each pixel.
    """

    def __init__(self, grey: Tensor, weight: Tensor | None, band: Band):
        self.partition = coarse = band.partition.coarse
        self.weight = grey.new_ones(()) if weight is None else resize_labels(weight, coarse.shape)
        self._tone = Tone(resize_labels(grey, coarse.shape), band.bounded)

    def means(self, field: Tensor) -> Tensor:
        return self.partition.means(self._tone.at(field))

    def linearised(self, field: Tensor, probe: float) -> tuple[Tensor, Tensor]:
        """The means, and their slope in the log gain, measured by lowering it by `probe`."""
        means = self.means(field)
        return means, (means - self.means(field - probe * self.weight)) / probe


def _values(
    grey: Tensor,
    field: Tensor,
    weight: Tensor | None,
    sums: Tensor,
    aim: Aim,
    band: Band,
    width: float,
) -> Tensor:
    """Block values whose smooth field, added to `field`, takes `sums` to where `aim` wants them.

    Newton's method, block by block.
    """
    response, sizes = Response(grey, weight, band), band.partition.sizes.to(sums.dtype)
    coarse, weight = response.partition, response.weight
    field = resize_labels(field, coarse.shape)
    least = _LEAST_SLOPE * coarse.means(weight.expand_as(field)) + 1e-5
    values, unsampled = torch.zeros_like(sums), sums - response.means(field) * sizes
    per_pixel = (coarse.sizes > 0) / sizes.clamp_min(1)
    for _ in range(_ITERATIONS):
        trial = field.addcmul(weight, coarse.smooth(values, width))
        means, slopes = response.linearised(trial, _PROBE)
        sums = unsampled + means * sizes
        values += ((aim(sums) - sums) * per_pixel / (slopes + least)).clamp(-1, 1)
    return values


def fit(x: Tensor, band: Band, aim: Aim, free: Tensor | None = None) -> Tensor:
    """Images like `x` whose block sums satisfy `aim`. Each is worked on for as long as it needs."""
    partition = band.partition
    tone = Tone(band.merge_channels(x), band.bounded)
    y, field = tone.grey, torch.zeros_like(tone.grey)
    counts = partition.sizes.to(x.dtype) if free is None else partition.sums(free)
    for width in _WIDTHS:
        sums = partition.sums(y)
        busy = ((aim(sums) - sums).abs() > _UNSEEN * counts + 1e-6 * sums).any(-1, keepdim=True)
        if not busy.any():
            break
        del y
        weight = None if free is None else feather(free, band, width)
        values = _values(tone.grey, field, weight, sums, aim, band, width)
        change = partition.smooth(values.masked_fill_(~busy, 0), width)
        field.add_(change if weight is None else change.mul_(weight)).clamp_(-12, 12)
        del change
        y = tone.at(field)
    del field
    y = close_by_block(y, band, aim(partition.sums(y)), free)
    return tone.colour(x, y)
