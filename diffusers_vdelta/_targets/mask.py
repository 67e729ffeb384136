"""Pixels that are not measured: those of `ignore=`, at any resolution, and transparent ones."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._files.colour import check_pixels
from .._files.images import ImageLike, Strips
from .checks import are_whole


@dataclass(frozen=True)
class Mask:
    """The pixels that are left out. Masks are equal if they leave out the same ones."""

    size: tuple[int, int]  # (height, width)
    digest: bytes  # stands for `ignored` in comparisons
    ignored: Tensor = field(compare=False, repr=False)  # (H, W) bool, on the CPU

    @classmethod
    def transparent(cls, alpha: Tensor | None, images: int = 1) -> list["Mask | None"]:
        """The pixels of each image that are fully transparent in 8 bits. None if it is opaque."""
        if alpha is None:
            return [None] * images
        levels = (alpha[:, 0].detach() * 255).round_().cpu()
        return [cls._of(one == 0) if (one < 255).any() else None for one in levels]

    @classmethod
    def _of(cls, ignored: Tensor) -> "Mask":
        ignored = ignored.clone(memory_format=torch.contiguous_format)
        digest = hashlib.sha256(ignored.numpy().data).digest()
        return cls((ignored.shape[0], ignored.shape[1]), digest, ignored)

    @classmethod
    def of(cls, ignored: Tensor) -> "Mask":
        if ignored.all():
            raise ValueError(
                "The mask ignores every pixel, so nothing is left to measure. White is ignored, "
                "and transparency counts as white: paint what should be measured in black."
            )
        return cls._of(ignored)

    @classmethod
    def read(cls, source: "ImageLike | Mask") -> "Mask":
        """Pixels from mid-grey up are ignored, as diffusers' inpainting repaints them."""
        if isinstance(source, Mask):
            return source
        if isinstance(source, np.ndarray | Tensor) and ((source == 0) | (source == 1)).all():
            source = source != 0  # it means the same in any type, though 1 is nearly black in uint8
        strips = Strips(source)
        if strips.shape[0] != 1:
            name = source if isinstance(source, str | os.PathLike) else "The mask"
            raise ValueError(f"{name} is a batch of {strips.shape[0]}. Make a target for each.")
        return cls.of(torch.cat([x[0].detach().cpu().mean(0) >= 0.5 for _, x in strips]))

    def check_fits(self, height: int, width: int) -> None:
        """Against the size of the reference."""
        if (height, width) != self.size:
            raise ValueError(
                f"The mask has another shape than the reference: it is {self.size[1]}×"
                f"{self.size[0]} pixels and the reference {width}×{height} (width × height). "
                "Resize the mask to the reference's size."
            )

    def measured(self, height: int, width: int) -> Tensor:
        """(H, W) bool on the CPU: whether the mask is black under each pixel's centre."""
        measured = ~resize_labels(self.ignored, (height, width))
        if not torch.compiler.is_compiling() and not measured.any():
            raise ValueError(
                f"The mask leaves no pixel to measure at {height}×{width}. Ignore less of it."
            )
        return measured

    def to_json(self) -> dict[str, object]:
        """Row by row, the lengths of runs that are measured and ignored in turn."""
        values, lengths = self.ignored.flatten().unique_consecutive(return_counts=True)
        return {"size": list(self.size), "runs": [0] * int(values[0]) + lengths.tolist()}

    @classmethod
    def from_json(cls, data: object) -> "Mask":
        if isinstance(data, dict) and data.keys() == {"size", "runs"}:
            size, runs = data["size"], data["runs"]
            if are_whole(size, 1) and len(size) == 2 and are_whole(runs, 0):
                check_pixels(size[0], size[1], '"ignore"')
                if sum(runs) == size[0] * size[1]:
                    ignored = np.repeat(np.arange(len(runs)) % 2 == 1, runs)
                    return cls.of(torch.from_numpy(ignored.reshape(size)))
        raise ValueError('"ignore" must have a "size", and "runs" that fill it.')


def measured_pixels(size: Sequence[int], *masks: Mask | None) -> Tensor | None:
    """(H, W) bool on the CPU: the pixels that none of the masks leaves out. None for all."""
    each = [mask.measured(*size) for mask in masks if mask]
    if len(each) > 1 and not (each[0] & each[1]).any():
        raise ValueError("Every pixel of the image is either transparent or ignored. Ignore less.")
    return reduce(torch.logical_and, each) if each else None


# Nearest-neighbour resizing in whole numbers, which is the same on every device.


def centres(new: int, old: int, device: torch.device | None = None) -> Tensor:
    """Which of `old` pixels lies under the centre of each of `new` ones."""
    return (2 * torch.arange(new, device=device) + 1) * old // (2 * new)


def resize_labels(labels: Tensor, shape: tuple[int, int]) -> Tensor:
    """Give each pixel of `shape` the value of (..., H, W) that lies under its centre."""
    for axis in (-2, -1):
        if labels.shape[axis] != shape[axis]:
            labels = labels.index_select(
                axis, centres(shape[axis], labels.shape[axis], labels.device)
            )
    return labels
