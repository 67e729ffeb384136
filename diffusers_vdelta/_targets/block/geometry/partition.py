"""Partitions of an H×W image into m blocks: sums over blocks, and fields from block values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from ...._device import full_precision, on_host
from ...constraint import Wraps
from . import spline
from .cache import TensorCache


class Partition(TensorCache, ABC):
    """Images are (B, C, H, W), and values per block (B, C, m)."""

    shape: tuple[int, int]
    wraps: Wraps  # smooth fields run on across these edges
    sizes: Tensor  # (m,) pixels that are measured in each block
    measured: Tensor | None = None  # (H, W) bool, unless all of them are

    @abstractmethod
    def sums(self, x: Tensor) -> Tensor:
        """The sum of `x` over each block."""

    @abstractmethod
    def spread(self, values: Tensor) -> Tensor:
        """The image that is constant on each block."""

    @abstractmethod
    def smooth(self, values: Tensor, width: float = spline.WIDEST) -> Tensor:
        """Like `spread`, but twice differentiable: each border is blurred over `width` blocks."""

    @abstractmethod
    def _coarse(self) -> "Partition": ...

    @property
    def coarse(self) -> "Partition":
        """The same blocks on as few pixels as it takes to solve for a smooth field."""
        return self.cached("coarse", self._coarse)

    def means(self, x: Tensor) -> Tensor:
        return self.sums(x) / self.cached("divisors", lambda: self.sizes.clamp_min(1))

    def scaled(self, x: Tensor, gain: Tensor) -> Tensor:
        """gain_j · x on each block j."""
        return x * self.spread(gain)

    def affine(self, x: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
        """gain_j · x + offset_j on each block j."""
        return torch.addcmul(self.spread(offset), x, self.spread(gain))

    def _constant(self, name: Hashable, dtype: torch.dtype, make: Callable[[], Tensor]) -> Tensor:
        return self.cached((name, dtype), lambda: make().to(dtype).to(self.sizes.device))

    def _zeros(self, like: Tensor, *shape: int) -> Tensor:
        """A view, so that adding into it is a single operation."""
        return self._constant("zero", like.dtype, lambda: torch.zeros(())).expand(shape)


def samples_along(blocks: int) -> int:
    """The pixels of a coarse partition along an axis with this many blocks."""
    return min(16 * blocks, max(128, 4 * blocks))


def between(rows: Tensor, grids: Tensor, columns: Tensor) -> Tensor:
    """rows @ grids @ columns for grids of shape (B, C, a, b), in their own precision."""
    b, c, *shape = grids.shape
    with full_precision(grids):
        strips = grids.reshape(-1, shape[1]).mm(columns).view(b * c, shape[0], -1)
        return rows.expand(b * c, -1, -1).bmm(strips).unflatten(0, (b, c))


class Grid(Partition):
    """Block row i covers the pixel rows from ⌊iH/rows⌋ up to ⌊(i+1)H/rows⌋; columns likewise."""

    def __init__(
        self, blocks: tuple[int, int], shape: tuple[int, int], device: torch.device, wraps: Wraps
    ):
        super().__init__()
        self.blocks, self.shape, self.wraps = blocks, shape, wraps
        self._even = shape[0] % blocks[0] == 0 and shape[1] % blocks[1] == 0
        axes = list(zip(blocks, shape, strict=True))
        self._row, self._column = [block_of(k, n).to(device) for k, n in axes]
        heights, widths = [(torch.arange(k + 1, device=device) * n // k).diff() for k, n in axes]
        self.sizes = (heights[:, None] * widths).flatten()

    def sums(self, x: Tensor) -> Tensor:
        rows, columns = self.blocks
        if self._even:
            strips = x.unflatten(2, (rows, -1)).sum(3)
            return strips.unflatten(3, (columns, -1)).sum(4).flatten(2)
        return self._sums_along(self._sums_along(x, 0), 1).flatten(2)

    def _sums_along(self, x: Tensor, axis: int) -> Tensor:
        """Add up the rows of each row of blocks, or likewise the columns."""
        dim, blocks, pixels = 2 + axis, self.blocks[axis], self.shape[axis]
        if on_host(x):
            zeros = self._zeros(x, *x.shape[:dim], blocks, *x.shape[dim + 1 :])
            return zeros.index_add(dim, (self._row, self._column)[axis], x)

        # A GPU's `index_add` adds in no fixed order. So the blocks are padded to one length.
        def padded() -> tuple[Tensor, Tensor]:
            ends = torch.arange(blocks + 1, device=x.device)[:, None] * pixels // blocks
            index = ends[:-1] + torch.arange(-(-pixels // blocks), device=x.device)
            inside = (index < ends[1:]).view(blocks, -1, *[1] * (1 - axis))
            return index.minimum(ends[1:] - 1).flatten(), inside

        index, inside = self.cached(("padded", axis), padded)
        return (x.index_select(dim, index).unflatten(dim, (blocks, -1)) * inside).sum(dim + 1)

    def _strips(self, values: Tensor) -> Tensor:
        grid = values.unflatten(-1, self.blocks)
        return grid.gather(3, self._column.expand(*grid.shape[:3], -1))

    def spread(self, values: Tensor) -> Tensor:
        return self._strips(values).index_select(2, self._row)

    def scaled(self, x: Tensor, gain: Tensor) -> Tensor:
        if not self._even:
            return super().scaled(x, gain)
        rows, columns = self.blocks
        grid = gain.unflatten(-1, (rows, 1, columns, 1))
        strips = grid.expand(*grid.shape[:-1], self.shape[1] // columns).flatten(4)
        return (x.unflatten(2, (rows, -1)) * strips).flatten(2, 3)

    def affine(self, x: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
        if not self._even:
            return super().affine(x, gain, offset)
        gain, offset = self._strips(gain).unsqueeze(3), self._strips(offset).unsqueeze(3)
        return torch.addcmul(offset, x.unflatten(2, (self.blocks[0], -1)), gain).flatten(2, 3)

    def smooth(self, values: Tensor, width: float = spline.WIDEST) -> Tensor:
        return self.blur(values, width, sharpen=width == spline.WIDEST)

    def blur(self, values: Tensor, width: float, sharpen: bool = False) -> Tensor:
        def matrix(axis: int) -> Tensor:
            k, n = self.blocks[axis], self.shape[axis]
            basis = spline.basis(k, n, width, self.wraps[axis])
            return spline.sharpened(basis, block_of(k, n)) if sharpen else basis

        rows = self._constant(("rows", width, sharpen), values.dtype, lambda: matrix(0))
        columns = self._constant(("columns", width, sharpen), values.dtype, lambda: matrix(1).T)
        return between(rows, values.unflatten(-1, self.blocks), columns)

    def _coarse(self) -> Partition:
        h, w = (min(n, samples_along(k)) for k, n in zip(self.blocks, self.shape, strict=True))
        return (
            self
            if (h, w) == self.shape
            else Grid(self.blocks, (h, w), self.sizes.device, self.wraps)
        )


def block_of(blocks: int, pixels: int) -> Tensor:
    return (torch.arange(1, pixels + 1) * blocks - 1) // pixels
