"""What `measure` finds in one image, and the shares behind it."""

from collections.abc import Sequence
from functools import reduce

from torch import Tensor

from .._files.images import Strips
from .._projection import Metrics, join
from .._targets.mask import Mask
from .._targets.reading import Reading
from .._targets.target import Target

__all__ = ["Reading", "readings", "values_of"]


def readings(image: Strips, target: Target) -> list[Reading]:
    """One for each band of a target for single images. `image` keeps its alpha apart."""
    (transparent,) = Mask.transparent(image.alpha)
    if transparent and transparent.ignored.all():
        raise ValueError("The image is wholly transparent, so there is nothing to measure.")
    return [part.reading(image, transparent) for part in target.parts]


def values_of(
    parts: Sequence[Reading], window: Sequence[Tensor] | None = None
) -> dict[str, float | None]:
    """The image's metrics, or else those of the `window` around it, and its brightness."""
    metrics = window or reduce(join, (part.metrics for part in parts))
    lit = next((part for part in parts if part.target_brightness is not None), parts[0])
    return {
        **{name: value.item() for name, value in zip(Metrics._fields, metrics, strict=True)},
        "brightness": lit.brightness,
        "target_brightness": lit.target_brightness,
    }
