"""The seam ratio."""

import torch
from torch import Tensor


def seam_ratio(x: Tensor, blocks: tuple[int, int] = (4, 4)) -> float:
    """The mean absolute difference across block borders, over that one pixel to either side.

    `x` is (B, C, H, W). Images without seams score about 1.
    """
    across = beside = 0.0
    for axis, count in zip((2, 3), blocks, strict=True):
        steps = x.float().diff(dim=axis).abs()
        borders = torch.arange(1, count) * x.shape[axis] // count - 1
        across += steps.index_select(axis, borders).sum().item()
        beside += steps.index_select(axis, torch.cat([borders - 1, borders + 1])).sum().item() / 2
    return across / beside
