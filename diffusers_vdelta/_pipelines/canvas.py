"""What a pipeline does to decoded images before it returns them."""

from torch import Tensor


class Canvas:
    """The identity: images are returned as they are decoded."""

    def place(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Decoded images (N, C, H, W) of any resolution as the pipeline will return them, and how
        free each pixel of that is: (N or 1, 1, H, W) in [0, 1], or None if all are."""
        return x, None

    def lift(self, change: Tensor, like: Tensor) -> Tensor:
        """A change of the picture that `place(like)` gave, as a change of `like`."""
        return change
