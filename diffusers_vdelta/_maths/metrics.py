"""V, V_δ and E_block."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .solver import solve


class Metrics(NamedTuple):
    """One value per image, each of shape (B,). Over channels: the mean, the largest, or all."""

    V: Tensor  # Σ_j w_j KL(p_j ‖ uniform): how uneven the blocks are inside
    V_delta: Tensor  # Σ_j w_j log(w_j / w*_j): the KL distance to the band
    E_block: Tensor  # Σ_j |w_j - w_ref_j|
    max_deviation: Tensor  # max_j |w_j - w_ref_j|
    in_band: Tensor  # whether every block is within its δ, float32 rounding aside


Note = Callable[[], tuple[Metrics, Metrics]]  # gives the metrics before and after a change


def within(w: Tensor, w_ref: Tensor, delta: Tensor) -> Tensor:
    """Whether all shares along the last axis are in the band. NaN is not."""
    return ((w - w_ref).abs() <= delta).all(-1)


def mass_metrics(
    w: Tensor, w_ref: Tensor, delta: Tensor, slack: Tensor | float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Every field of `Metrics` but V, from shares (..., K, m)."""
    deviation, inside = (w - w_ref).abs(), within(w, w_ref, delta + slack)
    w_star = solve(w, (w_ref - delta).clamp_min(0), w_ref + delta)
    v_delta = (torch.xlogy(w, w) - torch.xlogy(w, w_star)).sum(-1).clamp_min(0)
    return (
        v_delta.masked_fill(inside, 0).mean(-1),
        deviation.sum(-1).mean(-1),
        deviation.amax((-2, -1)),
        inside.all(-1),
    )


def error_bound(delta: Tensor) -> float:
    """The most that E_block can be in a band of tolerances (..., m). No shares are over 2 apart."""
    return delta.sum(-1).clamp_max(2).mean().item()


def join(a: Metrics, b: Metrics) -> Metrics:
    """The metrics of the same images under two bands at once. A V that is NaN is left out."""
    return Metrics(
        (a.V + b.V).fmax(a.V.fmax(b.V)),
        a.V_delta + b.V_delta,
        a.E_block + b.E_block,
        torch.maximum(a.max_deviation, b.max_deviation),
        a.in_band & b.in_band,
    )


def concatenated(batches: Iterable[Metrics]) -> Metrics:
    """The metrics of several batches, one after another."""
    return Metrics(*(torch.cat(values) for values in zip(*batches, strict=True)))
