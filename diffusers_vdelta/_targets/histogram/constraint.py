"""Histogram targets on a batch: measuring it, steering it, and handing it to `correct`."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._device import full_precision, upload
from ..._projection import Metrics, Note
from ..._warnings import name_images, warn
from ..constraint import Constraint
from ..frames import Clip
from ..windows import Windows
from .band import SLACK, Band, Reference, level_counts, spaced, strength
from .correct import Flow, correct, kl_flow, short_flow
from .maps import LEVELS, chroma, interpolate

_SAMPLE = 1024  # pixels that steering ranks
_GROUPS = 32  # of equal size, by rank
_NODES = 64  # pieces of a curve
_REACH = 0.02  # how far along a curve each group's shift is felt
_MOST_GAIN = 1.5  # of the spread, in one step
_LEAST_CHROMA = 0.02  # keeps the gain of a grey pixel finite


class HistogramConstraint(Constraint):
    """One reference for all images or one for each, with their bins and mask in common."""

    name = "the histogram"
    _may_stop_short = True

    def __init__(self, references: Sequence[Reference], like: Tensor):
        self._references, self._like = references, like.new_empty(()).expand(1, *like.shape[1:])
        self.delta = references[0].delta

    @cached_property
    def _band(self) -> Band:
        return Band(self._references, self._like, self.windows, self.transparent)

    @cached_property
    def _steering(self) -> "_Steering":
        return _Steering(self._band, self._like)

    @property
    def group(self) -> Hashable:
        return self._references[0].bins, self._references[0].ignore

    def stack(self, each: Sequence["HistogramConstraint"], windows: Windows) -> Constraint:  # type: ignore[override]
        each = each[:1] if len({*each}) == 1 else each  # as for the frames of a clip
        own = HistogramConstraint([one._references[0] for one in each], self._like)
        own.windows, own.wraps, own.transparent = windows, self.wraps, self.transparent
        own._band = Band(own._references, self._like, windows, self.transparent)  # it may raise
        return own

    def statistics(self, x: Tensor) -> Tensor:
        return self._band.binned(self.observe(x))

    def observe(self, x: Tensor, frames: slice = slice(None)) -> Tensor:
        return self._band.level_shares(x)

    def metrics(self, observed: Tensor) -> Metrics:
        return self._band.metrics(observed)

    def _measured_shares(self, observed: Tensor) -> Tensor:
        return self._band.binned(self.windows.mean(observed))

    def note(self, x: Tensor, y: Tensor) -> Note:
        """In fewer operations than observing each takes."""
        before, after = self.observe(torch.cat([x, y])).chunk(2)
        return lambda: (self.metrics(before), self.metrics(after))

    def steer(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        with full_precision(x):
            y = self._steering(x)
        return y if mask is None else torch.lerp(x, y, upload(mask, x))

    def correct_frames(self, frames: Clip, first: bool = True) -> Clip:
        if self.windows.size > 1 or frames.is_sample:
            return correct(frames, self._band, self.wraps, first, short_flow)
        return self._each_frame(frames, first, short_flow)

    def _each_frame(self, frames: Clip, first: bool, flow: Flow) -> Clip:
        def change(x: Tensor, part: slice) -> Tensor:
            chunk, results = frames.holding(x, part), []
            for i, image in enumerate(x.split(1)):
                if not image.sum().isnan():
                    reference = self._band.reference(part.start + i)
                    band = Band([reference], image, Windows(), self.transparent)
                    image = correct(chunk.cut(i, i + 1), band, self.wraps, first, flow).whole()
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


class _Steering:
    """Moves an estimate of the final image towards the band, in few operations on its device.

    An early estimate is blurred, so its histogram is narrower than the finished picture's will be.
    Stretching it to the reference's at once would overshoot. So the colours are matched, rank by
    rank, to a narrowed reference: its mean is asked for at once, and its spread by degrees.
    """

    def __init__(self, band: Band, like: Tensor):
        self._band, channels = band, like.shape[1]
        sample = spaced(band.pixels, _SAMPLE)
        sample = sample[torch.arange(_SAMPLE) * len(sample) // _SAMPLE]  # repeated, if too few
        measured = torch.arange(like[0, 0].numel(), device=like.device)[band.index]
        self._sample = measured[sample.to(like.device)]

        # The reference's mean value in each group, (N, K, groups).
        sums = pad((band.levels * torch.linspace(0, 1, LEVELS)).cumsum(-1), (1, 0))
        ranks = torch.linspace(0, 1, _GROUPS + 1).double()
        groups = interpolate(ranks, pad(band.levels.cumsum(-1), (1, 0)), sums).diff() * _GROUPS
        mean = groups.mean(-1, keepdim=True)
        mean[:, channels:] = 0  # blur takes away chroma as it does spread
        self._mean, self._shape = upload(mean, like), upload(groups - mean, like)
        self._gain = upload(_MOST_GAIN / _spread(groups, channels).clamp_min(1e-4), like)
        self._nodes = upload(torch.linspace(0, 1, _NODES + 1)[:, None], like)

        # (w - w_ref) / δ is offset + scale · counts.
        delta, self._to_bins = band.delta + 10 * SLACK, upload(band.to_bins, like)
        self._offset = upload(-band.w_ref / delta, like)
        self._scale = upload(1 / delta / band.pixels, like)

    def __call__(self, x: Tensor) -> Tensor:
        is_rgb, colours = x.shape[1] == 3, x.flatten(2)
        rows = torch.cat([colours, chroma(colours)], 1) if is_rgb else colours
        shifts = self._band.windows.smooth(self._shifts(rows, x.shape[1]).mul_(self._amount(x)))
        position = (rows * _NODES).nan_to_num_(0).clamp_(0, _NODES - 1e-3)
        cell = position.long()
        low, high = shifts.gather(2, cell), shifts[..., 1:].gather(2, cell)
        y = low.lerp_(high, position.frac_()).add_(rows)
        if is_rgb:  # scale each tint to the chroma that is wanted, and keep the mean colour
            y, wanted = y.split(3, 1)
            own = chroma(y)
            more = (y - y.mean(1, keepdim=True)).mul_((wanted - own).div_(own.add_(_LEAST_CHROMA)))
            y = more.sub_(self._band.measured(more).mean(2, keepdim=True)).add_(y)
        return y.clamp_(0, 1).view(x.shape)

    def _amount(self, x: Tensor) -> Tensor:
        """(N, 1, 1): how much of the way each image goes, which is none in the band."""
        windows, counts = self._band.windows, level_counts(self._band.measured(x) * 255).to(x.dtype)
        ratios = windows.mean(torch.addcmul(self._offset, counts @ self._to_bins, self._scale))
        return windows.spread(strength(torch.linalg.vector_norm(ratios, torch.inf, (1, 2), True)))

    def _shifts(self, rows: Tensor, channels: int) -> Tensor:
        """(N, K, nodes): what the whole way adds to a value at each node of its row's curve."""
        sample = rows.index_select(2, self._sample)
        groups = sample.sort().values.unflatten(-1, (_GROUPS, -1)).mean(-1)
        width = _spread(groups, channels).mul_(self._gain).clamp_max_(1)
        shifts = torch.addcmul(self._mean - groups, self._shape, width)
        distances = torch.sub(self._nodes, groups.unsqueeze(2)).square_()
        nearness = distances.mul_(-0.5 / _REACH**2).softmax(-1)
        return (nearness @ shifts.unsqueeze(3)).squeeze(3)


def _spread(groups: Tensor, channels: int) -> Tensor:
    """(N, 1, 1): the standard deviation of the colours, from their groups."""
    return groups[:, :channels].std(-1, keepdim=True).mean(1, keepdim=True)
