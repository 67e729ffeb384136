"""Exchanging part of a sample's noise for fresh noise, at the same noise level.

Old noise keeps suggesting the picture that the model saw in it before the projection. Fresh noise
lets the model draw another one that fits the layout.
"""

from typing import Any

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from .step import Step


def noise_change(
    step: Step, clean: Tensor, sample: Tensor, strength: float, generator: Any, images: int
) -> Tensor:
    """What to add to `sample` = α·`clean` + σ·ε to turn ε into k·ε + √(1 - k²)·z.

    k = (SNR before the step / SNR after it)^(strength / 2), so that the noise exchanged over a run
    does not depend on the number of steps. At strength 1 this turns a DDIM step into a DDPM step.
    """
    ratio = step.alpha * step.sigma_next / (step.sigma * step.alpha_next)
    keep = torch.as_tensor(ratio).clamp_max(1) ** strength
    shape = (images, *sample.shape[1:])  # DiT steps each image twice
    fresh = randn_tensor(shape, generator, sample.device, clean.dtype)
    fresh = fresh.mul_(step.sigma_next * (1 - keep**2) ** 0.5)
    change = (sample - step.alpha_next * clean).mul_(keep - 1)
    return (change.unflatten(0, (-1, images)) + fresh).flatten(0, 1)
