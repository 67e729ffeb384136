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


def _unevenness(x_log_x: Tensor, sums: Tensor, sizes: Tensor) -> Tensor:
    """V = (Σ x log x - Σ_j S_j log(S_j / n_j)) / Σ x, for block sums S and sizes n."""
    between = torch.xlogy(sums, sums / sizes.clamp_min(1)).sum(-1)
    total = sums.sum(-1).clamp_min(torch.finfo(sums.dtype).tiny)
    return ((x_log_x - between) / total).clamp_min(0).mean(-1)


def _sum_measured(x: Tensor, band: Band) -> Tensor:
    measured = band.partition.measured
    return (x if measured is None else x * measured).sum((2, 3))


def metrics(x: Tensor, band: Band) -> Metrics:
    """Measure non-negative images (B, C, H, W)."""
    x, sizes = band.merge_channels(x), band.partition.sizes
    tiny, sums = torch.finfo(x.dtype).tiny, band.sums(x)
    # Relative to the mean pixel, both terms of V are of order 1, whatever the scale of x.
    mean = (sums.sum(-1, keepdim=True) / sizes.sum()).clamp_min(tiny)
    r = (x / mean.unsqueeze(-1)).clamp_min_(tiny)
    v = _unevenness(_sum_measured(r.log().mul_(r), band), sums / mean, sizes)
    return Metrics(v, *mass_metrics(shares(sums), band.w_ref, band.delta, band.slack))


def noted_metrics(x: Tensor, y: Tensor, band: Band) -> Note:
    """The metrics of both, from a few sums that are taken now. The rest waits for the call."""
    both = band.merge_channels(torch.cat([x, y]))
    sums, entropy = band.sums(both), _sum_measured(torch.special.entr(both), band)

    def read() -> tuple[Metrics, Metrics]:
        pairs = sums.unflatten(0, (2, -1))
        v = _unevenness(-entropy, sums, band.partition.sizes).view(2, -1)
        fields = (v, *mass_metrics(shares(pairs), band.w_ref, band.delta, band.slack))
        return Metrics(*(f[0] for f in fields)), Metrics(*(f[1] for f in fields))

    return read
