"""The block means of reference pictures, summed a strip at a time."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..mask import Mask, measured_pixels
from .partitions import Blocks, RegionBlocks


def block_means(
    strips: Iterable[tuple[int, Tensor]], size: tuple[int, int], blocks: Blocks, *masks: Mask | None
) -> tuple[Tensor, Tensor]:
    """(B, C, m) float64 means of the measured pixels, and (m,) how many of those there are."""
    if isinstance(blocks, RegionBlocks) and blocks.vanished(*size):
        whole, size = torch.cat([x for _, x in strips], 2), blocks.size
        strips = [(0, interpolate(whole, size, mode="nearest-exact"))]
    blocks.check_fits(*size)
    m, measured = len(blocks.areas), measured_pixels(size, *masks)
    sums, counts = torch.zeros((), dtype=torch.float64), torch.zeros(m + 1, dtype=torch.float64)
    for top, x in strips:
        rows = slice(top, top + x.shape[2])
        labels = blocks.labels_at(*size, rows)
        if measured is not None:
            labels = labels.masked_fill(~measured[rows], m)
        labels, values = labels.flatten(), x.double().flatten(2)
        own = values.new_zeros(*x.shape[:2], m + 1)
        sums = sums + own.scatter_add_(2, labels.expand_as(values), values)
        counts += labels.bincount(minlength=m + 1)
    return (sums / counts.clamp_min(1))[..., :m], counts[:m]
