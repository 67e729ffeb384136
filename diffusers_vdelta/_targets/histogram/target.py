"""`HistogramTarget`, and its constraint, which measures and steers a batch.

docs/formats.md describes the saved form.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..._device import exact, full_precision, upload
from ..._files.images import Colour, ImageLike, Strips
from ..._projection import Metrics, Note, error_bound, shares
from ..._warnings import name_images, warn
from ..checks import DEFAULT_TOLERANCE, Delta, check_delta, each_image, numbers, split_delta
from ..constraint import Constraint
from ..frames import Clip, Windows
from ..mask import Mask, measured_pixels
from ..storage import Fields, check_fields
from ..target import Reading, Target, check_alike
from .band import (
    ROWS,
    SLACK,
    Band,
    Reference,
    Thumbnail,
    bin_matrix,
    blend,
    level_counts,
    measured_strips,
    read_reference,
    spaced,
    strength,
)
from .correct import Flow, correct, kl_flow, short_flow
from .maps import LEVELS, chroma, look_up, sums_by_rank

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINEST = 0.0025  # default δ: the pixels of one colour are often this many, and cannot be parted
_INKS = dict(zip(ROWS, ("tab:red", "tab:green", "tab:blue", "tab:purple", "black"), strict=True))

# Steering
_SAMPLE = 1024  # pixels that are ranked
_GROUPS = 32  # of equal size, by rank
_NODES = 64  # pieces of a curve
_REACH = 0.02  # how far along a curve each group's shift is felt
_MOST_GAIN = 1.5  # of the spread, in one step
_LEAST_CHROMA = 0.02  # keeps the gain of a grey pixel finite


class HistogramTarget(Target):
    """The images whose share of pixels in each bin of values is within δ of the reference's.

    It holds four histograms of the 8-bit image: red, green, blue, and chroma, which is a pixel's
    largest channel minus its smallest. Grey images have one. Where the pixels lie is free;
    `histogram & blocks` holds that too. Immutable: make one with `from_image`, `from_images` or
    `load`.
    """

    saved_format = "diffusers-vdelta histogram target"
    saved_version = 2
    has_correction = True
    _may_stop_short = True
    correction_order = 1

    def __init__(self, numbers: Reference, /):
        if not isinstance(numbers, Reference):
            raise TypeError("Make a target with HistogramTarget.from_image.")
        self._reference = numbers

    @classmethod
    def from_image(
        cls,
        image: ImageLike,
        bins: int = 16,
        delta: Delta = None,
        *,
        ignore: ImageLike | None = None,
        background: Colour = None,
        frame: int = 0,
    ) -> "HistogramTarget":
        """The tones and colours of a path, PIL image, array or tensor, or of a video's `frame`.

        `delta` is a share of the pixels: one number, one for each bin, or a percentage of
        1 / bins. None stands for 0.16 / bins, but at least 0.0025. White pixels of the mask
        `ignore` are not measured, here or in a result.
        Fully transparent pixels do not count either, unless the image is laid over a
        `background`.
        """
        source = Strips(image, background, keep_alpha=background is None, frame=frame)
        if source.shape[0] != 1:
            raise ValueError(
                f"from_image got a batch of {source.shape[0]}. Use from_images for their average, "
                "or make a list with one target for each."
            )
        mask = None if ignore is None else Mask.read(ignore)
        return cls(read_reference([source], _tolerance(bins, delta), mask, background is None))

    @classmethod
    def from_images(
        cls,
        images: ImageLike | Iterable[ImageLike],
        bins: int = 16,
        delta: Delta = None,
        *,
        ignore: ImageLike | None = None,
        background: Colour = None,
    ) -> "HistogramTarget":
        """The mean histograms of a folder, a batch or an iterable, read one at a time."""
        apart = background is None
        sources = (Strips(image, background, keep_alpha=apart) for image in each_image(images))
        mask = None if ignore is None else Mask.read(ignore)
        return cls(read_reference(sources, _tolerance(bins, delta), mask, apart))

    @property
    def bins(self) -> int:
        return self._reference.bins

    @property
    def w_ref(self) -> Tensor:  # type: ignore[override]
        """The shares, (4, bins): red, green, blue and chroma. Level l is in bin l · bins // 256."""
        return self._reference.levels[:4] @ bin_matrix(self._reference.bins)

    @property
    def delta(self) -> float | Tensor:  # type: ignore[override]
        """One number if all bins share it, otherwise one for each bin."""
        delta = self._reference.delta
        return delta[0].item() if (delta == delta[0]).all() else delta.clone()

    def bind(self, like: Tensor) -> Constraint:
        return HistogramConstraint([self._reference], like)

    def narrowed(self, factor: float) -> "HistogramTarget":
        return type(self)(replace(self._reference, delta=self._reference.delta * factor))

    def lerp(self, other: "HistogramTarget", t: float) -> "HistogramTarget":
        a, b = self._reference, other._reference
        check_alike({"bins": a.bins == b.bins, "ignore": a.ignore == b.ignore})
        return type(self)(blend(a, b, t))

    def _error_bound(self) -> float:
        return error_bound(self._reference.delta)

    def reading(self, image: Strips, transparent: Mask | None) -> Reading:
        """It is counted a few rows at a time, so that it is never all floats."""
        mask = measured_pixels(image.size, self._reference.ignore, transparent)
        counts = torch.stack([*map(level_counts, measured_strips(image, mask, slice(1)))]).sum(0)
        levels, values = shares(counts.double()), torch.linspace(0, 1, LEVELS, dtype=torch.float64)
        like = torch.zeros(()).expand(image.shape)
        band = Band([replace(self._reference, ignore=None)], like, Windows())
        return Reading(
            *(band.metrics(levels), levels[0] @ band.to_bins, band.w_ref[0], band.delta[0]),
            brightness=(levels[0, :3] @ values).mean().item(),
            target_brightness=(band.levels[0, :3] @ values).mean().item(),
        )

    def to_fields(self) -> Fields:
        own, thumbnail = self._reference, self._reference.thumbnail
        return {
            "bins": own.bins,
            "delta": (own.delta[0] if (own.delta == own.delta[0]).all() else own.delta).tolist(),
            "levels": dict(zip(ROWS, own.levels.tolist(), strict=True)),
            "covariance": own.covariance.tolist(),
            "ignore": own.ignore and own.ignore.to_json(),
        } | ({"thumbnail": thumbnail.to_json()} if thumbnail else {"version": 1})

    @classmethod
    def from_fields(cls, data: Fields) -> "HistogramTarget":
        more = ["thumbnail"] * (data.get("version", 1) > 1)
        check_fields(data, ["bins", "delta", "levels", "covariance", "ignore", *more])
        thumbnail = Thumbnail.from_json(data["thumbnail"]) if more else None
        rows = data["levels"]
        named = isinstance(rows, dict) and rows.keys() == set(ROWS)
        levels = numbers([rows[name] for name in ROWS] if named else [], '"levels"')
        if levels.shape != (len(ROWS), LEVELS) or not (
            levels.min() >= 0 and ((levels.sum(-1) - 1).abs() < 1e-6).all()
        ):
            raise ValueError(
                f'"levels" must have {LEVELS} shares that sum to one for each of {", ".join(ROWS)}.'
            )
        covariance = numbers(data["covariance"], '"covariance"')
        if covariance.shape != (3, 3) or not (
            covariance.isfinite().all() and covariance.diagonal().min() > -1e-6
        ):
            raise ValueError('"covariance" must be 3 rows of 3 numbers, with no negative variance.')
        ignore = None if data["ignore"] is None else Mask.from_json(data["ignore"])
        delta = _tolerance(data["bins"], data["delta"])
        return cls(Reference(levels, covariance, delta, ignore, thumbnail))

    def draw(self, axis: "Axes") -> None:
        _stairs(axis, self.w_ref, "share of the pixels")

    def draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        band, delta = Band([self._reference], x, Windows()), self._reference.delta.numpy()
        w = shares(exact(level_counts(band.measured(x)))) @ band.to_bins
        edges = np.linspace(0, LEVELS, len(delta) + 1)
        axis.stairs(delta, edges, baseline=-delta, fill=True, color="0.9", label="the band")
        _stairs(axis, (w - band.w_ref)[0], "w − w_ref")

    def __repr__(self) -> str:
        levels = self._reference.levels[:3]
        colour = tuple(round(mean) for mean in (levels * torch.arange(LEVELS)).sum(1).tolist())
        shown = {"bins": self.bins, "delta": self.delta, "mean_rgb": colour}
        return self._printed(shown | ({"ignore": "mask"} if self._reference.ignore else {}))


