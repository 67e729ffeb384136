"""Each method maps the miniature's arguments and targets to images (B, 3, H, W), before `enforce`.

The peers are our own implementations of their papers' rules, and see the block means alone.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from diffusers_vdelta import BlockTarget, constrain
from diffusers_vdelta._diffusers.step import Step
from diffusers_vdelta._steering.steer import _RENOISE, _RENOISE_UNTIL, fresh_angle, shuffled, turn

from .scenes import SCENES, SIDE

BLOCKS, DELTA = (4, 4), 0.004
_ZETA = 16.0  # DPS's step: of 1, 2, 4, … 64, near the best at both 20 steps and 4, with --tuning


def targets_of(references: Tensor) -> list[BlockTarget]:
    return [BlockTarget.from_image(x, BLOCKS, DELTA) for x in references]


def plain(pipe: Any, arguments: dict[str, Any], references: Tensor) -> Tensor:
    return pipe(**arguments)[0]


def ours(pipe: Any, arguments: dict[str, Any], references: Tensor, **options: Any) -> Tensor:
    """The pixel pass is `enforce`. It is held back here, to measure what steering did alone."""
    held_back = mock.patch("diffusers_vdelta._steering.ending.pixel_pass", lambda x, *_, **__: x)
    with held_back, constrain(pipe, targets_of(references), **options):
        return pipe(**arguments)[0]


def best_of_8(pipe: Any, arguments: dict[str, Any], references: Tensor) -> Tensor:
    """What `guide=True` does where there is no gradient, for the same 7 more calls."""
    with torch.inference_mode():
        images = ours(pipe, arguments, references, guide=True)
    return images.clone()


def exchanged(pipe: Any, arguments: dict[str, Any], references: Tensor) -> Tensor:
    """No target, and the noise exchanged as in a long run with `guide=True`: its fair baseline."""

    def update(z: Tensor, estimate: Any, sigma: Tensor, then: Tensor) -> Tensor:
        clean = estimate(z)
        step = Step(clean, 1 - sigma, sigma, 1 - then, then, 1)
        noise = (z - (1 - sigma) * clean) / sigma
        angle = fresh_angle(step, _RENOISE) * (_RENOISE_UNTIL < sigma < 1)
        return torch.lerp(clean, noise + turn(noise, shuffled(noise, next(index)), angle), then)

    index = itertools.count()
    return _euler(pipe, arguments, update)


def _means(x: Tensor) -> Tensor:
    return adaptive_avg_pool2d(x.mean(1, keepdim=True), BLOCKS)


def _euler(pipe: Any, arguments: dict[str, Any], update: Callable[..., Tensor]) -> Tensor:
    """`update(z, estimate, σ, σ_next)` makes a step, where `estimate(z)` gives x̂_0."""
    labels = torch.tensor([SCENES.index(name) for name in arguments["prompt"]])
    pipe.scheduler.set_timesteps(arguments["num_inference_steps"], sigmas=arguments.get("sigmas"))
    z = randn_tensor((len(labels), 32, SIDE // 8, SIDE // 8), arguments["generator"])

    def estimate(z: Tensor, sigma: Tensor) -> Tensor:
        return z - sigma * pipe.velocity(z, 1000 * sigma, labels, arguments["guidance_scale"])

    for sigma, then in zip(pipe.scheduler.sigmas, pipe.scheduler.sigmas[1:], strict=False):
        z = update(z, functools.partial(estimate, sigma=sigma), sigma, then)
    return (pipe.vae.decode(z).sample / 2 + 0.5).clamp(0, 1)


def ddnm(pipe: Any, arguments: dict[str, Any], references: Tensor) -> Tensor:
    """Wang et al. 2023: x̂_0 ← x̂_0 + A⁺(y - A x̂_0), between a decode and an encode at each step."""

    def update(z: Tensor, estimate: Any, sigma: Tensor, then: Tensor) -> Tensor:
        clean = estimate(z)
        noise = (z - (1 - sigma) * clean) / sigma
        x = (pipe.vae.decode(clean).sample / 2 + 0.5).clamp(0, 1)
        x = (x + interpolate(_means(references) - _means(x), x.shape[2:])).clamp(0, 1)
        return (1 - then) * pipe.vae.encode(2 * x - 1).latents + then * noise

    return _euler(pipe, arguments, update)


def dps(pipe: Any, arguments: dict[str, Any], references: Tensor, zeta: float = _ZETA) -> Tensor:
    """Chung et al. 2023: z ← z - ζ ∇‖y - A decode(x̂_0(z))‖, with ζ for a step of 1/20."""

    def update(z: Tensor, estimate: Any, sigma: Tensor, then: Tensor) -> Tensor:
        with torch.enable_grad():
            clean = estimate(z := z.detach().requires_grad_())
            error = _means(pipe.vae.decode(clean).sample) - _means(2 * references - 1)
            (gradient,) = torch.autograd.grad(error.flatten(1).norm(dim=1).sum(), z)
        size = zeta * 20 / arguments["num_inference_steps"]
        return torch.lerp(clean, z, then / sigma).detach() - size * gradient

    return _euler(pipe, arguments, update)


METHODS: dict[str, Callable[..., Tensor]] = {
    "plain": plain,
    "default": ours,
    "guide=True": functools.partial(ours, guide=True),
    "projection alone": functools.partial(ours, renoise=0),
    "best of 8": best_of_8,
    "exchanged": exchanged,
    "DDNM": ddnm,
    "DPS": dps,
}
PEERS = ("exchanged", "DDNM", "DPS")
UNTARGETED = ("plain", "exchanged")
