"""V, V_δ and E_block."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .band import Band
from .solver import shares, solve


class Metrics(NamedTuple):
    """One value per image, each of shape (B,). Over channels: the mean, the largest, or all."""

    V: Tensor  # Σ_j w_j KL(p_j ‖ uniform): how uneven the blocks are inside
    V_delta: Tensor  # Σ_j w_j log(w_j / w*_j): the KL distance to the band
    E_block: Tensor  # Σ_j |w_j - w_ref_j|
    max_deviation: Tensor  # max_j |w_j - w_ref_j|
    in_band: Tensor  # whether every block is within its δ, float32 rounding aside


Note = Callable[[], tuple[Metrics, Metrics]]  # gives the metrics before and after a change


def mass_metrics(
    w: Tensor, w_ref: Tensor, delta: Tensor, slack: Tensor | float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Every field of `Metrics` but V, from shares (..., K, m)."""
    deviation = (w - w_ref).abs()
    inside = (deviation <= delta + slack).all(-1)
    w_star = solve(w, (w_ref - delta).clamp_min(0), w_ref + delta)
    v_delta = (torch.xlogy(w, w) - torch.xlogy(w, w_star)).sum(-1).clamp_min(0)
    return (
        v_delta.masked_fill(inside, 0).mean(-1),
        deviation.sum(-1).mean(-1),
        deviation.amax((-2, -1)),
        inside.all(-1),
    )


def _v_and_shares(x: Tensor, band: Band) -> tuple[Tensor, Tensor]:
    x, sizes = band.merge_channels(x), band.partition.sizes
    tiny, pixels = torch.finfo(x.dtype).tiny, x.shape[2] * x.shape[3]
    sums = band.sums(x)
    w = shares(sums)
    # V = KL(p ‖ uniform) - KL(w ‖ areas). Relative to the mean pixel, both terms are of order 1.
    r = (x / (sums.sum(-1) / pixels).clamp_min(tiny)[..., None, None]).clamp_min_(tiny)
    v = (r.log().mul_(r)).mean((2, 3)) - torch.xlogy(w, w * pixels / sizes).sum(-1)
    return v.clamp_min(0).mean(-1), w


def metrics(x: Tensor, band: Band) -> Metrics:
    """Measure non-negative images (B, C, H, W)."""
    v, w = _v_and_shares(x, band)
    return Metrics(v, *mass_metrics(w, band.w_ref, band.delta, band.slack))


def paired_metrics(x: Tensor, y: Tensor, band: Band) -> Metrics:
    """Fields of shape (B, 2), from one solve: on small images, each operation's overhead counts."""
    v, w = map(torch.stack, zip(_v_and_shares(x, band), _v_and_shares(y, band), strict=True))
    return Metrics(*(f.T for f in (v, *mass_metrics(w, band.w_ref, band.delta, band.slack))))
