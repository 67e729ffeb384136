"""Partitions of an H×W image into m blocks: sums over blocks, and fields from block values."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

_CELLS = 8  # cells along a block's side on which the smooth gain is solved


class Partition(ABC):
    """Images are (B, C, H, W), and values per block (B, C, m)."""

    shape: tuple[int, int]
    sizes: Tensor  # (m,) pixels in each block

    @abstractmethod
    def sums(self, x: Tensor) -> Tensor:
        """The sum of `x` over each block."""

    @abstractmethod
    def spread(self, values: Tensor) -> Tensor:
        """The image that is constant on each block."""

    @abstractmethod
    def smooth(self, values: Tensor) -> Tensor:
        """Like `spread`, with no jump at the borders."""

    @property
    @abstractmethod
    def coarse(self) -> "Partition":
        """The same blocks on as few pixels as a smooth field needs."""

    def means(self, x: Tensor) -> Tensor:
        return self.sums(x) / self.sizes

    def affine(self, x: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
        """gain_j · x + offset_j on each block j."""
        return (x * self.spread(gain)).add_(self.spread(offset))


class Grid(Partition):
    """Block row i covers the pixel rows from ⌊iH/rows⌋ up to ⌊(i+1)H/rows⌋; columns likewise."""

    def __init__(self, blocks: tuple[int, int], shape: tuple[int, int], device: torch.device):
        self.blocks, self.shape = blocks, shape
        self._even = shape[0] % blocks[0] == 0 and shape[1] % blocks[1] == 0
        axes = list(zip(blocks, shape, strict=True))
        self._row, self._column = [
            ((torch.arange(1, n + 1, device=device) * k - 1) // n) for k, n in axes
        ]
        heights, widths = [(torch.arange(k + 1, device=device) * n // k).diff() for k, n in axes]
        self.sizes = (heights[:, None] * widths).flatten()

    def sums(self, x: Tensor) -> Tensor:
        (b, c, _, w), (rows, columns) = x.shape, self.blocks
        if self._even:
            strips = x.reshape(b, c, rows, -1, w).sum(3)
            return strips.view(b, c, rows * columns, -1).sum(3)
        strips = x.new_zeros(b, c, rows, w).index_add_(2, self._row, x)
        return x.new_zeros(b, c, rows, columns).index_add_(3, self._column, strips).flatten(2)

    def _strips(self, values: Tensor) -> Tensor:
        grid = values.unflatten(-1, self.blocks)
        return grid.gather(3, self._column.expand(*grid.shape[:3], -1))

    def spread(self, values: Tensor) -> Tensor:
        return self._strips(values).index_select(2, self._row)

    def affine(self, x: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
        if not self._even:
            return super().affine(x, gain, offset)
        gain, offset = self._strips(gain).unsqueeze(3), self._strips(offset).unsqueeze(3)
        return torch.addcmul(offset, x.unflatten(2, (self.blocks[0], -1)), gain).flatten(2, 3)

    def smooth(self, values: Tensor) -> Tensor:
        return interpolate(values.unflatten(-1, self.blocks), self.shape, mode="bilinear")

    @cached_property
    def coarse(self) -> Partition:
        h, w = (min(n, _CELLS * k) for k, n in zip(self.blocks, self.shape, strict=True))
        return self if (h, w) == self.shape else Grid(self.blocks, (h, w), self.sizes.device)


def resize_labels(labels: Tensor, shape: tuple[int, int]) -> Tensor:
    """Give each pixel of `shape` the label that lies under its centre."""
    rows, columns = (
        (2 * torch.arange(new) + 1) * old // (2 * new)
        for new, old in zip(shape, labels.shape, strict=True)
    )
    return labels[rows][:, columns]


class Regions(Partition):
    """Blocks of any shape. `labels` is an (H, W) CPU tensor with values from 0 to m - 1."""

    def __init__(self, labels: Tensor, m: int, device: torch.device):
        self.shape = (labels.shape[0], labels.shape[1])
        self._cpu_labels, self._labels = labels, labels.to(device, torch.int64)
        self.sizes = region_sizes(labels, m).to(device)

    def sums(self, x: Tensor) -> Tensor:
        # Row by row: one running float32 sum over a large region would lose digits.
        rows = x.new_zeros(*x.shape[:3], len(self.sizes))
        return rows.scatter_add_(3, self._labels.expand_as(x), x).sum(2)

    def spread(self, values: Tensor) -> Tensor:
        index = self._labels.flatten().expand(*values.shape[:2], -1)
        return values.gather(2, index).unflatten(2, self.shape)

    def smooth(self, values: Tensor) -> Tensor:
        field = self.spread(values)
        side = (self.shape[0] * self.shape[1] / max(len(self.sizes), 16)) ** 0.5
        r = max(1, round(side / 5))
        for kernel, padding in [((2 * r + 1, 1), (r, 0)), ((1, 2 * r + 1), (0, r))] * 2:
            field = avg_pool2d(field, kernel, 1, padding, count_include_pad=False)
        return field

    @cached_property
    def coarse(self) -> Partition:
        m = len(self.sizes)
        side = _CELLS * max(round(m**0.5), 8)
        while side < max(self.shape):
            shape = (min(side, self.shape[0]), min(side, self.shape[1]))
            labels = resize_labels(self._cpu_labels, shape)
            if region_sizes(labels, m).min() > 0:
                return Regions(labels, m, self.sizes.device)
            side *= 2
        return self


def region_sizes(labels: Tensor, m: int) -> Tensor:
    """`bincount` with a length that does not depend on the data, which `torch.compile` needs."""
    index = labels.flatten().long()
    return index.new_zeros(m).scatter_add_(0, index, index.new_ones(1).expand_as(index))
