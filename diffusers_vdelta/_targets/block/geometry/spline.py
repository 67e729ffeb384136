"""Smooth fields from one value for each block, along one axis. All is on the CPU."""

import math

import torch
from torch import Tensor

WIDEST = 3.0  # in blocks: the blur that makes a block a cubic B-spline
# Undoing all of the blur would overshoot at the blocks' centres by more than a factor of two,
# and a solver that relies on this basis would diverge where the light is gathered there.
_DAMPING = 0.046


def _ramp(s: Tensor) -> Tensor:
    """From 0 at s = -1/2 to 1 at s = 1/2, twice differentiable: ∫ of the quadratic B-spline."""
    t = (3 * s + 1.5).clamp(0, 3)
    return (t**3 - 3 * (t - 1).relu() ** 3 + 3 * (t - 2).relu() ** 3) / 6


def basis(blocks: int, pixels: int, width: float, wraps: bool = False) -> Tensor:
    """(pixels, blocks): each block, blurred over `width` blocks. Every row sums to one.

    If the axis `wraps`, what is blurred past one end comes in at the other.
    """
    laps = math.ceil(width / blocks) * wraps  # copies of the axis before it, and after it
    borders = torch.arange(1 - laps * blocks, (1 + laps) * blocks) * pixels // blocks
    centres = torch.arange(pixels, dtype=torch.float32)[:, None] + 0.5
    past = _ramp((centres - borders) / (width * pixels / blocks))
    weights = -torch.cat([torch.ones_like(centres), past, torch.zeros_like(centres)], 1).diff()
    return weights.unflatten(1, (-1, blocks)).sum(1)


def sharpened(matrix: Tensor, block_of: Tensor) -> Tensor:
    """The same splines, mixed so that a field's mean over a block is nearly that block's value."""
    identity = torch.eye(matrix.shape[1], dtype=matrix.dtype)
    sums = torch.zeros_like(identity).index_add_(0, block_of, matrix)
    means = sums / sums.sum(1, keepdim=True)
    return torch.linalg.solve(means.lerp(identity, _DAMPING), matrix, left=False)
