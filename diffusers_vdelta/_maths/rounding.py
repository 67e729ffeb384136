"""Rounding to 8 bits so that each block's sum is rounded as a whole."""

import torch
from torch import Tensor

from .band import Band
from .gain import reach
from .solver import shares, whole_counts

_ONE = 1 << 20  # a grey level in fixed point
_STRIPS = 16  # rounded one after another, since the working tensors are many times as large


def to_8_bits(x: Tensor) -> Tensor:
    """Each value to the nearest multiple of 1/255, as saving does."""
    return (x * 255).round_().div_(255)


def quantise(x: Tensor, band: Band) -> Tensor:
    """Move `x`, which is in the band, to multiples of 1/255 whose block sums are in it too."""
    sums, sizes = band.sums(x), band.partition.sizes
    unit = 255 * x.shape[1] // sums.shape[1]  # what one white pixel adds to a block's count
    total = (sums.sum(-1, keepdim=True) * unit).round()
    lower = ((band.lower - band.slack) * total).ceil().clamp_min(0)
    upper = torch.minimum(((band.upper + band.slack) * total).floor(), sizes * unit)
    # Where no whole number fits a block the bounds cross, and the two then bracket the band.
    lower, upper = torch.minimum(lower, upper), torch.maximum(lower, upper)
    counts = whole_counts(shares(sums), lower, upper, total)
    return _carry(reach(x, band, counts / unit, rounds=0).mul_(255), band).div_(255)


def _carry(levels: Tensor, band: Band) -> Tensor:
    """Round in place, up or down, carrying each remainder on to the next value of its block."""
    b, (k, m), device = len(levels), band.w_ref.shape[1:], levels.device
    labels = band.partition.spread(torch.arange(m, dtype=torch.int32, device=device).view(1, 1, m))
    carry = torch.full((b, k, m), _ONE // 2, device=device)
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
