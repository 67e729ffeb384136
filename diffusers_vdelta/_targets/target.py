"""What every kind of target provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._maths.finish import Store
from .._maths.metrics import Metrics, Note


class Bound(ABC):
    """Targets on a batch of one shape. Images are (N, C, H, W) in [0, 1], each clip's together."""

    shape: torch.Size

    @abstractmethod
    def measure(self, x: Tensor) -> Metrics:
        """One value for each of the N images."""

    @abstractmethod
    def steer(self, x: Tensor) -> Tensor:
        """`x` moved into the band, for one sampling step. It never waits for the device."""

    @abstractmethod
    def finish(self, x: Tensor, store: Store | None) -> Tensor:
        """`x` in the band as `store` rounds it and in 8 bits, or else a warning that says why."""

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The paper's Π_δ, with no smoothing and no upper bound."""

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
    def _bind(cls, targets: Sequence[Any], x: Tensor, frames: int) -> Bound:
        """`targets` has one of this kind for all of `x`, or one for each clip of `frames`."""

    @abstractmethod
    def _to_dict(self) -> dict[str, Any]:
        """Its saved form, which `kinds.from_dict` reads."""


Targets = Target | Sequence[Target]
