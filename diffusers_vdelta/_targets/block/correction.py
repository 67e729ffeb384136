"""The last correction: finished images, put in the band as they are stored and in 8 bits.

The change is a smooth gain, which keeps hues and leaves no seams. Newton's method fits its
logarithm, one value for each block. The result is then rounded and checked. If rounding has taken
it out of the band, each block is rounded as a whole; failing that, the fit aims further inside.

`free` is (B, 1, H, W) in [0, 1], and says how far each pixel may change. None lets all of them.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import celu

from ..._projection import shares, whole_counts
from ..frames import Store, to_8_bits
from ..mask import resize_labels
from .band import Aim, Band, Movable
from .partition import WIDEST

GENTLE = 0.6  # how far towards black or white the free pixels of a block are taken at first
MOST_LOG_GAIN = 12

# The width of the blur in each round, in blocks. Narrower ones correct what wider ones could not.
# The first is a plain B-spline, since the sharpened one of the next would draw dark rings.
_WIDTHS = (WIDEST - 0.01, WIDEST, WIDEST, 1.5, 1.5, 0.7, 0.7, 0.3, 0.3)
_ITERATIONS = 8
_UNSEEN = 0.1 / 255  # an error per pixel that is small enough to close block by block
_PROBE = 0.1  # the step in log gain for finite differences
_LEAST_SLOPE = 0.004  # limits Newton's step in a block that is nearly black or white

_FLOOR = 0.01  # darker values gain as much as this one, so that a finite gain can light black
_KNEE = 0.7  # a colour keeps its saturation while its largest channel is below this
_FADE = 0.3  # how gradually darkening gives up the roll-off

_ONE = 1 << 20  # a grey level in fixed point
_STRIPS = 16  # rounded one after another, since the working tensors are many times as large


def correct(x: Tensor, band: Band, store: Store | None, free: Tensor | None) -> Tensor:
    """Correct finished images (B, C, H, W).

    `store` rounds values as the caller's type will; None stands for 8 bits. Images that already
    pass, at the right exposure, stay as they are, and so do images with a NaN or no `free` pixel.
    An image that cannot pass is given the reference's shares as nearly as its type allows; or,
    if only some pixels are free, the gentlest correction.
    """
    keep = store or to_8_bits
    done = _passes(x, band) if band.bounded else band.accepts(band.sums(x))
    done |= x.sum((1, 2, 3)).isnan()
    if free is not None:
        done |= (free == 0).flatten(1).all(1)

    result, candidates = x, _candidates(x, band, free)
    while not done.all() and (candidate := next(candidates, None)):
        y, is_quantised = keep(candidate[0]), candidate[1]
        if free is None:
            is_fallback = is_quantised == (store is None)
        else:
            y, is_fallback = torch.where(free > 0, y, x), result is x
        passed = _passes(y, band)
        result = torch.where((~done & (passed | is_fallback)).view(-1, 1, 1, 1), y, result)
        done |= passed
        del candidate, y  # before the next is made, to keep the peak of memory low
    return result


def _passes(x: Tensor, band: Band) -> Tensor:
    if not band.bounded:
        return band.accepts(band.sums(x), exposed=False)
    return band.accepts(band.sums(x)) & band.accepts(band.sums(to_8_bits(x)))


def _candidates(x: Tensor, band: Band, free: Tensor | None) -> Iterator[tuple[Tensor, bool]]:
    """Corrections that aim ever further inside the band, and whether each is in 8 bits."""
    margin = torch.maximum(0.02 * band.delta, 4 * band.slack)
    if band.bounded:  # four standard deviations of the noise that plain rounding adds to a share
        total = _total(band.sums(x), band, None).clamp_min(1 / 255)
        noise = 4 * (band.partition.sizes.float() / 12).sqrt() / (255 * total)
        margin = torch.maximum(margin, torch.minimum(noise, band.delta / 2))
    near = (band.delta - margin).clamp_min(0)

    # Each try has a δ, the pixels that it counts on, and how far to black or white those may go.
    tries = [(near, free, 1.0), (band.delta / 3, free, 1.0), (band.delta * 0, free, 1.0)]
    if free is not None:
        tries = [(near, band.partition.feather(free), GENTLE), (near, free, GENTLE), *tries[:2]]
    for delta, weight, reach in tries:
        y = _fit(x, band, _aim(x, replace(band, delta=delta), weight, reach), free)
        if band.bounded:
            yield y.clamp_(0, 1), False
            yield _quantise(y, band, free), True
        else:
            yield y, False


def _aim(x: Tensor, band: Band, weight: Tensor | None, reach: float) -> Aim:
    """The projection onto the band, with the total and the limits fixed by `x` as it is."""
    grey = band.merge_channels(x)
    sums, movable = band.sums(grey), None if weight is None else band.movable(grey, weight, reach)
    return band.aim(sums, _total(sums, band, movable), movable)


def _total(sums: Tensor, band: Band, movable: Movable | None) -> Tensor:
    """The total to aim for: as near as may be to the image's own, or to mid-grey if it is black."""
    total = sums.sum(-1, keepdim=True)
    total = torch.where(total > 0, total, band.partition.sizes.sum().to(sums.dtype) / 2)
    for _ in range(1 if movable is None else 9):  # towards one at which the free pixels suffice
        total = band.aim(sums, total, movable)(sums).sum(-1, keepdim=True)
    return total


