"""The band of histograms: how pixels are counted, and what is kept of a reference.

A histogram has a *row* for each of red, green, blue and chroma, or else for grey. Pixels are
counted at each of the 256 *levels* of 8 bits, and the band holds for *bins* of neighbouring levels.
"""

import base64
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._device import full_precision, on_host, upload
from ..._files.images import Strips
from ..._projection import Metrics, mass_metrics, unevenness
from ..frames import Windows
from ..mask import Mask, measured_pixels
from .maps import LEVELS, STRIP, chroma, power, strips

ROWS = ("red", "green", "blue", "chroma", "grey")
SLACK = 1e-7  # for the rounding of shares: less than one pixel in ten million
SIDE = 48  # cells of a thumbnail, whatever the picture's shape
_STEPS = 256  # of a grey level, in a saved thumbnail
_FRAMES = 64  # that are binned together, which takes 256 numbers for each share


@dataclass(frozen=True, eq=False)
class Reference:
    """The numbers of one `HistogramTarget`. Tensors are float64 on the CPU."""

    levels: Tensor  # (5, 256) the share of each level, in the rows `ROWS`
    covariance: Tensor  # (3, 3) of the channels, in grey levels squared
    delta: Tensor  # (bins,)
    ignore: Mask | None
    thumbnail: "Thumbnail | None" = None  # if the numbers are those of one picture

    @property
    def bins(self) -> int:
        return len(self.delta)


class Band:
    """The admissible histograms of a batch like `like`, (N, C, H, W), and the pixels that count.

    There is one reference for all images or one for each, with their bins and mask in common.
    Their numbers are float64 on the CPU, for K rows and m bins.
    """

    def __init__(
        self,
        references: Sequence[Reference],
        like: Tensor,
        windows: Windows,
        transparent: Mask | None = None,
    ):
        _, channels, height, width = like.shape
        if channels in (2, 4):
            raise ValueError(
                f"A HistogramTarget holds grey or RGB images, but these have {channels} channels. "
                "If they are latents, use constrain(pipe, target), or pass vae= to wrap."
            )
        self.references, self.windows = references, windows
        # Unless the image is RGB, each of its channels is held to the reference's grey.
        rows = [0, 1, 2, 3] if channels == 3 else [4] * channels
        self.to_bins = bin_matrix(references[0].bins)  # (256, m)
        self.levels = torch.stack([one.levels[rows] for one in references])  # (N or 1, K, 256)
        self.w_ref = self.levels @ self.to_bins  # (N or 1, K, m)
        self.delta = torch.stack([one.delta for one in references])[:, None]  # (N or 1, 1, m)
        self._uploaded: list[Tensor] = []

        self.mask = measured_pixels((height, width), references[0].ignore, transparent)
        self.index: Tensor | slice = slice(None)  # of the measured pixels
        self.pixels = height * width  # how many those are
        if self.mask is not None:
            index = self.mask.flatten().nonzero()[:, 0]
            self.index, self.pixels = index.to(like.device), len(index)

    def reference(self, image: int) -> Reference:
        return self.references[image % len(self.references)]

    def measured(self, x: Tensor) -> Tensor:
        """(N, C, P): the pixels that count."""
        return x.flatten(2)[:, :, self.index]

    def metrics(self, levels: Tensor) -> Metrics:
        """V says how uneven the shares of the levels are within each bin."""
        to_bins, w_ref, delta = self._constants(levels)
        levels = self.windows.mean(levels)
        w = self.binned(levels)
        v = unevenness(torch.xlogy(levels, levels).sum(-1), w, to_bins.sum(0))
        w_ref, delta = (self.windows.mean(value.expand_as(w)) for value in (w_ref, delta))
        return Metrics(v, *mass_metrics(w, w_ref, delta, 10 * SLACK))

    def binned(self, levels: Tensor) -> Tensor:
        """(N, K, m) from the shares of the levels. A product of matrices might round to TF32."""
        to_bins = self._constants(levels)[0]
        return torch.cat([(some[..., None] * to_bins).sum(-2) for some in levels.split(_FRAMES)])

    def _constants(self, like: Tensor) -> list[Tensor]:
        """The matrix from levels to bins, w_ref and δ. They are uploaded once."""
        if [(v.dtype, v.device) for v in self._uploaded[:1]] != [(like.dtype, like.device)]:
            self._uploaded = [upload(v, like) for v in (self.to_bins, self.w_ref, self.delta)]
        return self._uploaded


