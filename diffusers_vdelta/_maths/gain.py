"""Reaching the block sums of Π_δ without seams and without passing white."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .band import Band
from .partition import Grid

# The gain acts on x + _FLOOR, so that a finite one can light a black block or put one out.
_FLOOR = 0.02
_ITERATIONS = 6


def _apply(x: Tensor, log_gain: Tensor, band: Band) -> Tensor:
    y = (x + _FLOOR).mul_(log_gain.exp()).sub_(_FLOOR)
    return y.clamp_(0, 1 if band.bounded else None)


def _smooth_step(x: Tensor, band: Band, means: Tensor, goal: Tensor) -> Tensor:
    """Bring the block means of `x` near `goal` with a smooth gain, solved at low resolution."""
    coarse, low = band.partition.coarse, x
    if coarse is not band.partition:
        cells = Grid(coarse.shape, band.partition.shape, x.device)
        low = cells.means(x).unflatten(-1, coarse.shape)
    start = band.merge_channels(coarse.means(low))
    wanted = (goal + (start - means)).clamp_min(0).add(_FLOOR)
    log_gain = (wanted / (start + _FLOOR)).log()
    for _ in range(_ITERATIONS - 1):
        reached = band.merge_channels(coarse.means(_apply(low, coarse.smooth(log_gain), band)))
        log_gain = log_gain + (wanted / (reached + _FLOOR)).log()
    field = coarse.smooth(log_gain)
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
