"""Where in its schedule a call of `step` stood. Each clock is read just after the stock step."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from diffusers import SchedulerMixin
from torch import Tensor

Arguments = Mapping[str, Any]  # of `step`, by name, defaults included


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
