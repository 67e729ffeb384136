"""The admissible set at one resolution, and the paper's Π_δ onto it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .partition import Partition
from .solver import shares, solve

_ROUNDING = 4e-6  # relative error of a share that is summed in float32
_HEADROOM = 0.95  # with free exposure, no block's mean is pushed nearer to white than this


@dataclass
class Band:
    """Tensors are (B, K, m): B images or 1 for all; K channels or 1 for their mean; m blocks."""

    partition: Partition
    w_ref: Tensor  # all zero in a channel that is black in the reference
    delta: Tensor
    total: Tensor  # (B, K, 1): the sum at which an image is held; NaN where exposure is free
    bounded: bool  # whether values stop at 1, as pixels do

    def __post_init__(self) -> None:
        self.lit = self.w_ref.sum(-1, keepdim=True) > 0
        self.lower = (self.w_ref - self.delta).clamp_min(0)
        self.upper = self.w_ref + self.delta
        self.slack = _ROUNDING * self.upper.clamp_max(1)

    def with_delta(self, delta: Tensor) -> "Band":
        return Band(self.partition, self.w_ref, delta, self.total, self.bounded)

    def merge_channels(self, x: Tensor) -> Tensor:
        """(B, C, ...) to (B, K, ...)."""
        return x if x.shape[1] == self.w_ref.shape[1] else x.mean(1, keepdim=True)

    def sums(self, x: Tensor) -> Tensor:
        return self.merge_channels(self.partition.sums(x))

    def project(self, p: Tensor) -> Tensor:
        """Π_δ(p): scale each block to its w*. An empty block gets its mass spread evenly."""
        tiny = torch.finfo(p.dtype).tiny
        sums = self.sums(p)
        total = sums.sum(-1, keepdim=True)
        w = sums / total.clamp_min(tiny)
        w_star = solve(w, self.lower, self.upper) * self.lit
        empty = w < tiny
        gain = w_star / w.masked_fill(empty, torch.inf)
        # The solver leaves an empty block that may stay empty a trace of mass, which is dropped.
        fill = (empty & (w_star > tiny**0.9)) * w_star * total / self.partition.sizes
        return self.partition.affine(p, gain, fill)

    def goal(self, sums: Tensor) -> Tensor:
        """The block sums to aim for: shares w*, the exposure, and no block beyond white."""
        sizes, free = self.partition.sizes, self.total.isnan()
        upper = torch.fmin(self.upper, sizes / self.total) if self.bounded else self.upper
        w_star = solve(shares(sums), self.lower, upper)
        total = sums.sum(-1, keepdim=True)
        total = torch.where(total > 0, total, sizes.sum() / 2)
        if self.bounded:
            room = torch.maximum(sums, _HEADROOM * sizes) / w_star
            total = torch.minimum(total, room.amin(-1, keepdim=True))
        return w_star * torch.where(free, total, self.total)
