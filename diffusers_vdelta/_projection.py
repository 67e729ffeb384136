"""The paper's mathematics: w*, Π_δ, V, V_δ and E_block.

An image is a distribution p over its pixels, which are cut into m blocks. The *share* w_j is the
mass of block j. The *band* is the set of images with |w_j - w_ref_j| ≤ δ for every j, and Π_δ(p)
is the member of the band that is nearest to p in Kullback-Leibler divergence.

Shares are (..., K, m), where K is the number of channels, or 1 for their mean. Nothing here checks
its input or knows of diffusers.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ._device import on_host

_LEAST_MASS = 1e-12


class Blocks(Protocol):
    """A partition of images (B, C, H, W) into m blocks. Values per block are (B, C, m)."""

    @property
    def sizes(self) -> Tensor: ...  # (m,): the pixels in each block
    def sums(self, x: Tensor) -> Tensor: ...
    def scaled(self, x: Tensor, gain: Tensor) -> Tensor: ...
    def affine(self, x: Tensor, gain: Tensor, offset: Tensor) -> Tensor: ...


# The projection


def shares(sums: Tensor) -> Tensor:
    """w_j = S_j / Σ S, for block sums S. Where there is no mass at all, every share is zero."""
    return sums / sums.sum(-1, keepdim=True).clamp_min(torch.finfo(sums.dtype).tiny)


def project(p: Tensor, blocks: Blocks, lower: Tensor, upper: Tensor, lit: Tensor) -> Tensor:
    """Π_δ(p) = p · w*_j / w_j on each block j. An empty block gets its mass spread evenly.

    Args:
        p: images (B, C, H, W), not negative. Each keeps its total.
        lower, upper: the ends of the band, w_ref ∓ δ, as (B or 1, K, m).
        lit: (B or 1, K, 1), which is 0 for a channel that is black in the reference, and else 1.
    """
    tiny = torch.finfo(p.dtype).tiny
    sums = blocks.sums(p)
    if sums.shape[1] != lower.shape[1]:
        sums = sums.mean(1, keepdim=True)
    total = sums.sum(-1, keepdim=True)
    w = sums / total.clamp_min(tiny)

    if p.dtype == torch.float64:  # precise enough for the faster solver
        w_star = solve_quickly(w, lower.expand_as(w), upper.expand_as(w), lit)
    else:
        w_star = solve(w, lower, upper) * lit

    if on_host(p) and not torch.compiler.is_compiling() and w.amin() >= tiny:
        return blocks.scaled(p, w_star / w)
    empty = w < tiny
    gain = w_star / w.masked_fill(empty, torch.inf)
    # The solver gives a trace of mass even to a block that may stay empty. Drop it.
    fill = (empty & (w_star > tiny**0.7)) * w_star * total / blocks.sizes.clamp_min(1)
    return blocks.affine(p, gain, fill)


def solve(w: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """w* = clip(w / τ, lower, upper), with the τ that makes it sum to one. All are (..., m).

    Of all the shares in the band, these minimise KL(w ‖ w*): the paper's Proposition 1.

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


# The metrics


class Metrics(NamedTuple):
    """One value per image, each of shape (B,). Over channels: the mean, the largest, or all."""

    V: Tensor  # Σ_j w_j KL(p_j ‖ uniform): how uneven the blocks are inside
    V_delta: Tensor  # Σ_j w_j log(w_j / w*_j): the KL distance to the band
    E_block: Tensor  # Σ_j |w_j - w_ref_j|
    max_deviation: Tensor  # max_j |w_j - w_ref_j|
    in_band: Tensor


Note = Callable[[], tuple[Metrics, Metrics]]  # gives the metrics before and after a change


def unevenness(x_log_x: Tensor, sums: Tensor, sizes: Tensor) -> Tensor:
    """V = Σ_j w_j KL(p_j ‖ uniform), where p_j is the image inside block j.

    For values x, block sums S and sizes n, that is (Σ x log x - Σ_j S_j log(S_j / n_j)) / Σ x.
    """
    between = torch.xlogy(sums, sums / sizes.clamp_min(1)).sum(-1)
    total = sums.sum(-1).clamp_min(torch.finfo(sums.dtype).tiny)
    return ((x_log_x - between) / total).clamp_min(0).mean(-1)


def within(w: Tensor, w_ref: Tensor, delta: Tensor) -> Tensor:
    """Whether all shares along the last axis are in the band. NaN is not."""
    return ((w - w_ref).abs() <= delta).all(-1)


def mass_metrics(
    w: Tensor, w_ref: Tensor, delta: Tensor, slack: Tensor | float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Every field of `Metrics` but V, from shares (..., K, m). `slack` allows for their rounding.

    V_δ = KL(p ‖ Π_δ p) = Σ_j w_j log(w_j / w*_j), and E_block = Σ_j |w_j - w_ref_j|.
    """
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
    """E_block ≤ mδ in a band of tolerances (..., m), and no two sets of shares are over 2 apart."""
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


# Latents have a sign, and so are not a mass as they stand.


def to_mass(z: Tensor) -> Tensor:
    """softplus(z) = log(1 + e^z), which is positive and invertible."""
    return softplus(z).clamp_min(_LEAST_MASS)


def from_mass(p: Tensor) -> Tensor:
    """The inverse of `to_mass`."""
    p = p.clamp_min(_LEAST_MASS)
    return p + torch.log(-torch.expm1(-p))
