"""Where a sample's mass is read: in its pixels, in its latents, or in the sample itself."""

import torch
from torch import Tensor

from .._maths.metrics import Metrics
from .._maths.rounding import to_8_bits
from .._maths.softplus import from_mass, to_mass
from .._targets.binding import bind
from .._targets.functions import finish_latents
from .._targets.target import Bound, Targets

Change = tuple[Tensor, Metrics, Metrics]  # with the metrics before and after it


class Space:
    """A sample that is mass already, as in the toy. Every `z` is (N, C, H, W), not half."""

    def __init__(self, target: Targets, frames: int):
        self._target, self._frames = target, frames
        self._bound: Bound | None = None

    def bound(self, x: Tensor) -> Bound:
        if self._bound is None or self._bound.shape != x.shape:
            self._bound = bind(self._target, x, self._frames)
        return self._bound

    def measure(self, x: Tensor) -> Metrics:
        return self.bound(x).measure(x)

    def to_mass(self, z: Tensor) -> Tensor:
        return z

    def from_mass(self, x: Tensor) -> Tensor:
        return x

    def view(self, z: Tensor) -> Tensor:
        """What would be shown of `z`."""
        return self.to_mass(z)

    def observe(self, z: Tensor, step: int, remaining: int) -> Metrics:
        return self.measure(self.view(z))

    def project(self, z: Tensor) -> Change:
        """The paper's rule: returns the projected sample."""
        x = self.to_mass(z)
        y = self.bound(x).project(x)
        return self.from_mass(y), *self.bound(x).compare(x, y)

    def steer(self, z: Tensor, step: int, remaining: int) -> Change:
        """Returns what to add to the clean estimate `z` to bring it into the band."""
        x = self.view(z)
        y = self.bound(x).steer(x)
        return self.from_mass(y) - self.from_mass(x), *self.bound(x).compare(x, y)

    def finish(self, z: Tensor, dtype: torch.dtype) -> Change:
        """Returns the final sample, which is in the band once it is stored as `dtype`."""
        return self.project(z)


class PixelSpace(Space):
    """An image in [-1, 1]."""

    def to_mass(self, z: Tensor) -> Tensor:
        return (z / 2).add_(0.5).clamp_min_(0)

    def from_mass(self, x: Tensor) -> Tensor:
        return (2 * x).sub_(1)

    def view(self, z: Tensor) -> Tensor:
        return self.to_mass(z).clamp_max_(1)

    def finish(self, z: Tensor, dtype: torch.dtype) -> Change:
        def store(x: Tensor) -> Tensor:
            """What the pipeline will show, computing in `dtype`."""
            if dtype.itemsize < 4:  # it also rounds to 8 bits in `dtype`: leave it no close calls
                x = to_8_bits(x).to(dtype)
            return self.view(self.from_mass(x)).to(z.dtype)

        x = store(self.view(z))
        y = self.bound(x).finish(x, store)
        before, after = self.bound(x).compare(x, y)  # first, to keep the peak of memory low
        return self.from_mass(y), before, after


class LatentSpace(Space):
    """Latents under a target of their own."""

    def to_mass(self, z: Tensor) -> Tensor:
        return to_mass(z)

    def from_mass(self, x: Tensor) -> Tensor:
        return from_mass(x)

    def finish(self, z: Tensor, dtype: torch.dtype) -> Change:
        final = finish_latents(z, self.bound(z), dtype)
        return final, self.measure(to_mass(z)), self.measure(to_mass(final))
