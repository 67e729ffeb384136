"""Maps of colours, one for each image: continuous, and never reversing the order of values.

Colours are (N, C, P): N images of P pixels each, in grey levels from 0 to 255.
"""

from dataclasses import dataclass
from itertools import product
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..._device import on_host, upload

LEVELS = 256
STRIP = 1 << 15  # pixels that are worked on together, so as to stay in the CPU's cache
# Curves are tabulated on [-0.5, 255.5]. An odd number of cells to a level puts each whole level
# in the middle of one, and each border between levels at a node.
PER_LEVEL = 7
CELLS = LEVELS * PER_LEVEL
_LUMA = (0.299, 0.587, 0.114)
_ALL = slice(None)


class ColourMap(Protocol):
    def table(self, images: slice) -> Tensor:
        """What `apply` needs for those images."""

    def apply(self, colours: Tensor, table: Tensor) -> Tensor:
        """Colours (N, C, P), which stay within 0 to 255."""


@dataclass
class Curves:
    """A rising curve for each channel, through the knots (xs, ys), each (N, C, knots)."""

    xs: Tensor
    ys: Tensor

    def table(self, images: slice) -> Tensor:
        nodes, xs = np.arange(CELLS + 1) / PER_LEVEL - 0.5, self.xs[images]
        curves = zip(*(v.flatten(0, 1).numpy() for v in (xs, self.ys[images])), strict=True)
        table = np.stack([np.interp(nodes, *knots) for knots in curves])
        return torch.from_numpy(table).view(*xs.shape[:2], -1)

    @staticmethod
    def look_up(colours: Tensor, table: Tensor) -> Tensor:
        position = to_cells(colours)
        cell = position.long()
        low, rise = table.gather(2, cell), table.diff().gather(2, cell)
        return low.addcmul_(rise, position.frac_())

    def apply(self, colours: Tensor, table: Tensor) -> Tensor:
        return self.look_up(colours, table).clamp_(0, LEVELS - 1)


class ChromaCurve(Curves):
    """A rising curve of chroma, (N, 1, knots), which keeps hue and luma."""

    def apply(self, colours: Tensor, table: Tensor) -> Tensor:
        before = chroma(colours)
        gain = super().apply(before, table).div_(before.clamp_min(1e-3))
        return torch.lerp(_luma(colours), colours, gain).clamp_(0, LEVELS - 1)


def apply_maps(
    steps: list[ColourMap], colours: Tensor, free: Tensor | None = None, images: slice = _ALL
) -> Tensor:
    """`colours`, those of `images`, after each of `steps`. `free` says how far each may move."""
    tables = [upload(step.table(images), colours) for step in steps]
    result = torch.empty_like(colours)
    count, _, pixels = colours.shape
    height, width = (-(-STRIP // pixels), STRIP) if on_host(colours) else (count, pixels)
    for top, left in product(range(0, count, height), range(0, pixels, width)):
        tile = slice(top, top + height), _ALL, slice(left, left + width)
        part = colours[tile]
        for step, table in zip(steps, tables, strict=True):
            moved = step.apply(part, table[tile[0]])
            part = moved if free is None else torch.lerp(part, moved, free[tile])
        result[tile] = part
    return result


def chroma(colours: Tensor) -> Tensor:
    """(N, 1, P): the largest channel minus the smallest."""
    return colours.amax(1, keepdim=True) - colours.amin(1, keepdim=True)


def _luma(colours: Tensor) -> Tensor:
    """(N, 1, P)."""
    red, green, blue = colours.split(1, 1)
    return (_LUMA[0] * red).add_(green, alpha=_LUMA[1]).add_(blue, alpha=_LUMA[2])


def to_cells(values: Tensor) -> Tensor:
    return (values + 0.5).mul_(PER_LEVEL)


def to_levels(cells: Tensor) -> Tensor:
    return cells / PER_LEVEL - 0.5


def interpolate(x: Tensor, xs: Tensor, ys: Tensor) -> Tensor:
    """`numpy.interp` along the last axis, for batches."""
    x = x.expand(*xs.shape[:-1], -1).contiguous()
    right = torch.searchsorted(xs.contiguous(), x).clamp_(1, xs.shape[-1] - 1)
    ys = ys.expand_as(xs)
    x0, x1, y0, y1 = (v.gather(-1, i) for v in (xs, ys) for i in (right - 1, right))
    return torch.lerp(y0, y1, ((x - x0) / (x1 - x0)).nan_to_num(0.0).clamp(0, 1))
