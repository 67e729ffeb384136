"""The last correction: finished pictures and clips, put in the band as they will be stored.

The change is a smooth gain, which keeps hues and leaves no seams. Its logarithm has one value for
each block, and Newton's method fits those to the `_Response` of a sample of the pixels. The result
is rounded and checked. If rounding has taken it out of the band, the next try aims further inside.

A picture takes each Newton step as it comes. In a clip that would flicker, so it takes the step
that is smoothest in time, of all those that put the mean of each window of frames in the band.

`free` is (B, 1, H, W) in [0, 1], and says how far each pixel may change. None lets all of them.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import celu, interpolate

from ..._device import exact, upload
from ..._projection import shares, whole_counts
from ..frames import Clip, Store, Windows, to_8_bits
from ..mask import resize_labels
from .band import GENTLE, Aim, Band, Movable
from .partition import WIDEST

_MOST_LOG_GAIN = 12
_PROBE = 0.1  # the loss of log gain by which slopes are measured
_FLOOR = 0.01  # darker values gain as much as this one, so that a finite gain can light black
_KNEE = 0.7  # a colour keeps its saturation while its largest channel is below this
_FADE = 0.3  # how gradually darkening gives up the roll-off

# The width of the blur in each round, in blocks. Narrower ones correct what wider ones could not.
# The first is just short of the widest, which is sharpened and would draw dark rings.
_WIDTHS = (WIDEST - 0.01, WIDEST, WIDEST, 1.5, 1.5, 0.7, 0.7, 0.3, 0.3)
_STEPS = 8  # of Newton's method, in each round
_UNSEEN = 0.1 / 255  # an error per pixel that is small enough to close block by block
_LEAST_SLOPE = 0.004  # limits the step in a block that is nearly black or white

_CLIP_AIMS = (0.92, 0.85, 0.7, 0.5)  # parts of δ: each leaves more for rounding and sampling
_CLIP_WIDTH = 1.5  # a wider blur overshoots, and flickers more
_CLIP_STEPS = 40
_CLIP_LEAST_SLOPE = 0.02
_ADMM_ITERATIONS = 100
_PINNED = 1e3  # the cost of a gain on a frame that must stay as it is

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
        if free is None:  # a fallback is kept although it fails, until a better one comes
            is_fallback = is_quantised == (store is None)
        else:
            y, is_fallback = torch.where(free > 0, y, x), result is x
        passed = _passes(y, band)
        result = torch.where((~done & (passed | is_fallback)).view(-1, 1, 1, 1), y, result)
        done |= passed
        del candidate, y  # before the next is made, to keep the peak of memory low
    return result


def _passes(x: Tensor, band: Band) -> Tensor:
    """(B,). Pixels must pass in 8 bits too, and rounded latents need not keep their exposure."""
    if not band.bounded:
        return band.accepts(band.sums(x), exposed=False)
    return band.accepts(band.sums(x)) & band.accepts(band.sums(to_8_bits(x)))


def _candidates(x: Tensor, band: Band, free: Tensor | None) -> Iterator[tuple[Tensor, bool]]:
    """Corrections that aim ever further inside the band, and whether each is in 8 bits."""
    sums = band.sums(band.merge_channels(x))  # as `_fit` takes them, to the last bit
    margin = torch.maximum(0.02 * band.delta, 4 * band.slack)
    if band.bounded:  # four standard deviations of the noise that plain rounding adds to a share
        total = _aim(sums, band)(sums).sum(-1, keepdim=True).clamp_min(1 / 255)
        noise = 4 * (band.partition.sizes.float() / 12).sqrt() / (255 * total)
        margin = torch.maximum(margin, torch.minimum(noise, band.delta / 2))
    near = (band.delta - margin).clamp_min(0)

    # Each try has a δ, the pixels that it may count on, and how far to black or white those may go.
    tries = [(near, free, 1.0), (band.delta / 3, free, 1.0), (band.delta * 0, free, 1.0)]
    if free is not None:
        tries = [(near, band.partition.feather(free), GENTLE), (near, free, GENTLE), *tries[:2]]
    for delta, weight, reach in tries:
        movable = None if weight is None else band.movable(x, weight, reach)
        y = _fit(x, band, _aim(sums, replace(band, delta=delta), movable), free)
        if band.bounded:
            yield y.clamp_(0, 1), False
            yield _quantise(y, band, free), True
        else:
            yield y, False


def _aim(sums: Tensor, band: Band, movable: Movable | None = None) -> Aim:
    """`Band.aim`, at the total nearest to the image's own, or to mid-grey if it is black."""
    total = sums.sum(-1, keepdim=True)
    total = torch.where(total > 0, total, band.partition.sizes.sum().to(sums.dtype) / 2)
    for _ in range(1 if movable is None else 9):  # towards one at which the free pixels suffice
        total = band.aim(sums, total, movable)(sums).sum(-1, keepdim=True)
    return band.aim(sums, total, movable)


