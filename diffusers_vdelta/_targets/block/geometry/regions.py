"""Blocks of any shape."""

import torch
from torch import Tensor

from ...._device import on_host
from ...constraint import Wraps
from ...mask import resize_labels
from . import spline
from .partition import Grid, Partition, samples_along

_CELLS = 6  # across a blur: the labels are read on cells that small
_MOST_CELLS = 512


def region_sizes(labels: Tensor, m: int) -> Tensor:
    """`bincount` with a length that does not depend on the data, which `torch.compile` needs."""
    index = labels.flatten().long()
    return index.new_zeros(m).scatter_add_(0, index, index.new_ones(1).expand_as(index))


def cells_for(blur: float, partition: Partition, device: torch.device) -> tuple[Grid, float]:
    """A grid that is fine enough for a blur over `blur` pixels, and that width in its cells."""
    shape = partition.shape
    side = max(1, blur / _CELLS, max(shape) / _MOST_CELLS)
    rows, columns = (max(1, round(n / side)) for n in shape)
    return Grid((rows, columns), shape, device, partition.wraps), blur / side


class Regions(Partition):
    """`labels` is an (H, W) CPU tensor with values from 0 to m - 1."""

    def __init__(self, labels: Tensor, m: int, device: torch.device, wraps: Wraps):
        super().__init__()
        self.shape, self.wraps = (labels.shape[0], labels.shape[1]), wraps
        self._cpu_labels, self._labels = labels, labels.to(device, torch.int64)
        self.sizes = region_sizes(labels, m).to(device)
        # What stands for a block's side. Regions often follow objects, so blurs are kept narrow.
        self._side = (self.shape[0] * self.shape[1] / max(m, 16)) ** 0.5 / 2

    def sums(self, x: Tensor) -> Tensor:
        if on_host(x):  # row by row: one running float32 sum over a large region would lose digits
            rows = self._zeros(x, *x.shape[:3], len(self.sizes))
            return rows.scatter_add(3, self._labels.expand_as(x), x).sum(2)
        index, inside, owners = self.cached("runs", self._runs)
        runs = (x.flatten(2).index_select(2, index).unflatten(2, inside.shape) * inside).sum(3)
        return (runs.unsqueeze(2) * owners).sum(3)

    def _runs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For a GPU, whose `scatter_add` adds in no fixed order: each region's pixels in runs of
        one length. Gives their indices, which of those are no padding, and each run's region.
        """
        sizes, order = self.sizes, self._labels.flatten().argsort(stable=True)
        m, length = len(sizes), max(1, len(order) // max(len(sizes), 1024))
        runs = torch.arange(len(order) // length + m, device=order.device)
        counts = (sizes + (length - 1)) // length
        region = (runs[:, None] >= counts.cumsum(0)[:-1]).sum(1)
        offset = (runs - (counts.cumsum(0) - counts)[region])[:, None] * length
        offset = offset + torch.arange(length, device=order.device)
        places = ((sizes.cumsum(0) - sizes)[region, None] + offset).clamp_max(len(order) - 1)
        owners = region == torch.arange(m, device=order.device)[:, None]
        return order[places.flatten()], offset < sizes[region, None], owners

    def spread(self, values: Tensor) -> Tensor:
        return _look_up(values, self._labels).unflatten(2, self.shape)

    def smooth(self, values: Tensor, width: float = spline.WIDEST) -> Tensor:
        def make() -> tuple[Grid, float, Tensor]:
            cells, blur = cells_for(width * self._side, self, self.sizes.device)
            return cells, blur, resize_labels(self._labels, cells.blocks)

        cells, blur, labels = self.cached(width, make)
        return cells.blur(_look_up(values, labels), blur)

    def _coarse(self) -> Partition:
        m = len(self.sizes)
        side = samples_along(max(round(m**0.5), 8))
        while side < max(self.shape):
            shape = (min(side, self.shape[0]), min(side, self.shape[1]))
            labels = resize_labels(self._cpu_labels, shape)
            if region_sizes(labels, m).min() > 0:
                return Regions(labels, m, self.sizes.device, self.wraps)
            side *= 2
        return self


def _look_up(values: Tensor, labels: Tensor) -> Tensor:
    return values.gather(2, labels.flatten().expand(*values.shape[:2], -1))
