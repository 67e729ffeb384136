"""Changing a sample's noise, so that the model draws a picture that fits the target.

While the noise is high, α is small, and a change of the clean estimate hardly reaches the model. It
settles on the picture that it sees in the noise, and can only retouch that later. So early steps
tilt the noise towards the target. Unless the starting noise was steered, they also exchange part of
it for fresh noise. Both fade near the band.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._io.images import working
from .._pipelines.layouts import Layout
from .._pipelines.postprocess import resized
from .._schedulers.families import Scale
from .._schedulers.history import shifted
from .._schedulers.renoise import ShuffledNoise, fresh_angle, noise_change
from .._schedulers.step import Step
from .spaces import Steer

_RENOISE = 2.0  # the strength of the exchange, for a picture that is far from the band
_FAR = 0.05  # the RMS change of its pixels from which a picture counts as that
_RENOISE_UNTIL, _TILT_UNTIL = 0.5, 0.75  # in σ / (α + σ)
_TILT_KEPT_UNTIL = 0.6  # a run of few steps has only one or two above 0.75
# Lengths of the tilts, in standard deviations of the noise, for an RMS change of 1. They do not
# grow with the picture, since a model tells a direction from noise by that length alone.
_START, _DIRECT, _LEARNED, _GRADIENT = 100.0, 50.0, 55.0, 160.0
# The model takes the tilts and the corrections for noise, so some of the real noise makes way:
# this share of it, from this RMS change on (the overstated σ of CM4IR).
_SHRINK, _SHRINK_FROM = 0.08, 0.1
_ROOMY = 4096  # a sample of fewer values gets shorter tilts, or they would drown its noise
_MOST = 0.25  # the RMS change beyond which they grow no further
_MEMORY = 3  # steps to learn from
_SIDE = 256  # of the estimates that are kept for that, at most


def _small(x: Tensor) -> Tensor:
    return resized(x, (min(x.shape[2], _SIDE), min(x.shape[3], _SIDE)))


def lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1, keepdim=True)


def unpack_change(layout: Layout, change: Tensor) -> Tensor:
    """`layout.unpack` without its constant part, such as pinned frames."""
    return layout.unpack(change) - layout.unpack(torch.zeros_like(change))


def _room(values: int) -> float:
    return min(values / _ROOMY, 1.0)


def _distance(wanted: Tensor, images: int) -> tuple[Tensor, float]:
    """The length of the change that the target asks for, and that of a change of 1 all over."""
    rows = wanted.reshape(images, -1)
    whole = rows.shape[1] ** 0.5
    return lengths(rows).clamp_max_(_MOST * whole), whole


def start_tilt(layout: Layout, change: Tensor, wanted: Tensor) -> Tensor:
    """The tilt of the starting noise along `change`, which would change the picture by `wanted`."""
    rows, (distance, whole) = change.reshape(layout.images, -1), _distance(wanted, layout.images)
    length = distance * (_room(rows.shape[1]) * _START / whole)
    return layout.pack((rows * (length / lengths(rows).clamp_min(1e-12))).view(change.shape))


def _reach(step: Step) -> Scale:
    """Tilts add up like noise, so a step gets as much as a DDPM step would add of that."""
    angle = fresh_angle(step, 1)
    return angle.sin() if isinstance(angle, Tensor) else math.sin(angle)


def _is_zero(value: Scale) -> bool:
    """As far as can be told without waiting for the device."""
    return not isinstance(value, Tensor) and value == 0


@dataclass(frozen=True)
class _History:
    """The last estimate, and how it changed in each of the last steps: as latents, and as seen."""

    z: Tensor  # (images, values)
    x: Tensor
    dz: Tensor  # (images, steps, values), filled in turn
    dx: Tensor
    count: int = 0

    @classmethod
    def of(cls, z: Tensor, x: Tensor) -> "_History":
        dz, dx = (one.new_zeros(len(one), _MEMORY, one.shape[1]) for one in (z, x))
        return cls(z, x, dz, dx)

    def then(self, z: Tensor, x: Tensor) -> "_History":
        torch.sub(z, self.z, out=self.dz[:, self.count % _MEMORY])
        torch.sub(x, self.x, out=self.dx[:, self.count % _MEMORY])
        return _History(z, x, self.dz, self.dx, self.count + 1)

    def towards(self, wanted: Tensor) -> Tensor:
        """Estimate the gradient from the last changes, weighted by their projection on `wanted`.

        They are draws from what the model is unsure of, so their sum estimates Cov(z, x)·`wanted`.
        """
        dz, dx = self.dz, self.dx
        energy = lengths(dx).clamp_min_(1e-6).square_()
        weights = (dx @ wanted.unsqueeze(2)).to(energy.dtype).div_(energy)
        return (weights.transpose(1, 2).to(dz.dtype) @ dz).to(dz.dtype)


class NoiseSteering:
    """A shallow copy from before a step can take that step again."""

    def __init__(self, layout: Layout):
        self._layout = layout
        self._fresh: ShuffledNoise | None = None
        self._history: _History | None = None
        self._far: tuple[Tensor, Tensor] | None = None  # the largest distance so far; its limit
        self._room, self.exchanges = 1.0, True

    def start(self, first: Tensor) -> None:
        """Call with the sample of the first step."""
        self._fresh, self._room = ShuffledNoise(first), _room(first.numel() // self._layout.images)

    def _rows(self, x: Tensor) -> Tensor:
        """A row for each image or clip."""
        return x.reshape(self._layout.images, -1)

    def _unit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Rows, and what to divide them by."""
        return self._rows(x), lengths(self._rows(x)).clamp_min_(1e-12)

    def _learned(self, z: Tensor, move: Steer) -> Tensor | None:
        small = _small(z)
        seen = self._rows(small), self._rows(_small(move.x))
        self._history = self._history.then(*seen) if self._history else _History.of(*seen)
        if not self._history.count:
            return None
        direction = self._history.towards(self._rows(_small(move.wanted)))
        return resized(direction.view(small.shape), (z.shape[2], z.shape[3]))

    def _spread(self, values: Tensor, z: Tensor, free: Tensor | None) -> Tensor:
        """A value for each image, as one for each element of the sample that is ours to change."""
        values = values.expand(-1, self._layout.frames).reshape(-1, 1, 1, 1)
        values = values if free is None else values * free
        if type(self._layout) is Layout:
            return values
        return self._layout.pack(values.expand(z.shape))

    def noise_change(
        self,
        step: Step,
        index: int,
        z: Tensor,
        move: Steer,
        sample: Tensor,
        clean: Callable[[], Tensor],
        free: Tensor | None,
    ) -> Tensor | None:
        """What to add to ε. It is exactly zero for an image whose estimate `z` is in the band."""
        level = step.sigma / (step.alpha + step.sigma)
        angle = fresh_angle(step, _RENOISE) * (level > _RENOISE_UNTIL)
        if _is_zero(angle) or self._fresh is None or sample.shape != self._fresh.shape:
            return None
        distance, whole = _distance(move.wanted, self._layout.images)
        reach = _reach(step) * (level > (_TILT_UNTIL if self.exchanges else _TILT_KEPT_UNTIL))
        if self.exchanges:
            # The farthest so far, so that what the tilts have left in the noise is washed out.
            least, most = self._far or (None, torch.full_like(distance, _FAR * whole))
            self._far = distance.clamp(least, most), most
            far = self._spread(self._far[0], z, free)
            angle = far * (angle / (_FAR * whole))
            change = noise_change(step, clean(), sample, angle, self._fresh.draw(index))
        elif _is_zero(reach):
            return None
        else:
            share = (distance / (_SHRINK_FROM * whole)).clamp_max_(1).mul_(-_SHRINK)
            noise = shifted(working(sample), clean(), -step.alpha_next)
            change = noise * self._spread(share, z, free) * ((reach > 0) / (step.sigma_next + 1e-8))
        if _is_zero(reach):
            self._history = None
            return change
        tilt = torch.div(*self._unit(move.z))
        if self.exchanges and (learned := self._learned(z, move)) is not None:
            learned = learned if free is None else learned * free
            tilt.addcdiv_(*self._unit(learned), value=_LEARNED / _DIRECT)
        tilt = self._layout.pack(tilt.mul_(distance).view(z.shape))
        scale = reach * (self._room * _DIRECT / whole)
        return shifted(change, tilt, scale)

    def along(self, gradient: Tensor, step: Step, move: Steer) -> Tensor:
        """The tilt of ε for a `gradient` by the sample."""
        own = unpack_change(self._layout, gradient)
        distance, whole = _distance(move.wanted, self._layout.images)
        tilt = torch.div(*self._unit(own)).mul_(distance).view(own.shape)
        return self._layout.pack(tilt) * (_reach(step) * (self._room**0.5 * _GRADIENT / whole))