def _fit(x: Tensor, band: Band, aim: Aim, free: Tensor | None) -> Tensor:
    """Images like `x` whose block sums satisfy `aim`. Each is worked on for as long as it needs."""
    partition = band.partition
    tone = _Tone(band.merge_channels(x), band.bounded)
    y, field = tone.grey, torch.zeros_like(tone.grey)
    counts = partition.sizes.to(x.dtype) if free is None else partition.sums(free)
    for width in _WIDTHS:
        sums = partition.sums(y)
        busy = ((aim(sums) - sums).abs() > _UNSEEN * counts + 1e-6 * sums).any(-1, keepdim=True)
        if not busy.any():
            break
        del y
        weight = None if free is None else partition.feather(free, width)
        values = _newton(_Response(tone.grey, weight, band, width, field), sums, aim)
        change = partition.smooth(values.masked_fill_(~busy, 0), width)
        field.add_(change if weight is None else change.mul_(weight))
        del change
        y = tone.at(field.clamp_(-_MOST_LOG_GAIN, _MOST_LOG_GAIN))
    del field
    y = band.close_by_block(y, aim(partition.sums(y)), free)
    return tone.colour(x, y)


def _newton(response: "_Response", sums: Tensor, aim: Aim) -> Tensor:
    """The log gains that take `sums` to where `aim` wants them."""
    values, sample = torch.zeros_like(sums), response.partition
    response.calibrate(values, sums)
    least = _LEAST_SLOPE * sample.means(response.weight.expand(*sums.shape[:2], *sample.size))
    per_pixel = (sample.sizes > 0) / response.sizes.clamp_min(1)
    for _ in range(_STEPS):
        sums, slopes = response(values)
        values += ((aim(sums) - sums) * per_pixel / (slopes + least + 1e-5)).clamp(-1, 1)
    return values


# The gain


class _Response:
    """How the blocks' sums depend on their log gains (B, K, m), blurred over `width` blocks.

    It works on a sample of the pixels. Averaging them instead would hide the blacks and whites,
    which respond least. `weight` is how far the gain acts on each pixel, and `start` is the log
    gain that each has already.
    """

    def __init__(
        self,
        grey: Tensor,
        weight: Tensor | None,
        band: Band,
        width: float,
        start: Tensor | None = None,
    ):
        self.partition, self.sizes, self._width = band.partition.coarse, band.partition.sizes, width
        size = self.partition.size
        self.weight = grey.new_ones(()) if weight is None else resize_labels(weight, size)
        self._start = grey.new_zeros(()) if start is None else resize_labels(start, size)
        self._tone = _Tone(resize_labels(grey, size), band.bounded)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The sums, and how fast each block's mean rises with its log gain."""
        field = self._field(values)
        means = self._means(field)
        slopes = (means - self._means(field - _PROBE * self.weight)) / _PROBE
        return self._unsampled + means * self.sizes, slopes

    def calibrate(self, values: Tensor, sums: Tensor) -> None:
        """Make up for the pixels that the sample lacks: `sums` are the true ones at `values`."""
        self._unsampled = sums - self._means(self._field(values)) * self.sizes

    def _field(self, values: Tensor) -> Tensor:
        return self._start.addcmul(self.weight, self.partition.smooth(values, self._width))

    def _means(self, field: Tensor) -> Tensor:
        return self.partition.means(self._tone.at(field))


class _Tone:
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


# Clips


def correct_clip(frames: Clip, band: Band, windows: Windows) -> Clip | None:
    """The clip with every window in the band once it is stored; None if no smooth gains do that."""

    def stored_sums(clip: Clip) -> list[Tensor]:
        return clip.collect(lambda x, _: [exact(band.sums(form)) for form in clip.forms(x)])

    def holds(forms: list[Tensor]) -> bool:
        pinned = windows.mean(frames.movable.double()) == 0
        return all((band.accepts(sums, windows=windows) | pinned).all() for sums in forms)

    if holds(stored_sums(frames)):
        return frames
    gains, level = _ClipGains(frames, band, windows), band.partition.sizes.sum().item() / 255
    # Where exposure is free, the clip keeps the brightness that it has.
    held, (darkest, brightest) = ~band.total.isnan().cpu(), map(exact, band.exposures())
    darkest = darkest.where(held, gains.total - level)
    brightest = brightest.where(held, gains.total + level)
    for aim in _CLIP_AIMS:
        margin = ((brightest - darkest) / 2).clamp_max(level) * (1.15 - aim)
        gains.fit(aim * exact(band.delta), darkest + margin, brightest - margin)
        result = frames.then(gains.apply, scope="any size")
        if holds(forms := stored_sums(result)):
            return result
        gains.calibrate(forms[-1])
    return None


