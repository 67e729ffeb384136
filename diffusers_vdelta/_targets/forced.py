"""The warning for a last correction that has done most of the work."""

import torch
from torch import Tensor

from .._warnings import name_images, warn

# An image is forced if its mean change is above both a share of its brightness and a fixed level.
_FORCED, _VISIBLE = 0.25, 0.04


def effect(x: Tensor, y: Tensor) -> Tensor:
    """(3,) for one image (C, ...) before and after its correction: the mean absolute change, the
    share of clipped pixels, and the brightness."""
    clipped = (y.amax(0) > 254.5 / 255) | (y.amin(0) < 0.5 / 255)
    return torch.stack([(y - x).abs_().mean(), clipped.to(y.dtype).mean(), y.mean()])


def forced(effects: Tensor) -> list[int]:
    """The indices of the images that were mostly forced, from their `effect`s, (3, images)."""
    change, _, brightness = effects
    return (change > (_FORCED * brightness).clamp_min(_VISIBLE)).nonzero().flatten().tolist()


def warn_if_forced(
    effects: Tensor, cure: str = "Use a larger delta, or a reference that is more like it."
) -> None:
    if images := forced(effects):
        change, clipped, _ = effects[:, images].mean(1).tolist()
        warn(
            f"The picture was mostly forced into the band ({name_images(images)}): the last "
            f"correction moved the average pixel by {255 * change:.0f} of 255 levels, and "
            f"{clipped:.0%} of pixels are clipped, so it may look retouched. {cure}"
        )
