"""Putting equal pixels in order by their surroundings, for when no map of colours will do."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ..constraint import Wraps

_CELLS = 128  # along the short side, of the grid on which surroundings are averaged
_ROOM = 4 / 255  # made for clipped pixels at each end of the range
_HALF = 0.49 / 255


def untie(x: Tensor, free: Tensor | None, wraps: Wraps) -> Tensor:
    """Part equal pixels slightly, keeping the order of values and the inside of flat areas.

    One level of a smooth sky can hold more than δ of the pixels: each moves by under half a level
    towards its surroundings. Added contrast crushes shadows or highlights into one value: the rim
    of such an area was clipped least, so it moves furthest in.
    """
    near = avg_pool2d(x, max(1, min(x.shape[2:]) // _CELLS), ceil_mode=True)
    for _ in range(2):
        for sides, wrap in zip([(0, 0, 1, 1), (1, 1, 0, 0)], wraps, strict=True):
            near = pad(near, sides, mode="circular" if wrap else "replicate")
        near = avg_pool2d(near, 3, 1)
    pull = interpolate(near, x.shape[2:], mode="bilinear").sub_(x)
    size, clipped = pull.abs(), (x <= 0) | (x >= 1)
    y = (1 - 2 * x).mul_(_ROOM).add_(x).addcdiv_(pull, size + 2 * _HALF, value=_HALF * 0.96)
    y = torch.where(clipped, x.addcdiv(pull, size.add_(4 * _ROOM), value=_ROOM), y)
    return y if free is None else torch.lerp(x, y, free)