# The gain


def _fit(x: Tensor, band: Band, aim: Aim, free: Tensor | None) -> Tensor:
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
        weight = None if free is None else partition.feather(free, width)
        values = _newton(Response(tone.grey, weight, band), field, sums, aim, width)
        change = partition.smooth(values.masked_fill_(~busy, 0), width)
        field.add_(change if weight is None else change.mul_(weight))
        del change
        y = tone.at(field.clamp_(-MOST_LOG_GAIN, MOST_LOG_GAIN))
    del field
    y = band.close_by_block(y, aim(partition.sums(y)), free)
    return tone.colour(x, y)


def _newton(response: "Response", field: Tensor, sums: Tensor, aim: Aim, width: float) -> Tensor:
    """Block values whose smooth field, added to `field`, takes `sums` to where `aim` wants them."""
    coarse, weight = response.partition, response.weight
    field = resize_labels(field, coarse.size)
    response.calibrate(field, sums)
    least = _LEAST_SLOPE * coarse.means(weight.expand_as(field)) + 1e-5
    values, per_pixel = torch.zeros_like(sums), (coarse.sizes > 0) / response.sizes.clamp_min(1)
    for _ in range(_ITERATIONS):
        trial = field.addcmul(weight, coarse.smooth(values, width))
        sums, slopes = response.linearised(trial, _PROBE)
        values += ((aim(sums) - sums) * per_pixel / (slopes + least)).clamp(-1, 1)
    return values


class Response:
    """How the blocks' sums depend on a field of log gains, for pictures and for clips.

    It works on a sample of the pixels. Averaging them instead would hide the blacks and whites,
    which respond least. `weight` is how far the gain acts on each pixel.
    """

    def __init__(self, grey: Tensor, weight: Tensor | None, band: Band):
        self.partition = coarse = band.partition.coarse
        self.weight = grey.new_ones(()) if weight is None else resize_labels(weight, coarse.size)
        self.sizes = band.partition.sizes
        self._tone = Tone(resize_labels(grey, coarse.size), band.bounded)

    def calibrate(self, field: Tensor, sums: Tensor) -> None:
        """Take `sums` as the true ones under `field`. Results get their dtype and device."""
        self.sizes = self.sizes.to(sums.device).to(sums.dtype)
        self._unsampled = sums - self._like_sums(self._means(field)) * self.sizes

    def linearised(self, field: Tensor, probe: float) -> tuple[Tensor, Tensor]:
        """The sums, and the slope of each block's mean as the log gain is lowered by `probe`."""
        means = self._means(field)
        slopes = (means - self._means(field - probe * self.weight)) / probe
        return self._unsampled + self._like_sums(means) * self.sizes, self._like_sums(slopes)

    def _means(self, field: Tensor) -> Tensor:
        return self.partition.means(self._tone.at(field))

    def _like_sums(self, values: Tensor) -> Tensor:
        return values.to(self.sizes.device).to(self.sizes.dtype)


