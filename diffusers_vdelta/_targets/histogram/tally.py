"""Measuring images of one size against a band of histograms."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._device import on_host, upload
from ..._projection import Metrics, mass_metrics
from ..constraint import Wraps
from ..mask import Mask, measured_pixels
from ..windows import Windows
from .band import SLACK, HistogramBand
from .counts import level_counts, quick_counts
from .reference import Reference

_FRAMES = 64  # that are binned together, which takes 256 numbers for each share
_MANY = 1 << 17  # pixels, from which counting them in bytes is worth its extra operations


class Tally:
    """The references have their bins and mask in common. `like` is (N, C, H, W)."""

    def __init__(
        self,
        references: Sequence[Reference],
        like: Tensor,
        windows: Windows,
        transparent: Mask | None = None,
        wraps: Wraps = (False, False),
    ):
        _, channels, height, width = like.shape
        if channels in (2, 4):
            raise ValueError(
                f"A HistogramTarget holds grey or RGB images, but these have {channels} channels. "
                "If they are latents, use constrain(pipe, target), or pass vae= to wrap."
            )
        self.band, self.windows, self.wraps = HistogramBand(references, channels), windows, wraps
        self.references = references
        self.index: Tensor | slice = slice(None)  # of the measured pixels
        self.pixels = height * width
        self._uploaded: list[Tensor] = []
        self._mask = measured_pixels((height, width), references[0].ignore, transparent)
        if self._mask is not None:
            index = self._mask.flatten().nonzero()[:, 0]
            self.index, self.pixels = index.to(like.device), len(index)

    def _constants(self, like: Tensor) -> list[Tensor]:
        """The matrix from levels to bins, w_ref and δ. They are uploaded once."""
        if [(v.dtype, v.device) for v in self._uploaded[:1]] != [(like.dtype, like.device)]:
            band = self.band
            self._uploaded = [upload(v, like) for v in (band.to_bins, band.w_ref, band.delta)]
        return self._uploaded

    def measured(self, x: Tensor) -> Tensor:
        """(N, C, P): the pixels that count."""
        return x.flatten(2)[:, :, self.index]

    def mask(self, pixels: Tensor) -> Tensor:
        """On the CPU: 1 for those of the flat indices `pixels` that count, and 0 for the rest."""
        return (pixels >= 0 if self._mask is None else self._mask.flatten()[pixels]).float()

    def levels(self, x: Tensor) -> Tensor:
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
        v = torch.xlogy(levels, levels).sum(-1) - torch.xlogy(w, w / to_bins.sum(0)).sum(-1)
        w_ref, delta = (self.windows.mean(value.expand_as(w)) for value in (w_ref, delta))
        return Metrics(v.clamp_min(0).mean(-1), *mass_metrics(w, w_ref, delta, 10 * SLACK))
