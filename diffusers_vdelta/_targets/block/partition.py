"""How a picture is cut into blocks: as a `Grid`, or as the `Regions` of a label map.

A partition takes an image to its sum over each block, and takes a value for each block back to an
image: a flat one for the paper's Π_δ, or a smooth one for a change that leaves no seams.

A target keeps its partition at the size that it was given, which for a grid is one pixel a block.
`at` gives the same blocks on an image of any other size.
"""

import functools
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ..._device import full_precision, on_host
from ..constraint import Wraps
from ..mask import centres, resize_labels

WIDEST = 3.0  # in blocks: the blur that makes a block a cubic B-spline

_MAX_BLOCKS = 1 << 20
_STRIP_PIXELS = 1 << 18
_FEATHER = 0.25  # of the image's side: the widest blur of a mask
_CELLS_IN_BLUR, _MOST_CELLS = 6, 512  # a blur is worked out on so many cells, along each side
_NEARNESS_CELLS = 32  # along each side, to find which regions lie near which
_TRUSTED = 0.25  # the part of a block that must be measured for its own value to count in full
# Undoing all of the blur would overshoot at the blocks' centres by more than a factor of two,
# and a solver that relies on this basis would diverge where the light is gathered there.
_DAMPING = 0.046
_CPU = torch.device("cpu")

Method = TypeVar("Method", bound=Callable[..., object])


def remembered(method: Method) -> Method:
    """Cache a method's result on its object, as tensors that work in and out of inference mode."""

    @functools.wraps(method)
    def recall(self: object, *args: Hashable) -> object:
        if torch.compiler.is_compiling():
            return method(self, *args)
        cache, key = vars(self).setdefault("_remembered", {}), (method.__name__, *args)
        if key not in cache:
            with torch.inference_mode(False):
                cache[key] = method(self, *args)
        return cache[key]

    return cast(Method, recall)


