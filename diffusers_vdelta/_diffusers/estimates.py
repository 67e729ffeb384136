"""The levels (α, σ) of x_t = α·x_0 + σ·ε, and the clean estimate x̂_0, for each scheduler."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from diffusers import SchedulerMixin
from torch import Tensor

from .clocks import Arguments, stage_span

# (α, σ) of x_t = α·x_0 + σ·ε, at the place in the schedule that a clock gives.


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


# The clean estimate x̂_0, from what the model predicts.


class Given(NamedTuple):
    """What a step was given: x = α·x_0 + σ·ε, and the model's output, in float32 or better."""

    scheduler: SchedulerMixin
    arguments: Arguments
    x: Tensor
    out: Tensor
    alpha: Scale
    sigma: Scale


Estimate = Callable[[Given], Tensor]


def from_noise(g: Given) -> Tensor:
    return (g.x - g.sigma * g.out) / (g.alpha + 1e-12)  # at α = 0, ε says nothing; stay finite


def from_v(g: Given) -> Tensor:
    norm = g.alpha**2 + g.sigma**2
    return g.alpha / norm * g.x - g.sigma / norm**0.5 * g.out


def from_flow(g: Given) -> Tensor:
    """The model gives ε - x_0."""
    return g.x - g.sigma * g.out


def from_reversed_flow(g: Given) -> Tensor:
    return g.x + g.sigma * g.out


PREDICTIONS: dict[str, Estimate] = {
    "epsilon": from_noise,
    "v_prediction": from_v,
    "flow_prediction": from_flow,
    "sample": lambda g: g.out,
    "original_sample": lambda g: g.out,
}


def as_configured(g: Given) -> Tensor:
    kind = g.scheduler.config.prediction_type
    if kind not in PREDICTIONS:
        raise ValueError(f"No clean estimate is known for prediction_type={kind!r}.")
    return PREDICTIONS[kind](g)


def from_velocity(g: Given) -> Tensor:
    """Flow matching steps the other way with inverted sigmas, or a timestep for each token."""
    config = g.scheduler.config
    per_token = g.arguments.get("per_token_timesteps") is not None
    is_reversed = config.get("invert_sigmas") or (
        per_token and not config.get("stochastic_sampling")
    )
    return from_reversed_flow(g) if is_reversed else from_flow(g)


def from_stage(g: Given) -> Tensor:
    """Helios's model gives the whole way from the end of a stage to its start."""
    if g.scheduler.config.prediction_type != "flow_prediction":
        return as_configured(g)
    start, end = stage_span(g.scheduler)
    return g.x - g.sigma / (start - end) * g.out


def from_policy(g: Given) -> Tensor:
    """π-Flow's model gives several velocities. The first holds where the step ends."""
    return g.x - g.sigma * g.out[..., : g.x.shape[-1]]


def from_trigflow(g: Given) -> Tensor:
    return g.alpha * g.x - g.sigma / g.scheduler.config.sigma_data * g.out


def from_score(g: Given) -> Tensor:
    """Tweedie's formula on [0, 1], stretched to [-1, 1] as σ has been."""
    return 2 * (g.x + (g.sigma / 2) ** 2 * g.out) - 1


def preconditioned(g: Given) -> Tensor:
    return g.scheduler.precondition_outputs(g.x, g.out, g.sigma)


def from_consistency(g: Given) -> Tensor:
    skip, out = g.scheduler.get_scalings_for_boundary_condition(g.sigma)
    return skip * g.x + out * g.out


def from_consistency_table(g: Given) -> Tensor:
    t = g.arguments["timestep"]
    return g.scheduler.c_skip[t] * g.x + g.scheduler.c_out[t] * g.out


def repainted(g: Given) -> Tensor:
    known = g.arguments["mask"]
    return known * g.arguments["original_image"] + (1 - known) * from_noise(g)
