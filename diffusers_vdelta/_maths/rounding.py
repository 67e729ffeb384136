"""How values are rounded when an image is stored."""

from collections.abc import Callable

from torch import Tensor

Store = Callable[[Tensor], Tensor]  # rounds values as the caller's type will


def to_8_bits(x: Tensor) -> Tensor:
    """Each value to the nearest multiple of 1/255, as saving does."""
    return (x * 255).round_().div_(255)
