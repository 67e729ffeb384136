"""Maps of colours, one for each image: continuous, and never reversing the order of values.

With them is the arithmetic of colours that counting, steering and correcting share.
Colours are (N, C, P): N images of P pixels each, in grey levels from 0 to 255.
"""

from dataclasses import dataclass
from itertools import product
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._device import on_host, upload

LEVELS = 256
# Curves are tabulated on [-0.5, 255.5]. An odd number of cells to a level puts each whole level
# in the middle of one, and each border between levels at a node.
PER_LEVEL = 7
CELLS = LEVELS * PER_LEVEL
STRIP = 1 << 16  # pixels that are worked on together, so as to stay in the CPU's cache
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

    def apply(self, colours: Tensor, table: Tensor) -> Tensor:
        return look_up(table, to_cells(colours)).clamp_(0, LEVELS - 1)


class ChromaCurve(Curves):
    """A rising curve of chroma, (N, 1, knots), which keeps hue and luma."""

    def apply(self, colours: Tensor, table: Tensor) -> Tensor:
        before = chroma(colours)
        gain = super().apply(before, table).div_(before.clamp_min(1e-3))
        red, green, blue = colours.split(1, 1)
        luma = (_LUMA[0] * red).add_(green, alpha=_LUMA[1]).add_(blue, alpha=_LUMA[2])
        return torch.lerp(luma, colours, gain).clamp_(0, LEVELS - 1)


def apply_maps(
    steps: list[ColourMap], colours: Tensor, free: Tensor | None = None, images: slice = _ALL
) -> Tensor:
    """`colours`, those of `images`, after each of `steps`. `free` says how far each may move."""
    tables = [upload(step.table(images), colours) for step in steps]
    result = torch.empty_like(colours)
    for strip in strips(colours):
        part = colours[strip]
        for step, table in zip(steps, tables, strict=True):
            moved = step.apply(part, table[strip[0]])
            part = moved if free is None else torch.lerp(part, moved, free[strip])
        result[strip] = part
    return result


def strips(colours: Tensor) -> list[tuple[slice, slice, slice]]:
    """Indices that divide up the work. Only the CPU gains by that, so a device gets it all."""
    if not on_host(colours):
        return [(_ALL, _ALL, _ALL)]
    count, _, pixels = colours.shape
    together = STRIP // (pixels + 1) + 1
    starts = product(range(0, count, together), range(0, pixels, STRIP))
    return [(slice(i, i + together), _ALL, slice(j, j + STRIP)) for i, j in starts]


def chroma(colours: Tensor) -> Tensor:
    """(N, 1, P): the largest channel minus the smallest."""
    return colours.amax(1, keepdim=True) - colours.amin(1, keepdim=True)


def to_cells(values: Tensor) -> Tensor:
    return (values + 0.5).mul_(PER_LEVEL)


def to_levels(cells: Tensor) -> Tensor:
    return cells / PER_LEVEL - 0.5


def look_up(table: Tensor, position: Tensor) -> Tensor:
    """Between the nodes of `table`, (N, C, nodes), by straight lines. It overwrites `position`."""
    cell = position.long()
    return table.gather(2, cell).addcmul_(table.diff().gather(2, cell), position.frac_())


def interpolate(x: Tensor, xs: Tensor, ys: Tensor) -> Tensor:
    """`numpy.interp` along the last axis, for batches."""
    x = x.expand(*xs.shape[:-1], -1).contiguous()
    right = torch.searchsorted(xs.contiguous(), x).clamp_(1, xs.shape[-1] - 1)
    ys = ys.expand_as(xs)
    x0, x1, y0, y1 = (v.gather(-1, i) for v in (xs, ys) for i in (right - 1, right))
    return torch.lerp(y0, y1, ((x - x0) / (x1 - x0)).nan_to_num(0.0).clamp(0, 1))


def sums_by_rank(ranks: Tensor, levels: Tensor) -> Tensor:
    """What the pixels between neighbouring `ranks`, from 0 to 1, add to the mean grey level.

    `levels`, (..., 256), has the share of each level.
    """
    below, sums = (pad(v.cumsum(-1), (1, 0)) for v in (levels, levels * torch.arange(LEVELS)))
    return interpolate(ranks, below, sums).diff()


def transport(covariance: Tensor, wanted: Tensor) -> Tensor:
    """The map from one covariance to the other that moves points least (Monge-Kantorovich)."""
    root, inverse = power(covariance, 0.5), power(covariance, -0.5)
    return inverse @ power(root @ wanted @ root, 0.5) @ inverse


def power(matrix: Tensor, exponent: float) -> Tensor:
    """Of symmetric matrices."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp_min(1e-12)[..., None, :] ** exponent @ axes.mT