def excess(deviation: Tensor, delta: Tensor) -> Tensor:
    """(N,): the largest deviation of each image in units of δ. At most 1 is in the band."""
    return (deviation.abs() / (delta + SLACK)).amax((1, 2))


def strength(ratio: Tensor) -> Tensor:
    """How far to go towards the reference itself: not at all within δ, and all the way from 2δ.

    So the correction has no jump at the edge of the band, which would flicker in a video.
    """
    return (ratio - 1).clamp(0, 1)


# Counting


def level_counts(x: Tensor) -> Tensor:
    """(N, K, 256): how many of the pixels (N, C, P), in [0, 1], have each level in each row."""
    images, channels, pixels = x.shape
    counts = x.new_zeros(images, channels + (channels == 3), LEVELS, dtype=torch.int32)
    for strip in strips(x):
        levels = (x[strip] * 255).round_().clamp_(0, LEVELS - 1).short().byte()  # faster by shorts
        rows = torch.cat([levels, chroma(levels)], 1) if channels == 3 else levels
        if pixels >= STRIP and on_host(x) and not torch.compiler.is_compiling():
            # The strip is of one image. `bincount` is faster, but would wait for a device.
            counts[strip[0]] += torch.stack([row.bincount(minlength=LEVELS) for row in rows[0]])
        else:
            counts[strip[0]].scatter_add_(2, rows.long(), counts.new_ones(()).expand_as(rows))
    return counts


def measured_strips(source: Strips, mask: Tensor | None, images: slice) -> Iterator[Tensor]:
    """(N, C, P) on the CPU: those pixels of `images` that count, a few lines at a time."""
    for top, x in source:
        pixels = x[images].detach().cpu().flatten(2)
        yield pixels if mask is None else pixels[..., mask[top : top + x.shape[2]].flatten()]


