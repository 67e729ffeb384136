"""Exchanging part of a sample's noise for fresh noise, at the same noise level.

Old noise keeps suggesting the picture that the model saw in it before the projection. Fresh noise
lets the model draw another one that fits the layout.
"""

import math
from typing import Any

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from .families import Scale
from .history import shifted
from .step import Step

_TINY = 1e-8


def fresh_angle(step: Step, strength: float) -> Scale:
    """The θ by which a step turns ε into cos θ·ε + sin θ·z, where z is fresh.

    cos θ = (SNR before the step / SNR after it)^(strength / 2), so the noise exchanged over a run
    does not depend on the number of steps. At strength 1 this turns a DDIM step into a DDPM step.
    """
    ratio = step.alpha * step.sigma_next / (step.sigma * step.alpha_next + _TINY)
    if isinstance(ratio, Tensor):
        return (ratio.clamp(0, 1) ** strength).acos() * (step.sigma_next > 0)
    return math.acos(min(max(ratio, 0.0), 1.0) ** strength) if step.sigma_next > 0 else 0.0


def noise_change(step: Step, clean: Tensor, sample: Tensor, angle: Scale, fresh: Tensor) -> Tensor:
    """The change of ε in `sample` = α·`clean` + σ·ε that turns it towards `fresh` (used up)."""
    angle = angle if isinstance(angle, Tensor) else torch.tensor(angle)
    old = shifted(sample.to(clean.dtype), clean, -step.alpha_next) * angle.cos().sub_(1)
    return shifted(fresh.to(clean.dtype).mul_(angle.sin()), old, 1 / (step.sigma_next + _TINY))


def drawn_noise(like: Tensor, images: int, generator: Any) -> Tensor:
    """From the user's generator. DiT steps each of its `images` twice, with the same noise."""
    noise = randn_tensor((images, *like.shape[1:]), generator, like.device, like.dtype)
    return noise if len(like) == images else torch.cat([noise, noise])


class DerivedNoise:
    """Fresh noise that follows from each image's starting noise, and uses up no generator.

    It is a fixed Gaussian sequence times the signs of the first sample. So it is independent of
    that sample, differs from seed to seed, and is the same in any batch.
    """

    def __init__(self, first: Tensor):
        self._signs = first.detach().signbit().to(torch.int8).mul_(-2).add_(1)
        self._generator = torch.Generator().manual_seed(0x5EED_DE17A)

    def fits(self, sample: Tensor) -> bool:
        return sample.shape == self._signs.shape

    def draw(self) -> Tensor:
        noise = torch.randn(self._signs.shape[1:], generator=self._generator, device="cpu")
        return noise.to(self._signs.device, non_blocking=True) * self._signs
