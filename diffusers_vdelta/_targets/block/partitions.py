"""What `blocks=` stands for, at no resolution in particular: a grid or a label map."""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..._files.images import ImageLike
from ..._files.label_maps import read_label_map
from ..constraint import Wraps
from ..mask import centres, resize_labels
from .geometry.partition import Grid, Partition, block_of
from .geometry.regions import Regions, region_sizes

MAX_BLOCKS = 1 << 20


@dataclass(frozen=True)
class GridBlocks:
    rows: int
    columns: int

    def __post_init__(self) -> None:
        if min(self.shape) < 1:
            raise ValueError(f"blocks needs at least one row and one column, got {self.shape}.")
        if self.rows * self.columns > MAX_BLOCKS:
            raise ValueError(
                f"{self.rows}×{self.columns} blocks are beyond the limit of {MAX_BLOCKS:,}. "
                "Use a coarser grid."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, self.columns)

    @property
    def areas(self) -> Tensor:
        m = self.rows * self.columns
        return torch.full((m,), 1 / m, dtype=torch.float64)

    def check_fits(self, height: int, width: int) -> None:
        if self.rows > height or self.columns > width:
            raise ValueError(
                f"There are more blocks than pixels: {self.rows}×{self.columns} blocks on "
                f"{height}×{width} pixels (rows × columns). Use fewer blocks or a larger image."
            )

    def labels_at(self, height: int, width: int, rows: slice) -> Tensor:
        """The block of each pixel in some `rows` of an image."""
        row, column = block_of(self.rows, height)[rows], block_of(self.columns, width)
        return row[:, None] * self.columns + column

    def at(
        self, height: int, width: int, device: torch.device, wraps: Wraps = (False, False)
    ) -> Partition:
        self.check_fits(height, width)
        return Grid((self.rows, self.columns), (height, width), device, wraps)


@dataclass(frozen=True)
class RegionBlocks:
    size: tuple[int, int]
    digest: bytes  # stands for `labels` in comparisons
    names: tuple[int | str, ...]
    labels: Tensor = field(compare=False, repr=False)  # (H, W) indices into `names`

    @classmethod
    def of(cls, labels: np.ndarray, names: Sequence[int | str]) -> "RegionBlocks":
        height, width = labels.shape
        labels = np.array(labels, np.int16, order="C")
        digest = hashlib.sha256(labels.data).digest()
        return cls((height, width), digest, tuple(names), torch.from_numpy(labels))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def areas(self) -> Tensor:
        return region_sizes(self.labels, len(self.names)).double() / math.prod(self.size)

    def vanished(self, height: int, width: int) -> list[int | str]:
        # Enlarging loses no pixel.
        kept = resize_labels(self.labels, (min(height, self.size[0]), min(width, self.size[1])))
        sizes = region_sizes(kept, len(self.names))
        return [name for name, size in zip(self.names, sizes.tolist(), strict=True) if not size]

    def check_fits(self, height: int, width: int) -> None:
        if not torch.compiler.is_compiling() and (lost := self.vanished(height, width)):
            raise ValueError(
                f"Region {', '.join(map(str, lost[:8]))} of the label map has no pixel left at "
                f"{height}×{width}. Draw it larger, or merge it with a neighbour."
            )

    def labels_at(self, height: int, width: int, rows: slice) -> Tensor:
        own = self.labels[centres(height, self.size[0])[rows]]
        return resize_labels(own, (len(own), width)).long()

    def at(
        self, height: int, width: int, device: torch.device, wraps: Wraps = (False, False)
    ) -> Partition:
        self.check_fits(height, width)
        return Regions(resize_labels(self.labels, (height, width)), len(self.names), device, wraps)


Blocks = GridBlocks | RegionBlocks
BlocksLike = Sequence[int] | Sequence[Sequence[int]] | ImageLike | Blocks


def as_blocks(blocks: object) -> Blocks:
    if isinstance(blocks, GridBlocks | RegionBlocks):
        return blocks
    if isinstance(blocks, tuple | list):
        if len(blocks) == 2 and all(isinstance(n, Integral) for n in blocks):
            return GridBlocks(int(blocks[0]), int(blocks[1]))
        if np.ndim(blocks) == 2:
            blocks = np.array(blocks)
    if isinstance(blocks, str | os.PathLike | Image.Image | np.ndarray | Tensor):
        return RegionBlocks.of(*read_label_map(blocks))
    raise ValueError(
        f"blocks must be (rows, columns) in whole numbers, or a label map; got {blocks!r}."
    )
