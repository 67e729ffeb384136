"""Rounding to 8 bits so that each block's sum is rounded as a whole."""

import torch
from torch import Tensor

from .band import Band
from .gain import reach
from .solver import shares, whole_counts

_ONE = 1 << 20  # a grey level in fixed point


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
    """Round each value up or down, carrying the remainder on to the next one of its block."""
    (b, c, h, w), (k, m) = levels.shape, band.w_ref.shape[1:]
    blocks = torch.arange(m, dtype=torch.int32, device=levels.device)
    order = band.partition.spread(blocks.view(1, 1, m)).flatten().argsort(stable=True)
    counts = band.partition.sizes * (c // k)
    whole = levels.floor()
    parts = ((levels - whole) * _ONE).round().int().view(b, k, c // k, -1)
    parts = parts[..., order].transpose(2, 3).flatten(2)
    running = parts.cumsum(-1)
    before = (running - parts)[..., counts.cumsum(0) - counts]
    running -= (before - _ONE // 2).repeat_interleave(counts, -1)
    carried = (running % _ONE < parts).view(b, k, -1, c // k).transpose(2, 3)
    whole.view(b, k, c // k, h * w)[..., order] += carried
    return whole.clamp_(0, 255)
