"""How far a sample's mean and spread can be trusted."""

import math

import torch
from torch import Tensor

_CONFIDENCE = 0.95


def student_t(freedom: int) -> float:
    """The t within which, either side of zero, 95% of Student's distribution lies.

    With t = √ν tan θ, its density is proportional to cos^(ν − 1) θ.
    """
    freedom = min(freedom, 10_000)  # beyond that, it changes by less than 0.001
    angles = torch.linspace(0, math.pi / 2, 200_001, dtype=torch.float64)
    mass = torch.cumulative_trapezoid(angles.cos() ** (freedom - 1))
    return freedom**0.5 * angles[torch.searchsorted(mass, _CONFIDENCE * mass[-1]) + 1].tan().item()


def margin_of_mean(sums: Tensor, counts: Tensor) -> float:
    """Half the width of the 95% interval for the mean of values that come in independent groups.

    It is given the sum and the number of the values in each group, and is NaN for one group.
    With one value in each, it is the usual t · s / √n.
    """
    if (groups := len(sums)) < 2:
        return math.nan
    residuals = sums - counts * sums.sum() / counts.sum()
    error = (residuals.square().sum() * groups / (groups - 1)).sqrt() / counts.sum()
    return student_t(groups - 1) * error.item()


def is_clearly_less(ratio: float, freedom: int) -> bool:
    """Whether a sample's standard deviation, `ratio` times an expected one, is too small to be
    chance at 95%. It is the χ² test for one normal value, and so is cautious for several."""
    half = torch.tensor(freedom / 2, dtype=torch.float64)
    return bool(torch.special.gammainc(half, half * ratio**2) < 1 - _CONFIDENCE)
