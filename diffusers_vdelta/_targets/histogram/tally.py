"""Measuring images of one size against a band of histograms."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._device import upload
from ..._maths.metrics import Metrics, mass_metrics
from ..windows import Windows
from .band import SLACK, HistogramBand
from .counts import level_counts
from .reference import Reference


class Tally:
    """The references have their bins and mask in common. `like` is (N, C, H, W)."""

    def __init__(self, references: Sequence[Reference], like: Tensor, windows: Windows):
        _, channels, height, width = like.shape
        if channels not in (1, 3):
            raise ValueError(
                f"A HistogramTarget holds grey or RGB images, but these have {channels} channels. "
                "If they are latents, use constrain(pipe, target), or pass vae= to wrap."
            )
        self.band, self.windows = HistogramBand(references, channels), windows
        self._index, self.pixels = None, height * width
        if (ignore := references[0].ignore) is not None:
            index = ignore.measured(height, width).flatten().nonzero()[:, 0]
            self._index, self.pixels = index.to(like.device), len(index)

    def measured(self, x: Tensor) -> Tensor:
        """(N, C, P): the pixels that count."""
        return x.flatten(2) if self._index is None else x.flatten(2).index_select(2, self._index)

    def levels(self, x: Tensor) -> Tensor:
        """(N, K, 256): the share of each level. NaN, for an image that holds one."""
        colours = self.measured(x) * 255
        return level_counts(colours) / colours.amax((1, 2), True).clamp_(self.pixels, self.pixels)

    def binned(self, levels: Tensor) -> Tensor:
        """(N, K, m) from the shares of the levels. A product of matrices might round to TF32."""
        return (levels.unsqueeze(-1) * upload(self.band.to_bins, levels)).sum(-2)

    def metrics(self, levels: Tensor) -> Metrics:
        """V says how uneven the shares of the levels are within each bin."""
        band, levels = self.band, self.windows.mean(levels)
        widths, w_ref, delta = (
            upload(value, levels) for value in (band.to_bins.sum(0), band.w_ref, band.delta)
        )
        w = self.binned(levels)
        v = torch.xlogy(levels, levels).sum(-1) - torch.xlogy(w, w / widths).sum(-1)
        w_ref, delta = (self.windows.mean(value.expand_as(w)) for value in (w_ref, delta))
        return Metrics(v.clamp_min(0).mean(-1), *mass_metrics(w, w_ref, delta, 10 * SLACK))
