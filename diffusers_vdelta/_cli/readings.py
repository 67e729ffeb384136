"""What `measure` finds in one image, and the shares behind it."""

from .._io.images import Strips
from .._targets.mask import Mask
from .._targets.reading import Reading
from .._targets.target import Target

__all__ = ["Reading", "readings"]


def readings(image: Strips, target: Target) -> list[Reading]:
    """One for each band of a target for single images. `image` keeps its alpha apart."""
    (transparent,) = Mask.transparent(image.alpha)
    if transparent and transparent.ignored.all():
        raise ValueError("The image is wholly transparent, so there is nothing to measure.")
    return [part.reading(image, transparent) for part in target.parts]
