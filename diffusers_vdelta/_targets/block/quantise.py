"""Rounding to 8 bits so that each block's sum is rounded as a whole."""

import torch
from torch import Tensor

from ..._projection import shares, whole_counts
from ..frames import to_8_bits
from .band import Band
from .gain import close_by_block

_ONE = 1 << 20  # a grey level in fixed point
_STRIPS = 16  # rounded one after another, since the working tensors are many times as large


def quantise(x: Tensor, band: Band, free: Tensor | None = None) -> Tensor:
    """Move `x`, which is in the band, to multiples of 1/255 whose block sums are in it too.

    Pixels that are not `free` are rounded plainly.
    """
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
    levels = close_by_block(x, band, counts / unit, free).mul_(255)
    if free is not None:
        levels = torch.where(free > 0, levels, levels.round())
    return _carry(levels.cpu(), band).to(x.device).div_(255)


def _carry(levels: Tensor, band: Band) -> Tensor:
    """Round in place, up or down, carrying each remainder on to the next value of its block.

    `levels` is on the host, since MPS cannot add up 64-bit integers by index.
    """
    b, (k, m), device = len(levels), band.w_ref.shape[1:], band.w_ref.device
    labels = band.partition.spread(torch.arange(m, dtype=torch.int32, device=device).view(1, 1, m))
    if band.partition.measured is not None:  # the ignored pixels are one more block
        labels = labels.masked_fill(~band.partition.measured, m)
    labels, carry = labels.cpu(), torch.full((b, k, m + 1), _ONE // 2)
    for strip, own in zip(levels.chunk(_STRIPS, 2), labels.chunk(_STRIPS, 2), strict=True):
        blocks, order = own.flatten().long().sort(stable=True)
        parts = (strip.frac() * _ONE).round_().long().reshape(b, k, -1, len(order))[..., order]
        sums = torch.zeros_like(carry).index_add_(2, blocks, parts.sum(2))
        parts = parts.transpose(2, 3)  # block by block, with a pixel's channels together
        running = parts.flatten(2).cumsum(2).view(parts.shape)
        running += (carry + sums - sums.cumsum(2))[:, :, blocks, None]
        carried = (running % _ONE < parts).transpose(2, 3)[..., order.argsort()]
        strip.floor_().add_(carried.reshape(strip.shape))
        carry += sums
    return levels.clamp_(0, 255)
