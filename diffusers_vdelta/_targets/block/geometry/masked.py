"""A partition of which only some pixels are measured, while fields run on across the rest."""

from functools import partial

import torch
from torch import Tensor

from ...mask import resize_labels
from . import spline
from .partition import Grid, Partition, between

_TRUSTED = 0.25  # the part of a block that must be measured for its own value to count in full
_CELLS = 32  # along each side, where the blocks are no grid


def _nearness(n: int, wraps: bool) -> Tensor:
    """(n, n). It falls off as a power, so that it never underflows across a wide gap."""
    steps = torch.arange(n).float()
    apart = (steps - steps[:, None]).abs()
    return (1 + (apart.minimum(n - apart) if wraps else apart) ** 2) ** -2


class MaskedPartition(Partition):
    def __init__(self, whole: Partition, measured: Tensor):
        super().__init__()
        self.shape, self.wraps, self._whole = whole.shape, whole.wraps, whole
        self.measured: Tensor = measured.to(whole.sizes.device)
        self.sizes = whole.sums(self.measured[None, None].int())[0, 0].long()

    def sums(self, x: Tensor) -> Tensor:
        return self._whole.sums(x * self.measured)

    def spread(self, values: Tensor) -> Tensor:
        return self._whole.spread(values)

    def smooth(self, values: Tensor, width: float = spline.WIDEST) -> Tensor:
        """A block with little or nothing to measure takes its value from those around it."""
        trust = self._constant(
            "trust",
            values.dtype,
            lambda: (self.sizes.float() / self._whole.sizes / _TRUSTED).clamp_max(1),
        )
        weights = self.cached(("around", values.dtype), lambda: self._around(trust.view(1, 1, -1)))
        around = self._around(values * trust) / weights
        return self._whole.smooth(around.lerp(values, trust), width)

    def _around(self, values: Tensor) -> Tensor:
        """For each block, the sum of all `values`, weighted by nearness."""
        whole = self._whole
        if isinstance(whole, Grid):
            return self._by_nearness(values.unflatten(-1, whole.blocks)).flatten(2)
        coarse, device = whole.coarse, values.device
        shape = (min(_CELLS, coarse.shape[0]), min(_CELLS, coarse.shape[1]))
        cells = self.cached("cells", lambda: Grid(shape, coarse.shape, device, self.wraps))
        near = self._by_nearness(cells.means(coarse.spread(values)).unflatten(-1, shape))
        return coarse.means(cells.spread(near.flatten(2)))

    def _by_nearness(self, grids: Tensor) -> Tensor:
        rows, columns = (
            self._constant(axis, grids.dtype, partial(_nearness, *axis))
            for axis in zip(grids.shape[2:], self.wraps, strict=True)
        )
        return between(rows, grids, columns)

    def _coarse(self) -> Partition:
        coarse = self._whole.coarse
        if coarse is self._whole:
            return self
        return MaskedPartition(coarse, resize_labels(self.measured, coarse.shape))
