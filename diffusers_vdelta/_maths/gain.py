"""Reaching the block sums of Π_δ without seams and without passing white."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .band import Band
from .partition import Grid

# The gain acts on x + _FLOOR, so that a finite one can light a black block.
_FLOOR = 0.01
_ITERATIONS = 10
_LEAST_GAIN = 0.1  # on the mass of a latent, where zero stands for minus infinity


def _apply(x: Tensor, field: Tensor, band: Band) -> Tensor:
    """x times the gain 1 + `field`."""
    if band.bounded:
        return (x + _FLOOR).mul_(field).add_(x).clamp_(0, 1)
    return x * (1 + field).clamp_min_(_LEAST_GAIN)


def _smooth_step(x: Tensor, band: Band, means: Tensor, goal: Tensor) -> Tensor:
    """Bring the block means of `x` near `goal` with a gain that is interpolated between blocks.

    Its value at each block is found by Jacobi iteration, at low resolution, saturation included.
    """
    coarse, low, start = band.partition.coarse, x, means
    if coarse is not band.partition:
        low = (
            Grid(coarse.shape, band.partition.shape, x.device).means(x).unflatten(-1, coarse.shape)
        )
        start = band.merge_channels(coarse.means(low))
    wanted, response = goal + (start - means), start + _FLOOR
    values = (wanted - start) / response
    for _ in range(_ITERATIONS - 1):
        reached = band.merge_channels(coarse.means(_apply(low, coarse.smooth(values), band)))
        values = values.addcdiv(wanted - reached, response)
    field = coarse.smooth(values)
    if coarse is not band.partition:
        field = interpolate(field, band.partition.shape, mode="bilinear")
    return _apply(x, field, band)


def _exact_step(x: Tensor, band: Band, means: Tensor, goal: Tensor) -> Tensor:
    """Meet `goal` exactly, block by block: towards black by scaling, or likewise towards white."""
    tiny = torch.finfo(x.dtype).tiny
    darken = goal < means
    if band.bounded:
        lift = ((goal - means) / (1 - means).clamp_min(tiny)).clamp(0, 1)
        gain = torch.where(darken, goal / means, 1 - lift)
    else:
        lift = (goal - means).clamp_min(0)
        gain = torch.where(darken, goal / means, 1)
    return band.partition.affine(x, gain, lift)


def reach(x: Tensor, band: Band, goal: Tensor, rounds: int = 1) -> Tensor:
    """Images like `x` whose block sums are `goal`. More `rounds` leave less to the exact step."""
    sizes = band.partition.sizes
    for step in [_smooth_step] * rounds + [_exact_step]:
        x = step(x, band, band.sums(x) / sizes, goal / sizes)
    return x


def steer(x: Tensor, band: Band) -> Tensor:
    """The smooth Π_δ of one sampling step. It never waits for the device."""
    return reach(x, band, band.goal(band.sums(x)))
