"""Proposition 1: the KL projection of block masses onto a band."""

import torch
from torch import Tensor


def shares(sums: Tensor) -> Tensor:
    """Normalise the last axis. Where there is no mass at all, every share is zero."""
    return sums / sums.sum(-1, keepdim=True).clamp_min(torch.finfo(sums.dtype).tiny)


def solve(w: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """w* = clip(w / τ, lower, upper), with the τ that makes it sum to one. All are (..., m).

    The sum f(τ) is linear in 1/τ between the 2m points w/upper and w/lower, at which blocks
    leave their upper bound and reach their lower one. One sort gives f at every point, and w*
    is interpolated between the two that bracket f = 1. τ itself, which is not unique when every
    block is clipped, is never formed.

    Empty blocks count as equally tiny ones: they get their lower bound, and share what is left
    over once all the others are at their upper bound.
    """
    tiny = torch.finfo(w.dtype).tiny
    w, lower, upper = torch.broadcast_tensors(w.clamp_min(tiny), lower, upper)
    masses, bounds = torch.cat([w, -w], -1), torch.cat([upper, -lower], -1)
    tau, order = (masses / bounds).abs().clamp_max(1 / tiny).sort(-1)
    bounds = bounds.gather(-1, order)
    # Each running sum starts at the end where its terms are small, so that nothing cancels.
    free = masses.gather(-1, order).cumsum(-1)
    clipped = bounds.flip(-1).cumsum(-1).flip(-1) - bounds
    k = (clipped.addcdiv(free, tau) > 1 - lower.sum(-1, keepdim=True)).sum(-1, keepdim=True)
    bracket = tau.gather(-1, torch.cat([k, k - 1], -1).clamp(0, tau.shape[-1] - 1))
    ends = (w.unsqueeze(-2) / bracket.unsqueeze(-1)).clamp(lower.unsqueeze(-2), upper.unsqueeze(-2))
    below, above = ends.sum(-1, keepdim=True).unbind(-2)
    theta = ((1 - below) / (above - below)).nan_to_num(0.0).clamp(0, 1)
    return torch.lerp(ends[..., 0, :], ends[..., 1, :], theta)


def solve_quickly(sums: Tensor, lower: Tensor, upper: Tensor, total: Tensor) -> Tensor:
    """`solve` in half as many operations, for sums that are to add up to `total`, (..., 1).

    Between two neighbouring points, f(τ) = total gives τ = free / room; the first such τ that
    does not lie beyond its own stretch is the answer. Its error is a rounding of Σ upper, where
    that of `solve` is a rounding of 1. All of `sums`, `lower` and `upper` have one shape.
    """
    sums = sums.clamp_min(torch.finfo(sums.dtype).tiny ** 0.75)
    terms = torch.stack([sums, sums, upper, lower], -2).unflatten(-2, (2, 2))
    terms[..., 1, :].neg_()
    terms = terms.flatten(-2)
    tau, order = torch.div(*terms.unbind(-2)).sort(-1)
    free, left = terms.gather(-1, order.unsqueeze(-2).expand_as(terms)).cumsum(-1).unbind(-2)
    free, room = free[..., :-1], left[..., :-1] + (total - upper.sum(-1, keepdim=True))
    beyond = free > room * tau[..., 1:]
    tau = (free / room).fmax(tau[..., :-1]).masked_fill(beyond, torch.inf)
    return (sums / tau.amin(-1, keepdim=True)).clamp(lower, upper)


def whole_counts(w: Tensor, lower: Tensor, upper: Tensor, total: Tensor) -> Tensor:
    """Whole numbers near total·w* that sum to `total`, between the whole `lower` and `upper`.

    Rounds down, then hands what is missing to the largest remainders. If the bounds admit no
    such numbers, the result misses them or the total: the caller checks.
    """
    scale = total.clamp_min(1)
    exact = solve(w, lower / scale, upper / scale) * total
    counts = exact.floor()
    rank = (counts - exact).argsort(dim=-1, stable=True).argsort(-1)
    return counts + (rank < total - counts.sum(-1, keepdim=True))