def _tolerance(bins: object, delta: object) -> Tensor:
    """δ for each bin, from the arguments of those names."""
    if isinstance(bins, bool) or not isinstance(bins, Integral) or int(bins) < 2:
        raise ValueError(f"bins must be a whole number from 2 to {LEVELS}, got {bins!r}.")
    if (bins := int(bins)) > LEVELS:
        raise ValueError(
            f"bins={bins} is more than the {LEVELS} levels that 8 bits hold. Use at most {LEVELS}."
        )
    if isinstance(delta, str) and delta.strip().endswith("%"):
        delta = split_delta(delta)[1] / bins  # of a typical bin: many of a picture's own are empty
    values = numbers(max(DEFAULT_TOLERANCE / bins, _FINEST) if delta is None else delta, "delta")
    if values.shape not in ((), (bins,)):
        raise ValueError(
            f"delta must be one number or one for each of the {bins} bins, got shape "
            f"{tuple(values.shape)}."
        )
    return check_delta(values.expand(bins))


def _stairs(axis: "Axes", rows: Tensor, label: str) -> None:
    edges = np.linspace(0, LEVELS, rows.shape[1] + 1)
    for name, row in zip(ROWS[:4] if len(rows) > 1 else ROWS[4:], rows, strict=True):
        axis.stairs(row.numpy(), edges, baseline=None, color=_INKS[name], label=name)
    axis.set(xlim=(0, LEVELS), xlabel="level", ylabel=label)
    axis.legend(fontsize="x-small")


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

    def observe(self, x: Tensor, frames: slice = slice(None)) -> Tensor:
        """(N, K, 256): the share of each level. NaN, for an image that holds one."""
        x, pixels = self._band.measured(x), self._band.pixels
        # The divisor is the number of pixels, but a NaN comes through the clamp.
        return level_counts(x) / x.amax((1, 2), True).clamp_(pixels, pixels)

    def statistics(self, x: Tensor) -> Tensor:
        return self._band.binned(self.observe(x))

    def _measured_shares(self, observed: Tensor) -> Tensor:
        return self._band.binned(self.windows.mean(observed))

    def metrics(self, observed: Tensor) -> Metrics:
        return self._band.metrics(observed)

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
        ranks = torch.linspace(0, 1, _GROUPS + 1).double()
        groups = sums_by_rank(ranks, band.levels) * _GROUPS / 255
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
        y = look_up(shifts, position).add_(rows)
        if is_rgb:  # scale each tint to the chroma that is wanted, and keep the mean colour
            y, wanted = y.split(3, 1)
            own = chroma(y)
            more = (y - y.mean(1, keepdim=True)).mul_((wanted - own).div_(own.add_(_LEAST_CHROMA)))
            y = more.sub_(self._band.measured(more).mean(2, keepdim=True)).add_(y)
        return y.clamp_(0, 1).view(x.shape)

    def _amount(self, x: Tensor) -> Tensor:
        """(N, 1, 1): how much of the way each image goes, which is none in the band."""
        windows, counts = self._band.windows, level_counts(self._band.measured(x)).to(x.dtype)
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
