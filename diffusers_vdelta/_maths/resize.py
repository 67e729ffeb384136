"""Nearest-neighbour resizing in whole numbers, which is the same on every device."""

import torch
from torch import Tensor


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