class Tone:
    """What a gain does to grey values (B, K, H, W) and to their colours. `bounded` ones stop at
    white."""

    def __init__(self, grey: Tensor, bounded: bool):
        self.grey, self._bounded = grey, bounded
        self._floored = grey.clamp_min(_FLOOR) if bounded else grey

    def at(self, log_gain: Tensor) -> Tensor:
        """g·x / (1 + (g·x)⁴ - x⁴)^¼: the plain gain up to the mid-tones, which then rolls off,
        takes white to white and clips nothing. Darkening fades, with no kink, to a plain gain."""
        if not self._bounded:
            return log_gain.exp().mul_(self.grey)
        lit = log_gain.expm1().mul_(self._floored).add_(self.grey).clamp_min_(0)
        excess = lit.square().square_().sub_(self.grey.square().square_())
        return lit.mul_(celu(excess, _FADE, inplace=True).add_(1).sqrt_().rsqrt_())

    def colour(self, x: Tensor, new: Tensor) -> Tensor:
        """`x`, whose mean over channels was `grey`, with the mean `new` and the same hues.

        The colour is scaled. Once its largest channel rises past the knee, it is also mixed with
        the grey of its new brightness, by enough that no channel reaches white.
        """
        if x.shape[1] == new.shape[1]:
            return new
        chroma, gain = x - self.grey, new / self._floored
        largest = chroma.amax(1, keepdim=True).add_(self._floored)
        spare = torch.addcmul(largest.clamp_min(_KNEE), gain, largest, value=-1).clamp_max_(0)
        room = (1 + 1e-6) - new
        gain.mul_(room).div_(room - spare)
        del largest, spare, room
        return torch.addcmul(new, chroma, gain).clamp_(0, 1)


# Rounding to 8 bits, so that each block's sum is rounded as a whole


def _quantise(x: Tensor, band: Band, free: Tensor | None) -> Tensor:
    """Move `x`, which is in the band, to multiples of 1/255 whose block sums are in it too.

    Pixels that are not `free` are rounded plainly.
    """
    band = replace(band, delta=(band.delta - 3 * band.slack).clamp_min(0))
    if free is not None:
        free = (free > 0).to(x.dtype)
        x = torch.where(free > 0, x, to_8_bits(x))
    sums, sizes = band.sums(x), band.partition.sizes
    unit = 255 * x.shape[1] // sums.shape[1]  # what one white pixel adds to a block's count
    total = (sums.sum(-1, keepdim=True) * unit).round()
    lower = ((band.lower - band.slack) * total).ceil().clamp_min(0)
    upper = torch.minimum(((band.upper + band.slack) * total).floor(), sizes * unit)
    # Where no whole number fits a block the bounds cross, and the two then bracket the band.
    lower, upper = torch.minimum(lower, upper), torch.maximum(lower, upper)
    if free is not None:
        fixed = (band.sums(x * (1 - free)) * unit).round()
        most = fixed + band.partition.sums(free) * unit
        lower, upper = lower.clamp(fixed, most), upper.clamp(fixed, most)
    counts = whole_counts(shares(sums), lower, upper, total)
    levels = band.close_by_block(x, counts / unit, free).mul_(255)
    if free is not None:
        levels = torch.where(free > 0, levels, levels.round())
    return _carry(levels.cpu(), band).to(x.device).div_(255)


def _carry(levels: Tensor, band: Band) -> Tensor:
    """Round in place, up or down, carrying each remainder on to the next value of its block.

    `levels` is on the host, since MPS cannot add up 64-bit integers by index.
    """
    b, (k, m), top = len(levels), band.w_ref.shape[1:], 0
    carry = torch.full((b, k, m + 1), _ONE // 2)  # the ignored pixels are one more block
    for strip in levels.chunk(_STRIPS, 2):
        rows = slice(top, top := top + strip.shape[2])
        blocks, order = band.partition.labels_in(rows).flatten().sort(stable=True)
        parts = (strip.frac() * _ONE).round_().long().reshape(b, k, -1, len(order))[..., order]
        sums = torch.zeros_like(carry).index_add_(2, blocks, parts.sum(2))
        parts = parts.transpose(2, 3)  # block by block, with a pixel's channels together
        running = parts.flatten(2).cumsum(2).view(parts.shape)
        running += (carry + sums - sums.cumsum(2))[:, :, blocks, None]
        carried = (running % _ONE < parts).transpose(2, 3)[..., order.argsort()]
        strip.floor_().add_(carried.reshape(strip.shape))
        carry += sums
    return levels.clamp_(0, 255)
