"""Changing a sample's noise, so that the model draws a picture that fits the target.

While the noise is high, α is small, and a change of the clean estimate hardly reaches the model. It
settles on the picture that it sees in the noise, and can only retouch that later. So early steps
exchange part of the noise, and tilt it towards the target. Both fade near the band.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._pipelines.layouts import Layout
from .._pipelines.postprocess import resized
from .._schedulers.families import Scale
from .._schedulers.history import shifted
from .._schedulers.renoise import DerivedNoise, fresh_angle, noise_change
from .._schedulers.step import Step
from .spaces import Steer

_RENOISE = 2.0  # the strength of the exchange, for a picture that is far from the band
_FAR = 0.05  # the RMS change of its pixels from which a picture counts as that
_RENOISE_UNTIL, _TILT_UNTIL = 0.5, 0.75  # in σ / (α + σ)
# Lengths of the tilts, in standard deviations of the noise, for an RMS change of 1. They do not
# grow with the picture, since a model tells a direction from noise by that length alone.
_DIRECT, _LEARNED, _GRADIENT = 50.0, 55.0, 160.0
_ROOMY = 4096  # a sample of fewer values gets shorter tilts, or they would drown its noise
_MOST = 0.25  # the RMS change beyond which they grow no further
_MEMORY = 3  # steps to learn from
_SIDE = 256  # of the estimates that are kept for that, at most


def _small(x: Tensor) -> Tensor:
    return resized(x, (min(x.shape[2], _SIDE), min(x.shape[3], _SIDE)))


def _lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1, keepdim=True)


def _reach(step: Step) -> Scale:
    """Tilts add up like noise, so a step gets as much as a DDPM step would add of that."""
    angle = fresh_angle(step, 1)
    return angle.sin() if isinstance(angle, Tensor) else math.sin(angle)


def _is_zero(value: Scale) -> bool:
    """As far as can be told without waiting for the device."""
    return not isinstance(value, Tensor) and value == 0


class _Memory:
    """How the model's estimate, and the picture of it, changed in each of the last steps."""

    def __init__(self, z: Tensor, x: Tensor):
        self._last, self._count = (z, x), 0
        self._z, self._x = (one.new_zeros(len(one), _MEMORY, one.shape[1]) for one in (z, x))

    def add(self, z: Tensor, x: Tensor) -> None:
        for new, old, kept in zip((z, x), self._last, (self._z, self._x), strict=True):
            torch.sub(new, old, out=kept[:, self._count % _MEMORY])
        self._last, self._count = (z, x), self._count + 1

    def towards(self, wanted: Tensor) -> Tensor:
        """Those changes of mind, each as far as it moved the picture along `wanted`.

        They are draws from what the model is unsure of, so this estimates Cov(z, x)·`wanted`: the
        gradient through the model, with no call of it.
        """
        energy = _lengths(self._x).clamp_min_(1e-6).square_()
        weights = (self._x @ wanted.unsqueeze(2)).to(energy.dtype).div_(energy)
        return (weights.transpose(1, 2).to(self._z.dtype) @ self._z).to(self._z.dtype)


class NoiseSteering:
    def __init__(self, layout: Layout, first: Tensor):
        self._layout, self._fresh = layout, DerivedNoise(first)
        self._memory: _Memory | None = None
        self._far: Tensor | None = None
        self._room = min(first.numel() / layout.images / _ROOMY, 1.0)

    def _rows(self, x: Tensor) -> Tensor:
        """A row for each image or clip."""
        return x.reshape(self._layout.images, -1)

    def _unit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Rows, and what to divide them by."""
        return self._rows(x), _lengths(self._rows(x)).clamp_min_(1e-12)

    def _distance(self, move: Steer) -> tuple[Tensor, float]:
        """The length of the change that the target asks for, and that of a change of 1 all over."""
        rows = self._rows(move.wanted)
        whole = rows.shape[1] ** 0.5
        return _lengths(rows).clamp_max_(_MOST * whole), whole

    def _learned(self, z: Tensor, move: Steer) -> Tensor | None:
        small = _small(z)
        seen = self._rows(small), self._rows(_small(move.x))
        if self._memory is None:
            self._memory = _Memory(*seen)
            return None
        self._memory.add(*seen)
        direction = self._memory.towards(self._rows(_small(move.wanted)))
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
        z: Tensor,
        move: Steer,
        sample: Tensor,
        clean: Callable[[], Tensor],
        free: Tensor | None,
    ) -> Tensor | None:
        """What to add to ε. It is exactly zero for an image whose estimate `z` is in the band."""
        level = step.sigma / (step.alpha + step.sigma)
        angle = fresh_angle(step, _RENOISE) * (level > _RENOISE_UNTIL)
        if _is_zero(angle) or not self._fresh.fits(sample):
            return None
        distance, whole = self._distance(move)
        # The farthest so far, so that what the tilts have left in the noise is washed out again.
        self._far = distance if self._far is None else distance.maximum(self._far)
        far = self._spread(self._far.clamp_max(_FAR * whole), z, free)
        angle = far * (angle / (_FAR * whole))
        change = noise_change(step, clean(), sample, angle, self._fresh.draw())
        if _is_zero(reach := _reach(step) * (level > _TILT_UNTIL)):
            self._memory = None
            return change
        tilt = torch.div(*self._unit(move.z))
        if (learned := self._learned(z, move)) is not None:
            learned = learned if free is None else learned * free
            tilt.addcdiv_(*self._unit(learned), value=_LEARNED / _DIRECT)
        tilt = self._layout.pack(tilt.mul_(distance).view(z.shape))
        return shifted(change, tilt, reach * (self._room * _DIRECT / whole))

    def along(self, gradient: Tensor, step: Step, move: Steer) -> Tensor:
        """The tilt of ε for a `gradient` by the sample."""
        own = self._layout.unpack(gradient) - self._layout.unpack(torch.zeros_like(gradient))
        distance, whole = self._distance(move)
        tilt = torch.div(*self._unit(own)).mul_(distance).view(own.shape)
        return self._layout.pack(tilt) * (_reach(step) * (self._room**0.5 * _GRADIENT / whole))
