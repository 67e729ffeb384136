"""Exchanging part of a sample's noise for fresh noise, at the same noise level.

Old noise keeps suggesting the picture that the model saw in it before the projection. Fresh noise
lets the model draw another one that fits the layout.
"""

import functools
import math

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from .._diffusers.schedulers import Scale
from .._diffusers.step import Step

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


def turn(noise: Tensor, fresh: Tensor, angle: Scale) -> Tensor:
    """The change of `noise` that turns it towards `fresh` by `angle`."""
    angle = angle if isinstance(angle, Tensor) else torch.tensor(angle)
    return noise * angle.cos().sub_(1) + fresh.to(noise.dtype) * angle.sin()


def drawn_noise(
    like: Tensor, images: int, generator: torch.Generator | list[torch.Generator] | None
) -> Tensor:
    """From the user's generator. DiT steps each of its `images` twice, with the same noise."""
    noise = randn_tensor((images, *like.shape[1:]), generator, like.device, like.dtype)
    return noise if len(like) == images else torch.cat([noise, noise])


@functools.lru_cache(maxsize=4)
def _signs(device: torch.device) -> Tensor:
    """A fixed sequence of ±1. Its length is prime, so that it falls out of step with any grid."""
    with torch.inference_mode(False):
        bits = torch.rand(4099, generator=torch.Generator().manual_seed(0), device="cpu") < 0.5
        return (1 - 2 * bits.to(torch.int8)).to(device)


def shuffled(noise: Tensor, index: int) -> Tensor:
    """Fresh unit noise, made of each image's `noise`, shifted along and with fixed signs flipped.

    It uses up no generator, is the same in any batch, and changes smoothly with `noise`. Each
    `index` gives another, from the golden ratio's even spacing.
    """
    rows, signs = noise.detach().flatten(1).float(), _signs(noise.device)
    count = rows.shape[1]
    size = torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp_min_(1e-12) / count**0.5
    rows = rows.roll(int((index + 1) * 0.6180339887 % 1 * count), 1) / size
    return (rows * signs.repeat(count // len(signs) + 1)[:count]).view(noise.shape)
