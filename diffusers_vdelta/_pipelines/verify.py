"""Whether the pictures that a pipeline returns are those that were expected, by thumbnails."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .postprocess import resized
from .returned import ReturnedImages, planes, shown

_SIDE = 32


def thumbnails(images: Iterable[Tensor]) -> Tensor:
    """Of batches (n, C, H, W), in colour and on the CPU."""
    return torch.cat([resized(x, (_SIDE, _SIDE)).expand(-1, 3, -1, -1).cpu() for x in images])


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


def verify(
    returned: ReturnedImages, expected: list[Tensor], free: Tensor | None
) -> tuple[bool | None, bool]:
    """Whether the pictures are in [-1, 1], or None for an unknown range; and whether they match
    the thumbnails `expected`, if there are any."""
    frames, ranges = returned.frames, [False]
    if "float" in str(getattr(frames[0], "dtype", "")):
        lows, highs = zip(*(planes(one).nan_to_num().aminmax() for one in frames), strict=True)
        ranges = [True] if min(lows) < -0.25 else [False, True] if max(highs) < 1.5 else []
    if not expected or not ranges:
        return next(iter(ranges), None), True
    mask = free if free is not None and free.shape[2] > 1 else None
    for is_signed in ranges:  # a bright picture in [-1, 1] has no negative value to show it
        seen = thumbnails(shown(frame, is_signed) for frame in frames)
        if _mismatch(seen, torch.cat(expected), len(returned.pictures), mask) <= 1:
            return is_signed, True
    return ranges[0], False
