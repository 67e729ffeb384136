"""The formulas from which the rows in schedulers.py are made.

Every scheduler's sample is x_t = α·x_0 + σ·ε. A row says three things, each with a function from
here: a *clock* (`by_...`) finds where in its schedule a step stood; the *levels* give α and σ
there; and an *estimate* (`from_...`) gives x̂_0 from what the model predicts.
"""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from diffusers import SchedulerMixin
from torch import Tensor

Arguments = Mapping[str, Any]  # of `step`, by name, defaults included
Scale = Tensor | float
Pair = tuple[Scale, Scale]


# Clocks, each of which is read just after the stock step


class Place(NamedTuple):
    now: Any  # what the family's `levels` take: an index, a timestep or a noise level
    then: Any  # the same for the sample that the step returns
    remaining: int  # calls still to come


class Cursor:
    """Follows one run through a schedule that can repeat timesteps, and be entered anywhere."""

    def __init__(self) -> None:
        self._source: object = None
        self.timesteps: list[float] = []
        self._next = 0

    def find(
        self,
        scheduler: SchedulerMixin,
        t: float,
        calls: Callable[[list[float]], list[float]] = list,
    ) -> int:
        """The index of `t` among the timesteps at which `calls` says that `step` is called."""
        if scheduler.timesteps is not self._source:
            self._source = scheduler.timesteps
            self.timesteps = calls(torch.as_tensor(self._source).tolist())
            self._next = getattr(scheduler, "begin_index", None) or 0
        try:
            i = self.timesteps.index(t, self._next)
        except ValueError:
            i = min(range(len(self.timesteps)), key=lambda i: abs(self.timesteps[i] - t))
        self._next = i + 1
        return i


Clock = Callable[[SchedulerMixin, Arguments, Cursor], Place]


def _first(timestep: Tensor | float) -> float:
    """Some pipelines repeat the timestep for each image."""
    return float(timestep.flatten()[0] if isinstance(timestep, Tensor) else timestep)


def _at(i: int, calls: int) -> Place:
    return Place(i, i + 1, max(calls - 1 - i, 0))


def by_index(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    return _at(scheduler.step_index - 1, len(scheduler.timesteps))


def by_interval(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    """`timesteps` ends with the place where the last step arrives."""
    return _at(scheduler.step_index - 1, len(scheduler.timesteps) - 1)


def by_sigma_interval(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    """`timesteps` may or may not end with that place; `sigmas` does."""
    return _at(scheduler.step_index - 1, len(scheduler.sigmas) - 1)


def by_search(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    """An index, for a scheduler that may not count its steps."""
    if getattr(scheduler, "step_index", None):
        return by_index(scheduler, arguments, cursor)
    return _at(cursor.find(scheduler, _first(arguments["timestep"])), len(cursor.timesteps))


def by_timestep(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    now = int(_first(arguments["timestep"]))  # the stock step has read it on the host already
    i, last = cursor.find(scheduler, now), len(cursor.timesteps) - 1
    return Place(now, int(cursor.timesteps[min(i + 1, last)]), last - i)


def by_descent(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    """RePaint's schedule also climbs, with `undo_step`."""

    def descents(timesteps: list[float]) -> list[float]:
        return [t for before, t in pairwise([timesteps[0] + 1, *timesteps]) if t < before]

    now = int(arguments["timestep"])
    i = cursor.find(scheduler, now, descents)
    stride = scheduler.config.num_train_timesteps // scheduler.num_inference_steps
    return Place(now, now - stride, len(cursor.timesteps) - 1 - i)


def by_nearest(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    """Würstchen's timesteps arrive in the model's precision, and end with where they lead."""
    return _at(cursor.find(scheduler, _first(arguments["timestep"])), len(cursor.timesteps) - 1)


def by_token(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    """Flow sigmas, which are (B, tokens, 1) if each token has its own timestep."""
    i, then, remaining = by_index(scheduler, arguments, cursor)
    sigmas, own = scheduler.sigmas, arguments.get("per_token_timesteps")
    if own is None:
        return Place(sigmas[i], sigmas[min(then, len(sigmas) - 1)], remaining)
    now = own[..., None].float() / scheduler.config.num_train_timesteps
    lower = (sigmas * (sigmas < now - 1e-6)).amax(-1, keepdim=True)
    # A token that is clean already stays at one level, which is not 0 so that ratios are finite.
    return Place(now.clamp_min(1e-6), lower.clamp_min(1e-6), remaining)


def by_jump(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    """A flow map may go from any timestep to any other, frame by frame."""
    x, scale = arguments["sample"], scheduler.config.num_train_timesteps

    def sigma(t: Tensor | float) -> Tensor:
        if (i := scheduler.index_for_timestep(t)) is not None:
            return scheduler.sigmas[i].float()
        s = torch.as_tensor(t).float() / scale
        return s.reshape(*s.shape, *[1] * (x.ndim - s.ndim)).to(x.device) if s.ndim else s

    now, sigmas = sigma(arguments["timestep"]), scheduler.sigmas.float()
    if arguments.get("r_timestep") is None:
        then = sigmas[sigmas < now.max() - 1e-6].max()
    else:
        then = sigma(arguments["r_timestep"])
    end = float(then.max())
    return Place(now, then, max(int((sigmas[:-1] <= end + 1e-6).sum()), 1) if end > 0 else 0)


def by_churn(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    """KarrasVe is told both noise levels."""
    then = arguments["sigma_prev"]
    return Place(arguments["timestep"], then, int((scheduler.schedule <= then).sum()))


def pyramid_stage(scheduler: SchedulerMixin) -> int:
    """Helios runs a schedule for each resolution, and does not keep which one it is on."""
    top, stages = float(scheduler.timesteps[0]), range(scheduler.config.stages - 1)
    return sum(top < float(scheduler.timesteps_per_stage[stage].min()) for stage in stages)


def by_stage(scheduler: SchedulerMixin, arguments: Arguments, cursor: Cursor) -> Place:
    """Flow sigmas. A stage's own run from 1 to 0, but only the last stage ends without noise."""
    i = arguments.get("cur_sampling_step")
    i, stage = scheduler.step_index - 1 if i is None else i, pyramid_stage(scheduler)
    start, end = stage_span(scheduler)
    now, then = (end + (start - end) * scheduler.sigmas[j].float() for j in (i, i + 1))
    return Place(now, then, len(scheduler.timesteps) * (scheduler.config.stages - stage) - 1 - i)


def stage_span(scheduler: SchedulerMixin) -> tuple[float, float]:
    """The noise levels at which Helios's present stage starts and ends."""
    stage = pyramid_stage(scheduler)
    start = scheduler.start_sigmas[stage] if stage else 1.0
    return start, scheduler.end_sigmas[stage] if stage + 1 < scheduler.config.stages else 0.0


# Levels: (α, σ) at the place that a clock gives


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


# Estimates: x̂_0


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
