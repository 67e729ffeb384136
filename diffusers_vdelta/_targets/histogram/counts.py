"""Counting pixels by value. Colours are (N, C, P), in grey levels from 0 to 255."""

import torch
from torch import Tensor

from ..._device import on_host

LEVELS = 256
ROWS = ("red", "green", "blue", "chroma", "grey")
LUMA = (0.299, 0.587, 0.114)
STRIP = 1 << 15  # pixels that are worked on together, so as to stay in the CPU's cache


def chroma(colours: Tensor) -> Tensor:
    """(N, 1, P): the largest channel minus the smallest."""
    return colours.amax(1, keepdim=True) - colours.amin(1, keepdim=True)


def luma(colours: Tensor) -> Tensor:
    """(N, 1, P)."""
    red, green, blue = colours.split(1, 1)
    return (LUMA[0] * red).add_(green, alpha=LUMA[1]).add_(blue, alpha=LUMA[2])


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


def covariance(colours: Tensor) -> Tensor:
    """(N, C, C)."""
    centred = colours - colours.mean(2, keepdim=True)
    return centred @ centred.mT / colours.shape[2]


def spaced(total: int, most: int) -> Tensor:
    """At most `most` indices below `total`: one from each stretch, out of step with any texture."""
    if total <= most:
        return torch.arange(total)
    steps = torch.arange(most, dtype=torch.float64)
    return ((steps + (steps * (5**0.5 - 1) / 2).frac()) * (total / most)).long()
