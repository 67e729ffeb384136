"""The gentle part of the correction: a mix of the channels between two sets of smooth curves.

Drift is a smooth change of all colours, and a map with few degrees of freedom undoes it without
following the differences that come from the pictures' content.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .band import HistogramBand
from .counts import LEVELS, covariance, quick_counts
from .maps import ColourMap, Curves, Mix, interpolate, run

# The short pieces at the ends bend freely: clipped pixels stand for a range of values.
_KNOTS = torch.tensor([0, 3, *range(16, 241, 16), 252, 255], dtype=torch.float64)
_STIFFNESS, _END_STIFFNESS = 0.1, 0.01
_STEEPEST, _STEEPEST_END = 3.0, 6.0
_MOST_SATURATION = 2.5
_ROUNDS = 2


def _curves(shares: Tensor, reference: Tensor) -> Tensor:
    """The values at `_KNOTS` of a smoothing spline through the map from quantile to quantile."""
    levels, eye = torch.arange(LEVELS).double(), torch.eye(len(_KNOTS)).double()
    basis = interpolate(levels, _KNOTS.expand(len(eye), -1), eye).T
    slopes = eye.diff(dim=0) / _KNOTS.diff()[:, None]
    stiffness = torch.tensor([_END_STIFFNESS, *[_STIFFNESS] * (len(eye) - 4), _END_STIFFNESS])
    bends = slopes.diff(dim=0)
    prior = 1e-3  # pulls slopes to 1 where the image has no pixels
    penalty = bends.T @ (stiffness[:, None] * bends) + prior * slopes.T @ slopes

    def running(values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values.cumsum(-1), (1, 0))

    # For each level, its share times the reference's mean over the same ranks.
    wanted = interpolate(running(shares), running(reference), running(reference * levels)).diff()
    normal = basis.T @ (shares[..., None] * basis) + penalty
    values = torch.linalg.solve(normal, (wanted @ basis + prior * slopes.sum(0))[..., None])[..., 0]
    steepest = torch.tensor([_STEEPEST_END, *[_STEEPEST] * (len(eye) - 3), _STEEPEST_END])
    limited = running(values.diff().clamp(0 * steepest, steepest * _KNOTS.diff()))
    # What the limit took is made up for so that the middle of the image's range stays put.
    median = (shares.cumsum(-1) < 0.5).sum(-1, keepdim=True)
    return limited + ((values - limited) @ basis.T).gather(-1, median)


def _transport(covariances: Tensor, wanted: Tensor) -> Tensor:
    """The linear map from one to the other that moves colours least (Monge-Kantorovich)."""

    def power(matrix: Tensor, exponent: float) -> Tensor:
        values, axes = torch.linalg.eigh(matrix)
        return axes * values.clamp_min(1e-9)[..., None, :] ** exponent @ axes.mT

    rounding = torch.eye(3) / 12  # the variance that 8 bits add, which keeps a grey image finite
    root, inverse = (power(covariances + rounding, exponent) for exponent in (0.5, -0.5))
    return inverse @ power(root @ (wanted + rounding) @ root, 0.5) @ inverse


def _tamed(matrix: Tensor) -> Tensor:
    """One that keeps greys, and so their order, and has a limit on what it adds to saturation."""
    change = matrix / matrix.sum(-1, keepdim=True).clamp_min(0.3) - torch.eye(3)
    change = change - change.mean(-1, keepdim=True)
    size = torch.linalg.matrix_norm(change, 2, keepdim=True)
    return change * ((_MOST_SATURATION - 1) / size).clamp_max(1) + torch.eye(3)


def match(
    colours: Tensor, band: HistogramBand, strength: Tensor, smooth: Callable[[Tensor], Tensor]
) -> list[ColourMap]:
    """Takes each image the part `strength`, (N,), of the way to its reference.

    `smooth` takes the flicker out of values that have a row for each image.
    """
    images, channels, pixels = colours.shape
    knots = _KNOTS.expand(images, channels, -1)

    def fitted(before: Tensor) -> Curves:
        shares = quick_counts(before)[:, :channels].double() / pixels
        return Curves(knots, _curves(shares, band.levels[:, :channels].expand_as(shares)))

    def eased(curves: Curves) -> Curves:
        values = smooth(torch.lerp(knots, curves.ys, strength[:, None, None]))
        return Curves(knots, values.cummax(-1).values)

    first = fitted(colours)
    if channels != 3:
        return [eased(first)]
    eye = torch.eye(3, dtype=torch.float64)
    colours = moved = run([first], colours)
    matrix = eye
    for _ in range(_ROUNDS):
        matrix = _tamed(_transport(covariance(moved.double()), band.covariance) @ matrix)
        moved = run([Mix(matrix - eye)], colours)
        last = fitted(moved)
        moved = run([last], moved)
    change = smooth((matrix - eye) * strength[:, None, None])
    return [eased(first), Mix(change), eased(last)]
