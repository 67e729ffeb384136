"""A run's view of its sample: what the target sees of it, and how a change gets back into it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.formulas import Scale
from .._diffusers.schedulers import holds_mass
from .._projection import Note, from_mass, to_mass
from .._targets.binding import BoundTarget, as_list, bind, first
from .._targets.frames import to_8_bits
from .decoder import Decoder
from .options import Options

# Pictures of up to so many values are kept, and measured only if the log is read.
_KEPT = 1 << 18
_NEAR = 0.01  # the RMS change of a picture below which the move of its noise fades out


@dataclass
class Move:
    """What Π_δ did at one step: it turned the picture `x` into `y`."""

    x: Tensor
    y: Tensor
    note: Note  # their metrics, for the log


@dataclass
class PendingMove(Move):
    """A move of the clean estimate, which has yet to be added to the sample."""

    change: Tensor  # of the unpacked estimate
    seen: Tensor  # x before the pipeline crops or pastes it
    wanted: Tensor  # y - x


def _same(x: Tensor) -> Tensor:
    return x


def _from_signed(z: Tensor) -> Tensor:
    return (z / 2).add_(0.5)


def _to_signed(x: Tensor) -> Tensor:
    return (2 * x).sub_(1)


class View:
    """Only `see` and `carry` know what the sample stands for. That is one of four things:

    - pixels in [-1, 1];
    - latents under a target on pixels, which a `Decoder` shows;
    - latents under a target of their own, whose mass is their softplus;
    - mass itself, as in the paper's toy.

    Every `z` is an unpacked sample or clean estimate, (N, C, H, W) in float32 or better.
    """

    def __init__(
        self, options: Options, adapter: PipelineAdapter, scheduler: SchedulerMixin, z: Tensor
    ):
        self.adapter, self._target = adapter, options.target
        self._bound: BoundTarget | None = None
        self.cutoff = math.inf  # bands whose `steers_until` is above this have stopped steering
        self.needs_real_pictures = any(one.min_size for one in as_list(options.target))

        self.decoder = Decoder(options, adapter, z, self._bind_placed) if adapter.codec else None
        self._is_latent = first(options.target).reads == "latents"
        self.is_pixels = not (self.decoder or self._is_latent or holds_mass(scheduler))
        self.shows_pictures = self.is_pixels or self.decoder is not None
        self._to_mass: Callable[[Tensor], Tensor] = _same
        self._from_mass: Callable[[Tensor], Tensor] = _same
        if self.is_pixels:
            self._to_mass, self._from_mass = _from_signed, _to_signed
        elif self._is_latent:
            self._to_mass, self._from_mass = to_mass, from_mass

    def see(self, z: Tensor, decodes: bool = False) -> Tensor:
        """The picture of `z`. That of latents is a thumbnail, made exact if it `decodes` them."""
        x = self.decoder.thumbnail(z, decodes) if self.decoder else self._to_mass(z)
        return x.clamp_(0, 1) if self.shows_pictures else x

    def carry(self, z: Tensor, x: Tensor, change: Tensor, level: Scale) -> Tensor:
        """The change of `z` that changes its picture `x` by `change`, at a `level` of the noise."""
        if self.decoder:
            return self.decoder.linear.encode_change(z.float(), x, change, level)
        if self.is_pixels:
            return 2 * change
        return self._from_mass(x + change) - self._from_mass(x)

    def see_unclipped(self, z: Tensor) -> Tensor:
        """What the target sees of `z`, up to a constant, for gradients to pass through."""
        x = self.decoder.linear_thumbnail(z) if self.decoder else self._to_mass(z)
        return self.adapter.postprocess.place(x)[0]

    # The four things that a step can do with its sample

    def observe(self, z: Tensor, index: int, remaining: int) -> Move:
        """Only measure `z`, at the step `index`."""
        x = self.adapter.postprocess.place(self._look(z, index, remaining, steers=False))[0]
        return self._move(x, x)

    def steer(self, z: Tensor, index: int, remaining: int, level: Scale) -> PendingMove:
        """Find what to add to the clean estimate `z` to bring it into the band."""
        return self._steer(z, self._look(z, index, remaining, steers=True), level)

    def project(self, z: Tensor) -> tuple[Tensor, Move]:
        """The paper's rule, Π_δ(z). Pixels may pass white."""
        x = self._to_mass(z).clamp_min_(0) if self.is_pixels else self._to_mass(z)
        y = self.bound(x).project(x, self.cutoff)
        return self._from_mass(y), self._move(x, y)

    def finish(self, z: Tensor, dtype: torch.dtype, level: Scale) -> tuple[Tensor, Move]:
        """The final sample, in the band as it will be stored in `dtype`. Where the pipeline has
        yet to decode it, or to blend it with a source, it can only be steered near the band."""
        if self.decoder:
            return self._refine(z, level, *self.decoder.last_rounds())
        if self._is_latent:
            final = self.bound(z).finish_latents(z, dtype)
            return final, self._move(to_mass(z), to_mass(final))
        if not self.is_pixels:
            return self.project(z)
        if self.adapter.inpainting:
            return self._refine(z, level, 1, False)

        def store(x: Tensor) -> Tensor:
            """What the pipeline will show, computing in `dtype`."""
            if dtype.itemsize < 4:  # it also rounds to 8 bits in `dtype`: leave it no close calls
                x = to_8_bits(x).to(dtype)
            return self.see(_to_signed(x)).to(z.dtype)

        x = store(self.see(z))
        y = self.bound(x).finish(x, store)
        move = self._move(x, y)  # first, to keep the peak of memory low
        return _to_signed(y), move

    # What the moves of the noise ask

    def wanted(self, seen: Tensor) -> tuple[Tensor, Tensor | None]:
        """The change that the target asks of the picture that will be returned, and which pixels
        of that are free."""
        x, free = self.adapter.postprocess.place(seen)
        return self.bound(x).steer(x, free, self.cutoff) - x, free

    def outside(self, wanted: Tensor) -> Tensor:
        """(N, 1, 1, 1): 0 where no change is `wanted`, rising to 1 a little outside the band.

        It scales each change of the noise, so that a target that never binds changes nothing.
        """
        layout = self.adapter.layout
        near = _NEAR * (wanted.numel() / layout.images) ** 0.5
        return (layout.lengths(wanted) / near).clamp_max(1)

    # The target, bound to the pictures

    def bound(self, x: Tensor) -> BoundTarget:
        if self._bound is None or self._bound.shape != x.shape:
            adapter = self.adapter
            self._bound = bind(
                self._target, x, adapter.layout.frames, adapter.returned_frames, adapter.wraps
            )
        return self._bound

    def take_bound(self, other: "View") -> None:
        """Reuse what `other` has uploaded for the same target, if its clips are like ours."""
        ours, theirs = (
            (one.layout.frames, one.returned_frames) for one in (self.adapter, other.adapter)
        )
        if self._target is other._target and ours == theirs:
            self._bound = other._bound

    def _bind_placed(self, seen: Tensor) -> None:
        self.bound(self.adapter.postprocess.place(seen)[0])

    def _look(self, z: Tensor, index: int, remaining: int, steers: bool) -> Tensor:
        """The picture of `z`, as exactly as this step can afford."""
        if not self.decoder:
            return self.see(z)
        if not remaining and self.decoder.ends_at_full_size:
            return self.decoder.decode(z)
        return self.see(z, self.decoder.spend(index, remaining, steers))

    def _move(self, x: Tensor, y: Tensor) -> Move:
        return Move(x, y, self.bound(x).note(x, y))

    def _steer(self, z: Tensor, seen: Tensor, level: Scale) -> PendingMove:
        x, free = self.adapter.postprocess.place(seen)
        bound = self.bound(x)
        y = bound.steer(x, free, self.cutoff)
        wanted = y - x
        note = partial(bound.compare, x, y) if x.numel() <= _KEPT else bound.note(x, y)
        change = self.carry(z, seen, self.adapter.postprocess.lift(wanted, seen), level)
        return PendingMove(x, y, note, change, seen, wanted)

    def _refine(self, z: Tensor, level: Scale, rounds: int, decodes: bool) -> tuple[Tensor, Move]:
        """Steer `z`, and look again, so many times."""
        moves = []
        for _ in range(rounds):
            moves.append(self._steer(z, self.see(z, decodes), level))
            z = z + moves[-1].change
        return z, moves[0] if rounds == 1 else self._move(moves[0].x, moves[-1].y)
