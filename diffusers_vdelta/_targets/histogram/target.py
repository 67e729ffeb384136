"""`HistogramTarget`: its reference is read from pictures, blended, saved and drawn.

docs/formats.md describes the saved form.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..._files.images import Colour, ImageLike, Strips
from ..._projection import error_bound
from ..checks import DEFAULT_TOLERANCE, Delta, check_delta, numbers, split_delta
from ..constraint import Constraint
from ..in_memory import each_image
from ..mask import Mask, measured_pixels
from ..reading import Reading
from ..storage import Fields, check_fields
from ..target import Target, check_alike
from ..windows import Windows
from .band import ROWS, Band, Reference, Thumbnail, bin_matrix, quick_counts
from .constraint import HistogramConstraint
from .maps import LEVELS, STRIP, chroma

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINEST = 0.0025  # default δ: the pixels of one colour are often this many, and cannot be parted
_INKS = dict(zip(ROWS, ("tab:red", "tab:green", "tab:blue", "tab:purple", "black"), strict=True))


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
        return cls(_read([source], _tolerance(bins, delta), mask, background is None))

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
        return cls(_read(sources, _tolerance(bins, delta), mask, apart))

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
        return type(self)(_blend(a, b, t))

    def _error_bound(self) -> float:
        return error_bound(self._reference.delta)

    def reading(self, image: Strips, transparent: Mask | None) -> Reading:
        """It is counted a few rows at a time, as a reference is, so that it is never all floats."""
        reference, like = self._reference, torch.zeros(()).expand(image.shape)
        mask = reference.ignore and Mask.of(~reference.ignore.measured(*image.size))
        both = reference, _read([image], reference.delta, mask, True)
        band, found = (Band([replace(one, ignore=None)], like, Windows()) for one in both)
        values = torch.linspace(0, 1, LEVELS, dtype=torch.float64)
        return Reading(
            *(band.metrics(found.levels), found.w_ref[0], band.w_ref[0], band.delta[0]),
            brightness=(found.levels[0, :3] @ values).mean().item(),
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
        w = band.level_shares(x).cpu().double() @ band.to_bins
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


def _read(
    sources: Iterable[Strips], delta: Tensor, ignore: Mask | None, skips_transparent: bool
) -> Reference:
    """The mean of all their images. Every image counts the same, whatever its size."""
    levels, thumbnail = torch.zeros(len(ROWS), LEVELS).double(), None
    moments = torch.zeros(4, 4).double()  # of (red, green, blue, 1), so the last counts the images
    for source in sources:
        if source.shape[1] not in (1, 3):
            raise ValueError(
                f"A histogram is taken from grey or RGB images, not {source.shape[1]} channels."
            )
        if ignore is not None:
            ignore.check_fits(*source.size)
        for images, measured in _measured(source, ignore, skips_transparent):
            pixels = math.prod(source.size) if measured is None else int(measured.sum())
            is_only = source.shape[0] == 1 and not moments[3, 3]
            thumbnail = Thumbnail.of(source, source.size, measured) if is_only else None
            for top, x in source:
                x = x[images].detach().cpu()
                colours = (x * 255).round_().expand(-1, 3, -1, -1).flatten(2)
                if measured is not None:
                    colours = colours[..., measured[top : top + x.shape[2]].flatten()]
                counts = [quick_counts(colours), quick_counts(colours.mean(1, True))]
                levels += torch.cat(counts, 1).sum(0).double() / pixels
                for strip in colours.split(STRIP, 2):
                    padded = torch.nn.functional.pad(strip, (0, 0, 0, 1), value=1).double()
                    moments += (padded @ padded.mT).sum(0) / pixels
    if not moments[3, 3]:
        raise ValueError("There are no images to take the reference from, or no visible pixels.")
    levels, moments = levels / moments[3, 3], moments / moments[3, 3]
    covariance = moments[:3, :3] - moments[3, :3].outer(moments[3, :3])
    return Reference(levels, covariance, delta, ignore, thumbnail)


def _measured(
    source: Strips, ignore: Mask | None, skips_transparent: bool
) -> Iterator[tuple[slice, Tensor | None]]:
    """Images of `source`, with the pixels that count in them."""
    masks = Mask.transparent(source.alpha if skips_transparent else None)
    for i, mask in enumerate(masks):
        if not (mask and mask.ignored.all()):
            images = slice(i, i + 1) if len(masks) > 1 else slice(None)
            yield images, measured_pixels(source.size, ignore, mask)


def _blend(a: Reference, b: Reference, t: float) -> Reference:
    """Each quantile moves on a line, so halfway from dark to light is grey, not half of each."""
    deviations = [one.covariance.diagonal().clamp_min(0).sqrt() + 1e-6 for one in (a, b)]
    parts = ((1 - t) * deviations[0], t * deviations[1])
    weight = parts[1].sum() / (parts[0] + parts[1]).sum()  # a flat picture has no correlations
    correlations = [one.covariance / s.outer(s) for one, s in zip((a, b), deviations, strict=True)]
    deviation = parts[0] + parts[1]
    covariance = correlations[0].lerp(correlations[1], weight) * deviation.outer(deviation)

    # Opposite casts cancel on the way, and leave less chroma than either end has.
    means = [one.levels[:3] @ torch.arange(LEVELS).double() for one in (a, b)]
    ends = _mean_chroma(means[0], a.covariance), _mean_chroma(means[1], b.covariance)
    scale = torch.ones(5, 1, dtype=torch.float64)
    scale[3] = (_mean_chroma(means[0].lerp(means[1], t), covariance) + 1e-3) / (
        ends[0].lerp(ends[1], t) + 1e-3
    )

    # Between two neighbouring ranks, each end has one level. That share moves between the two.
    running = [one.levels.cumsum(-1) for one in (a, b)]
    ranks = torch.cat(running, -1).sort().values
    shares = ranks.diff(prepend=torch.zeros(5, 1))
    start, end = (torch.searchsorted(r, ranks - shares / 2).double() for r in running)
    position = (start.lerp(end, t) * scale).clamp(0, LEVELS - 1)
    levels = torch.zeros_like(a.levels)
    levels.scatter_add_(1, position.floor().long(), shares * (1 - position.frac()))
    levels.scatter_add_(1, position.ceil().long(), shares * position.frac())
    return Reference(levels, covariance, a.delta.lerp(b.delta, t), a.ignore)


def _mean_chroma(mean: Tensor, covariance: Tensor) -> Tensor:
    """Of normally distributed colours."""
    values, axes = torch.linalg.eigh(covariance)
    z = torch.special.ndtri((torch.arange(8).double() + 0.5) / 8)
    root = axes * values.clamp_min(0).sqrt() @ axes.T
    return chroma((mean[:, None] + root @ torch.cartesian_prod(z, z, z).T)[None]).mean()


def _stairs(axis: "Axes", rows: Tensor, label: str) -> None:
    edges = np.linspace(0, LEVELS, rows.shape[1] + 1)
    for name, row in zip(ROWS[:4] if len(rows) > 1 else ROWS[4:], rows, strict=True):
        axis.stairs(row.numpy(), edges, baseline=None, color=_INKS[name], label=name)
    axis.set(xlim=(0, LEVELS), xlabel="level", ylabel=label)
    axis.legend(fontsize="x-small")
