"""Whether the pictures that a pipeline returns are those that were expected, by thumbnails."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .postprocess import resized
from .returned import ReturnedImages, colours, planes

_SIDE = 32


def thumbnails(images: Iterable[Tensor]) -> Tensor:
    """Of batches (n, C, H, W), in colour and on the CPU."""
    small = (resized(colours(x), (_SIDE, _SIDE)) for x in images)
    return torch.cat([x.expand(-1, 3, -1, -1) for x in small]).cpu()


def _mismatch(returned: Tensor, expected: Tensor, clips: int, free: Tensor | None) -> float:
    """The largest error of any clip, as a multiple of what resizing and rounding can explain.

    A long video is decoded in parts, of which only the last is known, so one frame must match.
    Only pixels that are wholly free count. Black frames are a safety checker's, and do not.
    """
    weight = torch.ones(1, 1, _SIDE, _SIDE)
    if free is not None:
        weight = (thumbnails([free])[:, :1] > 0.99).float().amin(0, keepdim=True)
    share = float(weight.mean())
    if share == 0:
        return 0.0
    ours, theirs = (avg_pool2d(x * weight, 4).flatten(1) / share for x in (expected, returned))
    errors = torch.cdist(theirs, ours, p=1) / ours.shape[1]
    contrast = (expected - expected.mean((2, 3), keepdim=True)).abs().mean((1, 2, 3))
    errors = errors / (0.01 + 0.25 * contrast)
    if len(expected) == len(returned) and len(returned) == clips:
        errors = errors.diagonal()[:, None]
    errors = errors.nan_to_num(0).amin(1).masked_fill(returned.flatten(1).amax(1) == 0, 0)
    return float(errors.view(clips, -1).amin(1).max())


def ranges(returned: ReturnedImages) -> list[bool]:
    """The values of `is_signed` that could be right. A bright picture in [-1, 1] has no negative
    value to show it."""
    frames = returned.frames
    if "float" not in str(getattr(frames[0], "dtype", "")):
        return [False]
    lows, highs = zip(*(planes(one).nan_to_num().aminmax() for one in frames), strict=True)
    if torch.stack(lows).min() < -0.25:
        return [True]
    return [False, True] if torch.stack(highs).max() < 1.5 else []


def fitting_ranges(
    returned: ReturnedImages, possible: list[bool], expected: Tensor, free: Tensor | None
) -> list[bool]:
    """The first of those ranges in which the `free` pixels match the thumbnails `expected`."""
    mask = free if free is not None and free.shape[2] > 1 else None
    for is_signed in possible:
        seen = thumbnails(replace(returned, is_signed=is_signed).shown())
        if _mismatch(seen, expected, len(returned.pictures), mask) <= 1:
            return [is_signed]
    return []
