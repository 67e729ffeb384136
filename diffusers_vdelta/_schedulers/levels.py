"""(α, σ) of x_t = α·x_0 + σ·ε, at the place in the schedule that a clock gives."""

import math
from collections.abc import Callable
from typing import Any

from diffusers import SchedulerMixin
from torch import Tensor

Scale = Tensor | float
Pair = tuple[Scale, Scale]
Levels = Callable[[SchedulerMixin, Any], Pair]


def _preserving(alpha_bar: Scale) -> Pair:
    return alpha_bar**0.5, (1 - alpha_bar) ** 0.5


def cumulative(scheduler: SchedulerMixin, t: int) -> Pair:
    return _preserving(scheduler.alphas_cumprod[t])


def cosine(scheduler: SchedulerMixin, i: int) -> Pair:
    t = scheduler.timesteps[i]
    return _preserving(scheduler._alpha_cumprod(t, t.device).reshape(()))


def continuous(scheduler: SchedulerMixin, i: int) -> Pair:
    t, low, high = scheduler.timesteps[i], scheduler.config.beta_min, scheduler.config.beta_max
    return _preserving((-0.5 * t**2 * (high - low) - t * low).exp())


def roots(scheduler: SchedulerMixin, t: int) -> Pair:
    return scheduler.sqrt_alphas_cumprod[t], scheduler.sqrt_one_minus_alphas_cumprod[t]


def crash(scheduler: SchedulerMixin, i: int) -> Pair:
    return scheduler.alphas[i], scheduler.betas[i]


def angle(scheduler: SchedulerMixin, i: int) -> Pair:
    t = scheduler.timesteps[i].clamp_max(math.pi / 2 - 1e-6)  # 1.5708 is beyond the right angle
    return t.cos(), t.sin() * scheduler.config.sigma_data


def converted(scheduler: SchedulerMixin, i: int) -> Pair:
    return scheduler._sigma_to_alpha_sigma_t(scheduler.sigmas[i])


def exploding(scheduler: SchedulerMixin, i: int) -> Pair:
    return 1.0, scheduler.sigmas[i]


def exploding_at(scheduler: SchedulerMixin, sigma: Scale) -> Pair:
    return 1.0, sigma


def doubled(scheduler: SchedulerMixin, i: int) -> Pair:
    """ScoreSdeVe's noise, once its images in [0, 1] are stretched to [-1, 1]."""
    return 1.0, 2 * scheduler.discrete_sigmas[-1 - i]


def midpoint(offset: int) -> Levels:
    """Every other call is a second stage, half way between two sigmas."""
    return lambda scheduler, i: (
        1.0,
        scheduler.sigmas_interpol[i + offset] if i % 2 else scheduler.sigmas[i],
    )


def geometric_midpoint(scheduler: SchedulerMixin, i: int) -> Pair:
    sigmas = scheduler.sigmas
    return 1.0, (sigmas[i - 1] * sigmas[i]) ** 0.5 if i % 2 else sigmas[i]


def flow_at(scheduler: SchedulerMixin, s: Scale) -> Pair:
    if scheduler.config.get("sigma_data"):  # Cosmos 2 sets it, and steps x = x_0 + σ·ε up to σ = 80
        return 1.0, s
    return (s, 1 - s) if scheduler.config.get("invert_sigmas") else (1 - s, s)


def flow(scheduler: SchedulerMixin, i: int) -> Pair:
    return flow_at(scheduler, scheduler.sigmas[i])
