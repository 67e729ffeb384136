"""Resizing as Pillow does it, with a gradient, on every device."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..._device import full_precision, upload

Size = tuple[int, int]


@functools.lru_cache(64)
@torch.inference_mode(False)
def _weights(new: int, old: int, mode: str) -> Tensor:
    """(new, old): what each pixel of a row gives to each pixel of the resized row."""
    unit = torch.eye(old, dtype=torch.float32, device="cpu")[None, None]
    return interpolate(unit, (new, old), mode=mode, antialias=True)[0, 0]


def resize(x: Tensor, size: Size, mode: str = "bilinear") -> Tensor:
    """Antialiased `interpolate` of (..., H, W), as two products of matrices.

    MPS may lack torch's own operator, and on CUDA its gradient differs from run to run.
    """
    if x.shape[-2:] == size:
        return x
    rows, columns = (
        upload(_weights(new, old, mode), x) for new, old in zip(size, x.shape[-2:], strict=True)
    )
    with full_precision(x):
        return rows @ x @ columns.T


def within(x: Tensor, side: int) -> Size:
    """The size of `x`, made smaller if need be so that its longer side is `side`."""
    scale = min(side / max(x.shape[-2:]), 1)
    return max(round(scale * x.shape[-2]), 1), max(round(scale * x.shape[-1]), 1)
