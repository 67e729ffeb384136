"""Where a sample's mass is read: in its pixels, in its latents, or in the sample itself."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.postprocess import resized
from .._diffusers.schedulers import Scale
from .._projection import Note, from_mass, to_mass
from .._targets.binding import as_list, bind
from .._targets.driver import BoundTarget
from .._targets.frames import to_8_bits
from .._targets.functions import finish_latents
from .._targets.target import Targets
from .prior import Prior

# Pictures of up to so many values are kept, and measured only if the log is read.
_KEPT = 1 << 18
_NEAR = 0.01  # the RMS change of a picture below which the move of its noise fades out
# Of the prior's variance, for a move that has no forecast from the model. It is then longer.
_BLIND = 1 / 3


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

    seen: Tensor  # x before the pipeline crops or pastes it
    wanted: Tensor  # y - x


class Space:
    """A sample that is mass already, as in the toy. Every `z` is (N, C, H, W), not half."""

    shows_pictures = False
    cutoff = math.inf  # bands whose `steers_until` is above this have stopped steering

    def __init__(self, target: Targets, adapter: PipelineAdapter):
        self._target, self._adapter = target, adapter
        self._bound: BoundTarget | None = None
        self.needs_real_pictures = any(one.min_size for one in as_list(target))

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

    def _carry(self, z: Tensor, x: Tensor, change: Tensor, level: Scale) -> Tensor:
        """The change of `z` that changes its view `x` by `change`, at a `level` of the noise."""
        return self.from_mass(x + change) - self.from_mass(x)

    def _colours(self, z: Tensor) -> Tensor:
        """See `Prior`. A value of the sample changes by about twice as much as its mass."""
        return 2 * torch.eye(z.shape[1], device=z.device)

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
        y = self.bound(x).project(x, self.cutoff)
        return self._move(self.from_mass(y), x, y)

    def _steer(self, z: Tensor, seen: Tensor, level: Scale) -> Steer:
        x, free = self._adapter.postprocess.place(seen)
        y = self.bound(x).steer(x, free, self.cutoff)
        bound, wanted = self.bound(x), y - x
        note = partial(bound.compare, x, y) if x.numel() <= _KEPT else bound.note(x, y)
        change = self._carry(z, seen, self._adapter.postprocess.lift(wanted, seen), level)
        return Steer(change, x, y, note, seen, wanted)

    def steer(self, z: Tensor, step: int, remaining: int, level: Scale) -> Steer:
        """What to add to the clean estimate `z` to bring it into the band."""
        return self._steer(z, self._look(z, step, remaining, True), level)

    def _wanted(self, seen: Tensor) -> tuple[Tensor, Tensor | None]:
        """The change that the target asks of the picture that will be returned, and which pixels
        of that are free."""
        x, free = self._adapter.postprocess.place(seen)
        return self.bound(x).steer(x, free, self.cutoff) - x, free

    def probe(self, z: Tensor, decodes: bool) -> Tensor:
        """The change that the target asks of the picture of `z`, outside any step."""
        return self._wanted(self.view(z))[0]

    def _blank(self, z: Tensor) -> Tensor:
        return self.view(torch.zeros_like(z))

    def outside(self, wanted: Tensor) -> Tensor:
        """(N, 1, 1, 1): 0 where no change is `wanted`, rising to 1 a little outside the band.

        It scales each change of the noise, so that a target that never binds changes nothing.
        """
        layout = self._adapter.layout
        near = _NEAR * (wanted.numel() / layout.images) ** 0.5
        return (layout.lengths(wanted) / near).clamp_max(1)

    def move_noise(self, noise: Tensor, estimate: Steer | None, level: Scale) -> Tensor:
        """What to add to `noise`, so that the picture that it will turn into is in the band.

        Before the model's first `estimate`, a blank picture stands in. The mean of the change is
        then left out, since the model's own brightness is not known.
        """
        seen = estimate.seen if estimate else self._blank(noise)
        trust = 1.0 if estimate and not self.needs_real_pictures else _BLIND
        lift = self._adapter.postprocess.lift
        prior = Prior(noise, seen, self._adapter.layout.frames, self._colours(noise), trust)
        undecided = prior.undecided(level)
        if estimate and self.needs_real_pictures:  # a forecast is mere blotches to such a kind
            change, free = estimate.wanted, self._adapter.postprocess.place(seen)[1]
        else:
            forecast = seen + prior.forecast(undecided)
            change, free = self._wanted(forecast.clamp_(0, 1 if self.shows_pictures else None))
        miss = estimate.wanted if estimate else self._wanted(seen)[0]
        if not estimate:
            change, miss = (one - one.mean((2, 3), keepdim=True) for one in (change, miss))
        move = prior.move(lift(change, seen), undecided) * self.outside(miss)
        if free is not None:
            move *= resized(lift(free, seen), (noise.shape[2], noise.shape[3]))
        return move.nan_to_num_(0)

    def finish(self, z: Tensor, dtype: torch.dtype, level: Scale) -> Move:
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
        return (z / 2).add_(0.5).clamp_(0, 1)

    def _carry(self, z: Tensor, x: Tensor, change: Tensor, level: Scale) -> Tensor:
        return 2 * change

    def linear_view(self, z: Tensor) -> Tensor:
        return self._adapter.postprocess.place(z / 2)[0]

    def finish(self, z: Tensor, dtype: torch.dtype, level: Scale) -> Move:
        def store(x: Tensor) -> Tensor:
            """What the pipeline will show, computing in `dtype`."""
            if dtype.itemsize < 4:  # it also rounds to 8 bits in `dtype`: leave it no close calls
                x = to_8_bits(x).to(dtype)
            return self.view(self.from_mass(x)).to(z.dtype)

        if self._adapter.inpainting:  # the pipeline has yet to blend it with its source
            steer = self._steer(z, self.view(z), level)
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

    def finish(self, z: Tensor, dtype: torch.dtype, level: Scale) -> Move:
        final = finish_latents(z, self.bound(z), dtype)
        return self._move(final, to_mass(z), to_mass(final))