@dataclass(unsafe_hash=True)
class Partition(ABC):
    """m blocks on H×W pixels. Images are (B, C, H, W), and values per block (B, C, m).

    Making one is cheap: its tensors are worked out when they are first needed.
    """

    shape: tuple[int, ...]  # of the blocks: (rows, columns), or (regions,)
    size: tuple[int, int]  # (H, W)
    device: torch.device
    wraps: Wraps  # smooth fields run on across these edges
    # (H, W) bool on the CPU: the pixels that count, or None for all. Fields cover the rest too.
    measured: Tensor | None = field(compare=False, repr=False)

    @abstractmethod
    def at(
        self, height: int, width: int, device: torch.device = _CPU, wraps: Wraps = (False, False)
    ) -> "Partition":
        """The same blocks on an image of this size. Raises if one of them has no pixel there."""

    # Each kind also gives these, for which it takes no notice of `measured`.

    @abstractmethod
    def _labels(self, rows: slice) -> Tensor: ...

    @abstractmethod
    def _sums(self, x: Tensor, rows: slice) -> Tensor: ...

    @abstractmethod
    def _rows(self, values: Tensor) -> Tensor:
        """`spread`, or just one of every so many of its rows, if those are all alike."""

    @abstractmethod
    def _smooth(self, values: Tensor, width: float) -> Tensor: ...

    @abstractmethod
    def _coarse(self) -> "Partition": ...

    @abstractmethod
    def _around(self, values: Tensor) -> Tensor:
        """For each block, the sum of all `values`, weighted by nearness."""

    # The pixels of each block

    def labels_in(self, rows: slice) -> Tensor:
        """The block of each pixel in some rows, on the CPU. It is m for one that is ignored."""
        labels, m = self._labels(rows), math.prod(self.shape)
        return labels if self.measured is None else labels.masked_fill_(~self.measured[rows], m)

    def label_strips(self) -> Iterator[Tensor]:
        """`labels_in` from top to bottom, a few rows at a time."""
        step = max(1, _STRIP_PIXELS // self.size[1])
        return (self.labels_in(slice(top, top + step)) for top in range(0, self.size[0], step))

    @remembered
    def counts(self) -> Tensor:
        """(m,) on the CPU: how many pixels are measured in each block."""
        counts = torch.zeros(math.prod(self.shape) + 1, dtype=torch.int64)
        for labels in self.label_strips():  # not `bincount`, which `torch.compile` cannot follow
            counts.scatter_add_(0, labels.flatten(), labels.new_ones(1).expand(labels.numel()))
        return counts[:-1]

    @property
    @remembered
    def sizes(self) -> Tensor:
        """`counts`, on the device."""
        return self.counts().to(self.device)

    @property
    def areas(self) -> Tensor:
        """(m,) float64 on the CPU: each block's part of the measured pixels."""
        return self.counts().double() / self.counts().sum()

    # From images to blocks

    def sums(self, x: Tensor, top: int = 0) -> Tensor:
        """The sum of each block's measured pixels.

        `x` may be a strip on the CPU, which holds only some rows, from `top` on. The sums of an
        image's strips add up to those of the image.
        """
        return self._sums(self.masked(x, top), slice(top, top + x.shape[2]))

    def means(self, x: Tensor) -> Tensor:
        return self.sums(x) / self.sizes.clamp_min(1)

    def masked(self, x: Tensor, top: int = 0) -> Tensor:
        """An image or a strip, with zeros for the pixels that are ignored."""
        mask = self._mask()
        return x if mask is None else x * mask[top : top + x.shape[2]]

    # From blocks to images

    def spread(self, values: Tensor) -> Tensor:
        """The image that is constant on each block."""
        rows = self._rows(values).unsqueeze(3)
        return rows.expand(-1, -1, -1, self.size[0] // rows.shape[2], -1).flatten(2, 3)

    def scaled(self, x: Tensor, gain: Tensor) -> Tensor:
        """gain_j · x on each block j."""
        gain = self._rows(gain).unsqueeze(3)
        return (x.unflatten(2, (gain.shape[2], -1)) * gain).flatten(2, 3)

    def affine(self, x: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
        """gain_j · x + offset_j on each block j."""
        gain, offset = self._rows(gain).unsqueeze(3), self._rows(offset).unsqueeze(3)
        return torch.addcmul(offset, gain, x.unflatten(2, (gain.shape[2], -1))).flatten(2, 3)

    def smooth(self, values: Tensor, width: float = WIDEST) -> Tensor:
        """Like `spread`, but twice differentiable: each border is blurred over `width` blocks.

        At `WIDEST`, a grid's blur is also sharpened, so that each block's mean is nearly its value.
        A block with little or nothing to measure takes its value from those around it.
        """
        if self.measured is not None:
            trust, nearby = self._trust(values.dtype)
            values = (self._around(values * trust) / nearby).lerp(values, trust)
        return self._smooth(values, width)

    def feather(self, free: Tensor, width: float = WIDEST) -> Tensor:
        """The mask `free`, faded out towards its zeros over a distance that grows with `width`."""
        cells, blur = self._cells(_FEATHER * width / WIDEST * min(self.size))
        # The blur is 1/2 on a straight edge, and a high power of that is all but zero.
        return cells.blur(cells.means(free), blur).pow_(6).mul_(free)

    @property
    @remembered
    def coarse(self) -> "Partition":
        """The same blocks on as few pixels as it takes to solve for a smooth field."""
        coarse = self._coarse()
        if coarse.size == self.size:
            return self
        measured = None if self.measured is None else resize_labels(self.measured, coarse.size)
        return replace(coarse, measured=measured)

    @remembered
    def _whole(self) -> "Partition":
        """The same blocks with no pixel ignored."""
        return replace(self, measured=None)

    @remembered
    def _mask(self) -> Tensor | None:
        return None if self.measured is None else self.measured.to(self.device)

    @remembered
    def _zero(self, dtype: torch.dtype) -> Tensor:
        """To expand and add into, which is then a single operation."""
        return torch.zeros((), dtype=dtype)

    @remembered
    def _trust(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """How far each block's own value counts, and the sum of that around each block."""
        trust = (self.sizes.float() / self._whole().sizes / _TRUSTED).clamp_max(1).to(dtype)
        return trust, self._around(trust.view(1, 1, -1))

    def _cells(self, blur: float) -> tuple["Grid", float]:
        """A grid that is fine enough for a blur over `blur` pixels, and that width in its cells."""
        side = max(1, blur / _CELLS_IN_BLUR, max(self.size) / _MOST_CELLS)
        return self._grid(tuple(max(1, round(n / side)) for n in self.size)), blur / side

    @remembered
    def _grid(self, shape: tuple[int, ...]) -> "Grid":
        """Cells on the same pixels."""
        return Grid(shape, self.size, self.device, self.wraps, None)


class Grid(Partition):
    """Block row i covers the pixel rows from ⌊iH/rows⌋ up to ⌊(i+1)H/rows⌋; columns likewise."""

    @classmethod
    def of(cls, rows: int, columns: int) -> "Grid":
        if min(rows, columns) < 1:
            raise ValueError(f"blocks needs at least one row and one column, got {rows, columns}.")
        if rows * columns > _MAX_BLOCKS:
            raise ValueError(
                f"{rows}×{columns} blocks are beyond the limit of {_MAX_BLOCKS:,}. "
                "Use a coarser grid."
            )
        return cls((rows, columns), (rows, columns), _CPU, (False, False), None)

    def at(
        self, height: int, width: int, device: torch.device = _CPU, wraps: Wraps = (False, False)
    ) -> Partition:
        rows, columns = self.shape
        if rows > height or columns > width:
            raise ValueError(
                f"There are more blocks than pixels: {rows}×{columns} blocks on "
                f"{height}×{width} pixels (rows × columns). Use fewer blocks or a larger image."
            )
        return Grid(self.shape, (height, width), device, wraps, None)

    def _edges(self, axis: int, device: torch.device) -> Tensor:
        """The pixel at which each block starts along an axis, and the one after the last."""
        blocks, pixels = self.shape[axis], self.size[axis]
        return torch.arange(blocks + 1, device=device) * pixels // blocks

    @remembered
    def _block_of(self, axis: int, device: torch.device) -> Tensor:
        """For each pixel along an axis."""
        blocks, pixels = self.shape[axis], self.size[axis]
        return (torch.arange(1, pixels + 1, device=device) * blocks - 1) // pixels

    def _labels(self, rows: slice) -> Tensor:
        return self._block_of(0, _CPU)[rows, None] * self.shape[1] + self._block_of(1, _CPU)

    def counts(self) -> Tensor:
        if self.measured is not None:
            return super().counts()
        return self._edges(0, _CPU).diff().outer(self._edges(1, _CPU).diff()).flatten()

    def _sums(self, x: Tensor, rows: slice) -> Tensor:
        return self._sums_along(self._sums_along(x, 0, rows), 1, slice(None)).flatten(2)

    def _sums_along(self, x: Tensor, axis: int, part: slice) -> Tensor:
        """Add up the rows of each row of blocks, or likewise the columns. `x` has that `part`."""
        dim, blocks = 2 + axis, self.shape[axis]
        if x.shape[dim] == self.size[axis] and self.size[axis] % blocks == 0:
            return x.unflatten(dim, (blocks, -1)).sum(dim + 1)
        if on_host(x):
            zeros = self._zero(x.dtype).expand(*x.shape[:dim], blocks, *x.shape[dim + 1 :])
            return zeros.index_add(dim, self._block_of(axis, _CPU)[part], x)
        index, inside = self._padded(axis)
        return (x.index_select(dim, index).unflatten(dim, (blocks, -1)) * inside).sum(dim + 1)

    @remembered
    def _padded(self, axis: int) -> tuple[Tensor, Tensor]:
        """For a GPU, whose `index_add` adds in no fixed order: the blocks padded to one length.

        Gives the pixels' indices, and which of those are no padding.
        """
        blocks, edges = self.shape[axis], self._edges(axis, self.device)[:, None]
        index = edges[:-1] + torch.arange(math.ceil(self.size[axis] / blocks), device=self.device)
        inside = (index < edges[1:]).view(blocks, -1, *[1] * (1 - axis))
        return index.minimum(edges[1:] - 1).flatten(), inside

    def _rows(self, values: Tensor) -> Tensor:
        grid = values.unflatten(-1, self.shape)
        rows = grid.gather(3, self._block_of(1, self.device).expand(*grid.shape[:3], -1))
        is_even = self.size[0] % self.shape[0] == 0
        return rows if is_even else rows.index_select(2, self._block_of(0, self.device))

    def _smooth(self, values: Tensor, width: float) -> Tensor:
        return self.blur(values, width, sharpen=width == WIDEST)

    def blur(self, values: Tensor, width: float, sharpen: bool = False) -> Tensor:
        """To `sharpen` is to mix the splines so that each block's mean is nearly its value."""
        rows = self._splines(0, width, sharpen, values.dtype)
        columns = self._splines(1, width, sharpen, values.dtype)
        return _between(rows, values.unflatten(-1, self.shape), columns.T)

    @remembered
    def _splines(self, axis: int, width: float, sharpen: bool, dtype: torch.dtype) -> Tensor:
        splines = _blurred_blocks(self.shape[axis], self.size[axis], width, self.wraps[axis])
        if sharpen:
            identity = torch.eye(self.shape[axis], dtype=splines.dtype)
            sums = torch.zeros_like(identity).index_add_(0, self._block_of(axis, _CPU), splines)
            means = sums / sums.sum(1, keepdim=True)
            splines = torch.linalg.solve(means.lerp(identity, _DAMPING), splines, left=False)
        return splines.to(dtype).to(self.device)

    def _around(self, values: Tensor) -> Tensor:
        rows, columns = (self._nearness(axis, values.dtype) for axis in (0, 1))
        return _between(rows, values.unflatten(-1, self.shape), columns).flatten(2)

    @remembered
    def _nearness(self, axis: int, dtype: torch.dtype) -> Tensor:
        """(blocks, blocks). It falls off as a power, so as not to underflow across a wide gap."""
        steps = torch.arange(self.shape[axis]).float()
        apart = (steps - steps[:, None]).abs()
        if self.wraps[axis]:
            apart = apart.minimum(len(steps) - apart)
        return ((1 + apart**2) ** -2).to(dtype).to(self.device)

    def _coarse(self) -> Partition:
        height, width = map(min, self.size, map(_coarse_pixels, self.shape))
        return self.at(height, width, self.device, self.wraps)


@dataclass(unsafe_hash=True)
class Regions(Partition):
    """Blocks of any shape. Each pixel is in the region of the label map under its centre."""

    names: tuple[int | str, ...]
    digest: bytes  # stands for `labels` in comparisons
    labels: Tensor = field(compare=False, repr=False)  # indices into `names`, on the CPU

    @classmethod
    def of(cls, labels: np.ndarray, names: Sequence[int | str]) -> "Regions":
        labels = np.array(labels, np.int16, order="C")
        label_map = tuple(names), hashlib.sha256(labels.data).digest(), torch.from_numpy(labels)
        return cls(
            (len(names),), (len(labels), len(labels.T)), _CPU, (False, False), None, *label_map
        )

    def at(
        self, height: int, width: int, device: torch.device = _CPU, wraps: Wraps = (False, False)
    ) -> Partition:
        if not torch.compiler.is_compiling() and (lost := self.vanished(height, width)):
            raise ValueError(
                f"Region {', '.join(map(str, lost[:8]))} of the label map has no pixel left at "
                f"{height}×{width}. Draw it larger, or merge it with a neighbour."
            )
        label_map = self.names, self.digest, self.labels
        return Regions(self.shape, (height, width), device, wraps, None, *label_map)

    def vanished(self, height: int, width: int) -> list[int | str]:
        """The regions that have no pixel at this size. Enlarging loses none."""
        counts = replace(self, size=(min(height, self.size[0]), min(width, self.size[1]))).counts()
        return [name for name, count in zip(self.names, counts.tolist(), strict=True) if not count]

    def _labels(self, rows: slice) -> Tensor:
        strip = self.labels[centres(self.size[0], len(self.labels))[rows]]
        return resize_labels(strip, (len(strip), self.size[1])).long()

    @remembered
    def _index(self) -> Tensor:
        """(H, W): the region of each pixel, on the device."""
        return resize_labels(self.labels, self.size).to(self.device, torch.int64)

    def _sums(self, x: Tensor, rows: slice) -> Tensor:
        if on_host(x):  # row by row: one running float32 sum over a large region would lose digits
            labels = self._index() if x.shape[2] == self.size[0] else self._labels(rows)
            zeros = self._zero(x.dtype).expand(*x.shape[:3], len(self.names))
            return zeros.scatter_add(3, labels.expand_as(x), x).sum(2)
        index, inside, owners = self._runs()
        runs = (x.flatten(2).index_select(2, index).unflatten(2, inside.shape) * inside).sum(3)
        return (runs.unsqueeze(2) * owners).sum(3)

    @remembered
    def _runs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For a GPU, whose `scatter_add` adds in no fixed order: each region's pixels in runs of
        one length. Gives their indices, which of those are no padding, and each run's region.
        """
        sizes, order = self._whole().sizes, self._index().flatten().argsort(stable=True)
        m, length = len(sizes), max(1, len(order) // max(len(sizes), 1024))
        runs = torch.arange(len(order) // length + m, device=self.device)
        counts = (sizes + (length - 1)) // length
        region = (runs[:, None] >= counts.cumsum(0)[:-1]).sum(1)
        offset = (runs - (counts.cumsum(0) - counts)[region])[:, None] * length
        offset = offset + torch.arange(length, device=self.device)
        places = ((sizes.cumsum(0) - sizes)[region, None] + offset).clamp_max(len(order) - 1)
        owners = region == torch.arange(m, device=self.device)[:, None]
        return order[places.flatten()], offset < sizes[region, None], owners

    def _rows(self, values: Tensor) -> Tensor:
        return _look_up(values, self._index()).unflatten(2, self.size)

    def _smooth(self, values: Tensor, width: float) -> Tensor:
        # What stands for a block's side. Regions often follow objects, so blurs are kept narrow.
        side = (math.prod(self.size) / max(len(self.names), 16)) ** 0.5 / 2
        cells, blur = self._cells(width * side)
        return cells.blur(_look_up(values, self._index_at(*cells.shape)), blur)

    @remembered
    def _index_at(self, height: int, width: int) -> Tensor:
        return resize_labels(self._index(), (height, width))

    def _around(self, values: Tensor) -> Tensor:
        coarse = self._whole().coarse
        cells = coarse._grid(tuple(min(_NEARNESS_CELLS, n) for n in coarse.size))
        return coarse.means(cells.spread(cells._around(cells.means(coarse.spread(values)))))

    def _coarse(self) -> Partition:
        labels = resize_labels(self.labels, self.size)
        side = _coarse_pixels(max(round(len(self.names) ** 0.5), 8))
        while side < max(self.size):
            size = (min(side, self.size[0]), min(side, self.size[1]))
            coarse = replace(self, size=size, measured=None, labels=resize_labels(labels, size))
            if coarse.counts().min() > 0:
                return coarse
            side *= 2
        return self


def _coarse_pixels(blocks: int) -> int:
    """Along an axis with so many blocks."""
    return min(16 * blocks, max(128, 4 * blocks))


def _look_up(values: Tensor, labels: Tensor) -> Tensor:
    return values.gather(2, labels.flatten().expand(*values.shape[:2], -1))


def _between(rows: Tensor, grids: Tensor, columns: Tensor) -> Tensor:
    """rows @ grids @ columns for grids of shape (B, C, a, b), in their own precision."""
    b, c, *shape = grids.shape
    with full_precision(grids):
        strips = grids.reshape(-1, shape[1]).mm(columns).view(b * c, shape[0], -1)
        return rows.expand(b * c, -1, -1).bmm(strips).unflatten(0, (b, c))


def _blurred_blocks(blocks: int, pixels: int, width: float, wraps: bool) -> Tensor:
    """(pixels, blocks): each block of an axis, blurred over `width` blocks. Rows sum to one.

    If the axis `wraps`, what is blurred past one end comes in at the other.
    """
    laps = math.ceil(width / blocks) * wraps  # copies of the axis before it, and after it
    borders = torch.arange(1 - laps * blocks, (1 + laps) * blocks) * pixels // blocks
    middles = torch.arange(pixels, dtype=torch.float32)[:, None] + 0.5
    # How far each pixel is past each border, from 0 to 1: the integral of a quadratic B-spline.
    t = (3 * ((middles - borders) / (width * pixels / blocks)) + 1.5).clamp(0, 3)
    past = (t**3 - 3 * (t - 1).relu() ** 3 + 3 * (t - 2).relu() ** 3) / 6
    weights = -torch.cat([torch.ones_like(middles), past, torch.zeros_like(middles)], 1).diff()
    return weights.unflatten(1, (-1, blocks)).sum(1)