class _ClipGains:
    """Log gains (frames, K, m): the sum of one for each block and one for the exposure.

    It is the gains that are smooth, not the blocks' sums: a gain that followed the sums would
    dim the background whenever something bright passed. They are solved in float64 on the host.
    """

    def __init__(self, frames: Clip, band: Band, windows: Windows):
        self._frames, self._band, self._windows = frames, band, windows
        sums, grey, *weight = frames.collect(self._sample)
        self._response = _Response(grey, weight[0] if weight else None, band, _CLIP_WIDTH)
        self.total = sums.sum(-1, keepdim=True)  # of each frame, before any gain
        self._blocks, self._exposure = 0 * sums, 0 * self.total
        self._solvers = [Smoothest(windows, frames.movable) for _ in range(2)]
        self.calibrate(sums)

    def fit(self, delta: Tensor, darkest: Tensor, brightest: Tensor) -> None:
        """Aim at shares within `delta`, and at totals in a range. Each has a row for each frame."""
        w_ref, total = exact(self._band.w_ref), self.total + 1e-9
        # Windows say nothing of the first and last few frames, which follow this trend.
        trend = self._windows.smooth((total.clamp(darkest, brightest) / total).clamp_max(20))
        trend = trend.clamp_min(0.05).log() * self._frames.movable.view(-1, 1, 1)
        for _ in range(_CLIP_STEPS):  # one for the exposure, and then one for the blocks
            before = self._blocks + self._exposure
            sums, slopes = (one.sum(-1, keepdim=True) for one in self._linearised())
            room = darkest - sums, brightest - sums
            bounds = self._bounds(self._exposure - trend, slopes, *room)
            self._exposure = trend + self._solvers[0](*bounds)

            sums, slopes = self._linearised()
            total = sums.sum(-1, keepdim=True)
            room = (w_ref - delta) * total - sums, (w_ref + delta) * total - sums
            self._blocks = self._solvers[1](*self._bounds(self._blocks, slopes, *room))
            if (self._blocks + self._exposure - before).abs().max() < 1e-3:
                break

    def apply(self, x: Tensor, part: slice) -> Tensor:
        band, weight = self._band, self._weight(part)
        field = band.partition.smooth(self._values(part), _CLIP_WIDTH)
        if field.shape[2:] != x.shape[2:]:  # the gains were fitted on a sample of the frames
            field = interpolate(field, x.shape[2:], mode="bilinear")
        tone = _Tone(band.merge_channels(x), band.bounded)
        return tone.colour(x, tone.at(field if weight is None else field.mul_(weight)))

    def calibrate(self, sums: Tensor) -> None:
        """Take `sums` as the true block sums under the present gains."""
        self._response.calibrate(self._values(), upload(sums, self._frames.like))

    def _sample(self, x: Tensor, part: slice) -> list[Tensor]:
        """The block sums of some frames, and a few of their pixels with any weights."""
        grey, size = self._band.merge_channels(x), self._band.partition.coarse.size
        few = [resize_labels(one, size) for one in (grey, self._weight(part)) if one is not None]
        return [exact(self._band.sums(grey)), *few]

    def _weight(self, part: slice) -> Tensor | None:
        free = self._frames.free_at(part)
        return None if free is None else self._band.partition.feather(free)

    def _values(self, part: slice = slice(None)) -> Tensor:
        values = self._blocks[part] + self._exposure[part]
        return upload(values.clamp(-_MOST_LOG_GAIN, _MOST_LOG_GAIN), self._frames.like)

    def _linearised(self) -> tuple[Tensor, Tensor]:
        """The sums of each frame, and how fast they rise with the log gain."""
        sums, slopes = map(exact, self._response(self._values()))
        return sums, (slopes + _CLIP_LEAST_SLOPE) * self._band.partition.counts() + 1e-9

    def _bounds(self, gains: Tensor, slopes: Tensor, least: Tensor, most: Tensor) -> list[Tensor]:
        """On the windows' mean gains, if their sums are to rise by `least` to `most` on average."""
        mean, movable = self._windows.mean, self._frames.movable.double().view(-1, 1, 1)
        slope = mean(slopes * movable) / mean(movable)
        lower = (mean(least) / slope).clamp_max(1).nan_to_num(-torch.inf)
        upper = (mean(most) / slope).clamp_min(-1).nan_to_num(torch.inf)
        return [mean(gains) + lower, mean(gains) + upper]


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
