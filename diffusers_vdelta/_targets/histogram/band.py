"""The band of histograms: what is kept of a reference, and how images are counted against it.

A histogram has a *row* for each of red, green, blue and chroma, or else for grey. Pixels are
counted at each of the 256 *levels* of 8 bits, and the band holds for *bins* of neighbouring levels.
Colours are as in `maps`.
"""

import base64
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._device import full_precision, on_host, upload
from ..._projection import Metrics, mass_metrics, unevenness
from ..mask import Mask, measured_pixels
from ..windows import Windows
from .maps import LEVELS, STRIP, chroma

ROWS = ("red", "green", "blue", "chroma", "grey")
SLACK = 1e-7  # for the rounding of shares: less than one pixel in ten million
SIDE = 48  # cells of a thumbnail, whatever the picture's shape
_STEPS = 256  # of a grey level, in a saved thumbnail
_FRAMES = 64  # that are binned together, which takes 256 numbers for each share
_MANY = 1 << 17  # pixels, from which counting them in bytes is worth its extra operations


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

        self.index: Tensor | slice = slice(None)  # of the measured pixels
        self.pixels = height * width  # how many those are
        self._mask = measured_pixels((height, width), references[0].ignore, transparent)
        if self._mask is not None:
            index = self._mask.flatten().nonzero()[:, 0]
            self.index, self.pixels = index.to(like.device), len(index)

    def reference(self, image: int) -> Reference:
        return self.references[image % len(self.references)]

    def measured(self, x: Tensor) -> Tensor:
        """(N, C, P): the pixels that count."""
        return x.flatten(2)[:, :, self.index]

    def is_measured(self, pixels: Tensor) -> Tensor:
        """On the CPU: 1 for those of the flat indices `pixels` that count, and 0 for the rest."""
        return (pixels >= 0 if self._mask is None else self._mask.flatten()[pixels]).float()

    def level_shares(self, x: Tensor) -> Tensor:
        """(N, K, 256): the share of each level. NaN, for an image that holds one."""
        if self.pixels >= _MANY and on_host(x):
            counts = quick_counts(self.measured(x), 255).to(x.dtype)
            return counts / (self.pixels + 0 * self.measured(x).sum((1, 2), True))
        colours = self.measured(x) * 255
        return level_counts(colours) / colours.amax((1, 2), True).clamp_(self.pixels, self.pixels)

    def binned(self, levels: Tensor) -> Tensor:
        """(N, K, m) from the shares of the levels. A product of matrices might round to TF32."""
        if len(levels) > _FRAMES:
            return torch.cat([self.binned(some) for some in levels.split(_FRAMES)])
        return (levels.unsqueeze(-1) * self._constants(levels)[0]).sum(-2)

    def metrics(self, levels: Tensor) -> Metrics:
        """V says how uneven the shares of the levels are within each bin."""
        to_bins, w_ref, delta = self._constants(levels)
        levels = self.windows.mean(levels)
        w = self.binned(levels)
        v = unevenness(torch.xlogy(levels, levels).sum(-1), w, to_bins.sum(0))
        w_ref, delta = (self.windows.mean(value.expand_as(w)) for value in (w_ref, delta))
        return Metrics(v, *mass_metrics(w, w_ref, delta, 10 * SLACK))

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


def count(index: Tensor, size: int, weights: Tensor | None = None) -> Tensor:
    """(N, K, size) from indices (N, K, P). Unlike `bincount`, it never waits for the device."""
    weights = index.new_ones((), dtype=torch.int32) if weights is None else weights
    counts = weights.new_zeros(*index.shape[:2], size)
    return counts.scatter_add_(2, index, weights.expand_as(index))


def level_counts(colours: Tensor) -> Tensor:
    """(N, K, 256), of the colours in 8 bits. The rows are red, green, blue and chroma, or grey."""
    whole = colours.round().clamp_(0, LEVELS - 1).nan_to_num_(0)
    if whole.shape[1] == 3:
        whole = torch.cat([whole, chroma(whole)], 1)
    return count(whole.long(), LEVELS)


def quick_counts(colours: Tensor, scale: float = 1) -> Tensor:
    """`level_counts(scale * colours)`, several times as fast, but it waits for the device."""
    images, channels, _ = colours.shape
    counts = colours.new_zeros(images, channels + (channels == 3), LEVELS, dtype=torch.long)
    for own, image in zip(counts, colours.split(1), strict=True):
        for strip in image.split(STRIP * 2 if on_host(colours) else colours.shape[2], 2):
            whole = (strip * scale).round_().clamp_(0, LEVELS - 1).short().byte()  # faster so
            rows = [*whole[0], *chroma(whole)[0]] if whole.shape[1] == 3 else [*whole[0]]
            own += torch.stack([row.bincount(minlength=LEVELS) for row in rows])
    return counts


def bin_matrix(bins: int) -> Tensor:
    """(256, bins): level l lies in bin ⌊l · bins / 256⌋."""
    return torch.eye(bins, dtype=torch.float64)[torch.arange(LEVELS) * bins // LEVELS]


def spaced(total: int, most: int) -> Tensor:
    """At most `most` indices below `total`: one from each stretch, out of step with any texture."""
    if total <= most:
        return torch.arange(total)
    steps = torch.arange(most, dtype=torch.float64)
    return ((steps + (steps * (5**0.5 - 1) / 2).frac()) * (total / most)).long()


# Thumbnails


class Thumbnail(NamedTuple):
    """A small, soft copy of a picture, which tells where its colours are."""

    cells: Tensor  # (4, SIDE, SIDE) in float32: RGB in grey levels, and the part that is measured
    aspect: float  # the picture's width over its height

    @classmethod
    def of(
        cls, strips: Iterable[tuple[int, Tensor]], size: tuple[int, int], measured: Tensor | None
    ) -> "Thumbnail":
        """From the rows of one image, as `Strips` gives them."""
        cells = torch.zeros(4, SIDE, SIDE, dtype=torch.float32)
        for top, x in strips:
            rows = 255 * x[0].detach().cpu().float().expand(3, -1, -1)
            rows = torch.cat([rows, torch.ones_like(rows[:1])])
            rows = rows if measured is None else rows * measured[top : top + x.shape[2]]
            cells += shrunk(rows, top, size[0])
        cells[:3] /= cells[3].clamp_min(1e-6)
        return cls((cells * _STEPS).round() / _STEPS, size[1] / size[0])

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
