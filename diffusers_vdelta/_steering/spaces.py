"""Where a sample's mass is read: in its pixels, in its latents, or in the sample itself."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._maths.metrics import Note
from .._maths.rounding import to_8_bits
from .._maths.softplus import from_mass, to_mass
from .._pipelines.adapter import PipelineAdapter
from .._targets.binding import bind
from .._targets.driver import BoundTarget
from .._targets.functions import finish_latents
from .._targets.target import Targets

# Pictures of up to so many values are kept, and measured only if the log is read.
_KEPT = 1 << 18


@dataclass
class Move:
    """What a projection makes of `z`, and the picture that the target saw before and after it."""

    z: Tensor
    x: Tensor
    y: Tensor
    note: Note


@dataclass
class Steer(Move):
    """Here `z` is the change alone."""

    wanted: Tensor  # y - x
    free: Tensor | None  # which pixels of the picture may change


class Space:
    """A sample that is mass already, as in the toy. Every `z` is (N, C, H, W), not half."""

    shows_pictures = False

    def __init__(self, target: Targets, adapter: PipelineAdapter):
        self._target, self._adapter = target, adapter
        self._bound: BoundTarget | None = None

    def take_bound(self, other: "Space") -> None:
        """Reuse what `other` has uploaded for the same target, if its clips are like ours."""
        ours, theirs = (
            (one.layout.frames, one.returned_frames) for one in (self._adapter, other._adapter)
        )
        if self._target is other._target and ours == theirs:
            self._bound = other._bound

    def bound(self, x: Tensor) -> BoundTarget:
        if self._bound is None or self._bound.shape != x.shape:
            adapter = self._adapter
            self._bound = bind(
                self._target, x, adapter.layout.frames, adapter.returned_frames, adapter.wraps
            )
        return self._bound

    def to_mass(self, z: Tensor) -> Tensor:
        return z

    def from_mass(self, x: Tensor) -> Tensor:
        return x

    def view(self, z: Tensor) -> Tensor:
        """What would be shown of `z`."""
        return self.to_mass(z)

    def _look(self, z: Tensor, step: int, remaining: int, steers: bool) -> Tensor:
        """`view`, or as near to it as this step can afford."""
        return self.view(z)

    def _carry(self, z: Tensor, x: Tensor, change: Tensor) -> Tensor:
        """The change of `z` that changes its view `x` by `change`."""
        return self.from_mass(x + change) - self.from_mass(x)

    def linear_view(self, z: Tensor) -> Tensor:
        """What `steer` sees of `z`, up to a constant, for gradients to pass through."""
        return self._adapter.postprocess.place(self.to_mass(z))[0]

    def _move(self, z: Tensor, x: Tensor, y: Tensor) -> Move:
        return Move(z, x, y, self.bound(x).note(x, y))

    def observe(self, z: Tensor, step: int, remaining: int) -> Move:
        x = self._adapter.postprocess.place(self._look(z, step, remaining, False))[0]
        return self._move(z, x, x)

    def project(self, z: Tensor) -> Move:
        """The paper's rule."""
        x = self.to_mass(z)
        y = self.bound(x).project(x)
        return self._move(self.from_mass(y), x, y)

    def _steer(self, z: Tensor, seen: Tensor) -> Steer:
        x, free = self._adapter.postprocess.place(seen)
        y = self.bound(x).steer(x, free)
        bound, wanted = self.bound(x), y - x
        note = partial(bound.compare, x, y) if x.numel() <= _KEPT else bound.note(x, y)
        change = self._carry(z, seen, self._adapter.postprocess.lift(wanted, seen))
        return Steer(change, x, y, note, wanted, free)

    def _wanted(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The picture that will be returned, and the change of it that the target asks for."""
        x, free = self._adapter.postprocess.place(seen)
        return x, self.bound(x).steer(x, free) - x

    def probe(self, z: Tensor, decodes: bool) -> Tensor:
        """The change that the target asks of the picture of `z`, outside any step."""
        return self._wanted(self.view(z))[1]

    def _blank(self, z: Tensor) -> Tensor:
        return self.view(torch.zeros_like(z))

    def steer_blank(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of `z` and of the picture that would give a blank one the target's layout.

        The overall brightness is left out, since the model's own is not known yet.
        """
        seen = self._blank(z)
        wanted = self._wanted(seen)[1].nan_to_num(0)
        wanted = wanted - wanted.mean((2, 3), keepdim=True)
        change = self._adapter.postprocess.lift(wanted, seen)
        return self._carry(torch.zeros_like(z), seen, change), wanted

    def steer(self, z: Tensor, step: int, remaining: int) -> Steer:
        """What to add to the clean estimate `z` to bring it into the band."""
        return self._steer(z, self._look(z, step, remaining, True))

    def finish(self, z: Tensor, dtype: torch.dtype) -> Move:
        """The final sample, which is in the band once it is stored as `dtype`."""
        return self.project(z)


class PixelSpace(Space):
    """An image in [-1, 1]."""

    shows_pictures = True

    def to_mass(self, z: Tensor) -> Tensor:
        return (z / 2).add_(0.5).clamp_min_(0)

    def from_mass(self, x: Tensor) -> Tensor:
        return (2 * x).sub_(1)

    def view(self, z: Tensor) -> Tensor:
        return self.to_mass(z).clamp_max_(1)

    def _carry(self, z: Tensor, x: Tensor, change: Tensor) -> Tensor:
        return 2 * change

    def linear_view(self, z: Tensor) -> Tensor:
        return self._adapter.postprocess.place(z / 2)[0]

    def finish(self, z: Tensor, dtype: torch.dtype) -> Move:
        def store(x: Tensor) -> Tensor:
            """What the pipeline will show, computing in `dtype`."""
            if dtype.itemsize < 4:  # it also rounds to 8 bits in `dtype`: leave it no close calls
                x = to_8_bits(x).to(dtype)
            return self.view(self.from_mass(x)).to(z.dtype)

        if self._adapter.inpainting:  # the pipeline has yet to blend it with its source
            steer = self._steer(z, self.view(z))
            return Move(z + steer.z, steer.x, steer.y, steer.note)
        x = store(self.view(z))
        y = self.bound(x).finish(x, store)
        move = self._move(z, x, y)  # first, to keep the peak of memory low
        return replace(move, z=self.from_mass(y))


class LatentSpace(Space):
    """Latents under a target of their own."""

    def to_mass(self, z: Tensor) -> Tensor:
        return to_mass(z)

    def from_mass(self, x: Tensor) -> Tensor:
        return from_mass(x)

    def finish(self, z: Tensor, dtype: torch.dtype) -> Move:
        final = finish_latents(z, self.bound(z), dtype)
        return self._move(final, to_mass(z), to_mass(final))
