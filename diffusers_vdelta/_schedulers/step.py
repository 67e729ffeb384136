"""One call of `step`, reduced to what every scheduler has in common."""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .clocks import Arguments, Cursor
from .estimates import Given
from .families import family_of
from .levels import Scale


def by_name(call: inspect.BoundArguments) -> dict[str, Any]:
    """The arguments of `step`, also where a subclass passes them on as *args and **kwargs."""
    names = ("self", *family_of(type(call.args[0])).positions)
    return {**dict(zip(names, call.args, strict=False)), **call.arguments, **call.kwargs}


def put_back(call: inspect.BoundArguments, arguments: Arguments) -> tuple[list[Any], Arguments]:
    """The (args, kwargs) of `call`, with the sample and the model's output of `arguments`."""
    given = by_name(call)
    new = {id(given[name]): arguments[name] for name in ("model_output", "sample")}
    kwargs = {name: new.get(id(value), value) for name, value in call.kwargs.items()}
    return [new.get(id(value), value) for value in call.args], kwargs


@dataclass
class Step:
    """x = α·x̂_0 + σ·ε. The levels are numbers, or tensors that broadcast to the sample."""

    clean: Tensor  # x̂_0, in float32 or better, before any clipping
    alpha: Scale
    sigma: Scale
    alpha_next: Scale  # of the sample that the step returns
    sigma_next: Scale
    remaining: int  # calls still to come

    @property
    def level(self) -> Scale:
        """σ / (α + σ): 1 in pure noise, and 0 in a finished sample."""
        return greatest(self.sigma / (self.alpha + self.sigma))

    @property
    def level_next(self) -> Scale:
        return greatest(self.sigma_next / (self.alpha_next + self.sigma_next))


def greatest(value: Scale) -> Scale:
    """One value for the whole sample, where its tokens have their own: those that are drawn."""
    return value.max() if isinstance(value, Tensor) else value


class Reader:
    """Follows one run through its schedule."""

    def __init__(self) -> None:
        self._cursor = Cursor()

    def read(self, scheduler: SchedulerMixin, arguments: Arguments) -> Step:
        """Call once, just after the stock step."""
        family, x = family_of(type(scheduler)), arguments["sample"]
        now, then, remaining = family.clock(scheduler, arguments, self._cursor)
        dtype = torch.promote_types(x.dtype, torch.float32)
        out = arguments["model_output"][:, : x.shape[1]]  # without the learned variance
        alpha, sigma = family.levels(scheduler, now)
        clean = arguments.get("pred_original_sample")
        if clean is None:
            given = Given(scheduler, arguments, x.to(dtype), out.to(dtype), alpha, sigma)
            clean = family.clean(given)
        after = family.levels(scheduler, then) if remaining else (1.0, 0.0)
        return Step(clean.to(dtype), alpha, sigma, *after, remaining)


def as_used(scheduler: SchedulerMixin, clean: Tensor) -> Tensor:
    """x̂_0 after the scheduler's own thresholding. Clipping is left to the space."""
    if scheduler.config.get("thresholding") and hasattr(scheduler, "_threshold_sample"):
        return scheduler._threshold_sample(clean)
    return clean
