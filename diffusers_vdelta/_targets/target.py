"""What every kind of target provides."""

import io
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._io.files import PathLike, atomic
from .._maths.finish import Store
from .._maths.metrics import Metrics, Note

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Constraint(ABC):
    """Targets on a batch of one shape. Images are (N, C, H, W) in [0, 1], each clip's together."""

    shape: torch.Size

    @abstractmethod
    def measure(self, x: Tensor) -> Metrics:
        """One value for each of the N images."""

    @abstractmethod
    def steer(self, x: Tensor, free: Tensor | None = None) -> Tensor:
        """`x` moved into the band, for one sampling step. It never waits for the device.

        `free` is (N or 1, 1, H, W) in [0, 1]. Pixels where it is 0 come back bit for bit.
        """

    @abstractmethod
    def finish(self, x: Tensor, store: Store | None, free: Tensor | None = None) -> Tensor:
        """`x` in the band as `store` rounds it and in 8 bits, or else a warning that says why.

        An image with no `free` pixel is left alone.
        """

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The paper's Π_δ, with no smoothing and no upper bound."""

    def pool(self, x: Tensor) -> Tensor:
        """As much of `x` as the target sees, for a loss between `x` and `steer(x)`."""
        return x

    def compare(self, x: Tensor, y: Tensor) -> tuple[Metrics, Metrics]:
        return self.measure(x), self.measure(y)

    def note(self, x: Tensor, y: Tensor) -> Note:
        """`compare`, with as much as possible left until the log is read. It keeps no image."""
        both = self.compare(x, y)
        return lambda: both


class Target(ABC):
    """A band that each image is held to. Immutable."""

    __slots__ = ()

    @property
    def _latent(self) -> bool:
        """Whether it describes latents, in place of pixels."""
        return False

    @classmethod
    @abstractmethod
    def _bind(cls, targets: Sequence[Any], x: Tensor, frames: int) -> Constraint:
        """`targets` has one of this kind for all of `x`, or one for each clip of `frames`."""

    @abstractmethod
    def _to_dict(self) -> dict[str, Any]:
        """Its saved form, which `kinds.from_dict` reads."""

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw what the target asks for. Returns the Matplotlib figure, and saves it to `path`."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(4.5, 4), layout="constrained")
        self._draw(figure.subplots())
        if path is not None:
            with atomic(path) as partial:
                figure.savefig(partial, format=Path(path).suffix[1:] or "png")
        return figure

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        self.plot().savefig(png := io.BytesIO(), format="png")
        return png.getvalue()

    def _draw(self, axis: "Axes") -> None:
        """Show what the target asks for."""
        axis.text(0.5, 0.5, type(self).__name__, ha="center", va="center")
        axis.set_axis_off()

    def _draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        """Show how far one image, (1, C, H, W) in [0, 1], is from the target."""
        worst = self._bind([self], x, len(x)).measure(x).max_deviation.max().item()
        axis.text(0.5, 0.5, f"largest deviation\n{worst:.3g}", ha="center", va="center")
        axis.set_axis_off()


Targets = Target | Sequence[Target]