def bin_matrix(bins: int) -> Tensor:
    """(256, bins): level l lies in bin ⌊l · bins / 256⌋."""
    return torch.eye(bins, dtype=torch.float64)[torch.arange(LEVELS) * bins // LEVELS]


def spaced(total: int, most: int) -> Tensor:
    """At most `most` indices below `total`: one from each stretch, out of step with any texture."""
    if total <= most:
        return torch.arange(total)
    steps = torch.arange(most, dtype=torch.float64)
    return ((steps + (steps * (5**0.5 - 1) / 2).frac()) * (total / most)).long()


# Making a reference


def read_reference(
    sources: Iterable[Strips], delta: Tensor, ignore: Mask | None, skips_transparent: bool
) -> Reference:
    """The mean of all their images. Every image counts the same, whatever its size."""
    levels, thumbnail = torch.zeros(len(ROWS), LEVELS).double(), None
    moments = torch.zeros(4, 4).double()  # of (red, green, blue, 1), so the last counts the images
    for source, images, mask in _with_masks(sources, ignore, skips_transparent):
        pixels = math.prod(source.size) if mask is None else int(mask.sum())
        is_only = source.shape[0] == 1 and not moments[3, 3]
        thumbnail = Thumbnail.of(source, mask) if is_only else None
        for lines in measured_strips(source, mask, images):
            for x in lines.expand(-1, 3, -1).split(STRIP, 2):
                colours = (x * 255).round_()
                counts = torch.cat([level_counts(x), level_counts(colours.mean(1, True) / 255)], 1)
                levels += counts.sum(0).double() / pixels
                padded = pad(colours, (0, 0, 0, 1), value=1).double()
                moments += (padded @ padded.mT).sum(0) / pixels
    if not moments[3, 3]:
        raise ValueError("There are no images to take the reference from, or no visible pixels.")
    levels, moments = levels / moments[3, 3], moments / moments[3, 3]
    covariance = moments[:3, :3] - moments[3, :3].outer(moments[3, :3])
    return Reference(levels, covariance, delta, ignore, thumbnail)


def _with_masks(
    sources: Iterable[Strips], ignore: Mask | None, skips_transparent: bool
) -> Iterator[tuple[Strips, slice, Tensor | None]]:
    """A source, some of its images, and the pixels that count in those."""
    for source in sources:
        if source.shape[1] not in (1, 3):
            raise ValueError(
                f"A histogram is taken from grey or RGB images, not {source.shape[1]} channels."
            )
        if ignore is not None:
            ignore.check_fits(*source.size)
        masks = Mask.transparent(source.alpha if skips_transparent else None)
        for i, mask in enumerate(masks):
            if not (mask and mask.ignored.all()):
                images = slice(i, i + 1) if len(masks) > 1 else slice(None)
                yield source, images, measured_pixels(source.size, ignore, mask)


def blend(a: Reference, b: Reference, t: float) -> Reference:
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
    z = torch.special.ndtri((torch.arange(8).double() + 0.5) / 8)
    colours = mean[:, None] + power(covariance, 0.5) @ torch.cartesian_prod(z, z, z).T
    return chroma(colours[None]).mean()


# Thumbnails


class Thumbnail(NamedTuple):
    """A small, soft copy of a picture, which tells where its colours are."""

    cells: Tensor  # (4, SIDE, SIDE) in float32: RGB in grey levels, and the part that is measured
    aspect: float  # the picture's width over its height

    @classmethod
    def of(cls, image: Strips, measured: Tensor | None) -> "Thumbnail":
        height, width = image.size
        cells = torch.zeros(4, SIDE, SIDE, dtype=torch.float32)
        for top, x in image:
            rows = 255 * x[0].detach().cpu().float().expand(3, -1, -1)
            rows = torch.cat([rows, torch.ones_like(rows[:1])])
            rows = rows if measured is None else rows * measured[top : top + x.shape[2]]
            cells += shrunk(rows, top, height)
        cells[:3] /= cells[3].clamp_min(1e-6)
        return cls((cells * _STEPS).round() / _STEPS, width / height)

    def with_channels(self, channels: int) -> Tensor:
        """The cells for such images. Unless they are RGB, each channel has the grey."""
        grey = self.cells[:3].mean(0).expand(channels, -1, -1)
        return self.cells if channels == 3 else torch.cat([grey, self.cells[3:]])

    def to_json(self) -> dict[str, object]:
        values = (self.cells * _STEPS).round().numpy().astype("<u2")
        return {"aspect": self.aspect, "cells": base64.b64encode(values.tobytes()).decode()}

    @classmethod
    def from_json(cls, data: object) -> "Thumbnail":
        with suppress(ValueError):
            match data:
                case {"aspect": float(aspect), "cells": str(text)} if 1e-9 < aspect < 1e9:
                    values = np.frombuffer(base64.b64decode(text), "<u2").reshape(4, SIDE, SIDE)
                    return cls(torch.from_numpy(values / np.float32(_STEPS)), aspect)
        raise ValueError(f'"thumbnail" must have an "aspect", and 4×{SIDE}×{SIDE} "cells".')


def shrunk(x: Tensor, top: int = 0, height: int | None = None) -> Tensor:
    """(..., SIDE, SIDE) from (..., H, W), or what the rows from `top` on add to a taller one's."""

    def tents(pixels: int) -> Tensor:
        cells, centres = ((torch.arange(n).to(x) + 0.5) / n for n in (SIDE, pixels))
        weights = (1 - (cells[:, None] - centres).abs() * min(SIDE, pixels)).clamp_min(0)
        return weights / weights.sum(1, keepdim=True)

    rows = tents(height or x.shape[-2])[:, top : top + x.shape[-2]]
    with full_precision(x):
        return rows @ (x @ tents(x.shape[-1]).T)
