"""Our method and its peers. The peers are our own implementations of their papers' rules.

Each method maps a `Problem` and a setting to images (B, C, H, W) in [0, 1]. All start from the
same noise. The models predict v.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from diffusers_vdelta import BlockTarget, VDeltaScheduler, enforce, project
from diffusers_vdelta._diffusers.step import Step
from diffusers_vdelta._steering.steer import drawn_noise, fresh_angle, turn

RENOISE = 2.0


@dataclass
class Problem:
    model: Callable[[Tensor, Tensor], Tensor]
    scheduler: Any
    steps: int
    references: Tensor
    targets: list[BlockTarget]
    generator: torch.Generator
    renoise: float = 0.0  # for whichever method runs; peers take it with DDPM and DDIM only

    def noise(self) -> Tensor:
        return torch.randn(self.references.shape, generator=self.generator)

    def levels(self, t: Tensor) -> tuple[Tensor, Tensor]:
        alpha_bar = self.scheduler.alphas_cumprod[t]
        return alpha_bar.sqrt(), (1 - alpha_bar).sqrt()

    def pool(self, x: Tensor) -> Tensor:
        return adaptive_avg_pool2d(x, self.targets[0].blocks)

    def low_pass(self, x: Tensor, mode: str = "nearest") -> Tensor:
        return interpolate(self.pool(x), x.shape[2:], mode=mode)

    @property
    def block_image(self) -> Tensor:
        """All that any method is told of a reference, in [-1, 1]."""
        return self.low_pass(2 * self.references - 1)

    def step(self, v: Tensor, t: Tensor, x: Tensor) -> Tensor:
        out = self.scheduler.step(v, t, x, generator=self.generator)
        x, later = out.prev_sample, self.scheduler.timesteps[self.scheduler.timesteps < t]
        if self.renoise and len(later) and not isinstance(self.scheduler, VDeltaScheduler):
            step = Step(
                out.pred_original_sample, *self.levels(t), *self.levels(later[0]), len(later)
            )
            angle, fresh = fresh_angle(step, self.renoise), drawn_noise(x, len(x), self.generator)
            x = x + turn(x - step.alpha_next * step.clean, step.sigma_next * fresh, angle)
        return x

    def sample(self, update: Callable[..., Tensor] | None = None) -> Tensor:
        """Run `update(i, t, x)`, by default a plain step, over the schedule."""
        self.scheduler.set_timesteps(self.steps)
        x = self.noise()
        for i, t in enumerate(self.scheduler.timesteps):
            x = update(i, t, x) if update else self.step(self.model(x, t), t, x)
        return (x / 2 + 0.5).clamp(0, 1)


def ours(p: Problem) -> Tensor:
    p.scheduler = VDeltaScheduler.wrap(p.scheduler, p.targets, renoise=p.renoise or None)
    return p.sample()


def projection_alone(p: Problem) -> Tensor:
    p.scheduler = VDeltaScheduler.wrap(p.scheduler, p.targets, renoise=0)
    return p.sample()


def no_control(p: Problem) -> Tensor:
    return p.sample()


def finished_image_only(p: Problem, smooth: bool) -> Tensor:
    """Π_δ, or our own `enforce`, on the result of an uncontrolled run."""
    return (enforce if smooth else project)(p.sample(), p.targets).clamp(0, 1)


def noisy_sample(p: Problem) -> Tensor:
    """Tsuruyama's rule to the letter."""
    p.scheduler = VDeltaScheduler.wrap(p.scheduler, p.targets, mode="sample")
    return p.sample()


def ddnm(p: Problem, keep_noise: bool, clip: bool) -> Tensor:
    """Wang et al. 2023: x̂_0 ← x̂_0 + A⁺(y - A x̂_0), with A the average over each block.

    The step then holds either x_t fixed, as in their DDPM form, or ε, as in their DDIM form.
    """
    p.scheduler.register_to_config(clip_sample=False)

    def update(i: int, t: Tensor, x: Tensor) -> Tensor:
        (alpha, sigma), v = p.levels(t), p.model(x, t)
        clean, noise = alpha * x - sigma * v, sigma * x + alpha * v
        clean = clean.clamp(-1, 1) if clip else clean
        clean = clean + p.block_image - p.low_pass(clean)
        x = alpha * clean + sigma * noise if keep_noise else x
        return p.step((alpha * x - clean) / sigma, t, x)

    return p.sample(update)


def ilvr(p: Problem, mode: str, until: float) -> Tensor:
    """Choi et al. 2021: x ← x + φ(y_t) - φ(x), over the first share `until` of the steps."""

    def update(i: int, t: Tensor, x: Tensor) -> Tensor:
        x = p.step(p.model(x, t), t, x)
        if i >= until * p.steps:
            return x
        alpha, sigma = p.levels(p.scheduler.timesteps[i + 1]) if i + 1 < p.steps else (1, 0)
        return x + p.low_pass(alpha * p.block_image + sigma * p.noise() - x, mode)

    return p.sample(update)


def sdedit(p: Problem, strength: float) -> Tensor:
    """Meng et al. 2022: noise the block image part of the way, and denoise it."""
    start = round(p.steps * (1 - strength))

    def update(i: int, t: Tensor, x: Tensor) -> Tensor:
        if i == start:
            alpha, sigma = p.levels(t)
            x = alpha * p.block_image + sigma * x
        return x if i < start else p.step(p.model(x, t), t, x)

    return p.sample(update)


def dps(p: Problem, zeta: float) -> Tensor:
    """Chung et al. 2023: x ← x - ζ ∇‖y - A x̂_0(x)‖, with the gradient through the model."""

    def update(i: int, t: Tensor, x: Tensor) -> Tensor:
        alpha, sigma = p.levels(t)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            v = p.model(x, t)
            distance = p.pool(alpha * x - sigma * v - p.block_image).flatten(1).norm(dim=1)
            (gradient,) = torch.autograd.grad(distance.sum(), x)
        return p.step(v.detach(), t, x.detach()) - zeta * gradient

    return p.sample(update)


# Each method with the settings from which its best is chosen.
METHODS: dict[str, tuple[Callable[..., Tensor], list[tuple[Any, ...]]]] = {
    "ours": (ours, [()]),
    "projection alone": (projection_alone, [()]),
    "no control": (no_control, [()]),
    "finished image only": (finished_image_only, [(False,), (True,)]),
    "noisy sample": (noisy_sample, [()]),
    "DDNM": (ddnm, [(False, False), (False, True), (True, False), (True, True)]),
    "ILVR": (ilvr, [("nearest", 1.0), ("nearest", 0.8), ("bicubic", 1.0), ("bicubic", 0.8)]),
    "SDEdit": (sdedit, [(0.4,), (0.6,), (0.8,)]),
    "DPS": (dps, [(5.0,), (10.0,), (20.0,)]),
}
