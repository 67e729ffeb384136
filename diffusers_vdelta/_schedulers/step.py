"""One call of `step`, reduced to what every scheduler has in common."""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .families import Arguments, Scale, _by_timestep, family_of


def by_name(call: inspect.BoundArguments) -> dict[str, Any]:
    """The arguments of `step`, also where a subclass passes them on as *args and **kwargs."""
    names = ("self", "model_output", "timestep", "sample")
    return {**dict(zip(names, call.args, strict=False)), **call.arguments, **call.kwargs}


def put_back(call: inspect.BoundArguments, arguments: Arguments) -> tuple[list[Any], Arguments]:
    """The (args, kwargs) of `call`, with the sample and the model's output of `arguments`."""
    given = by_name(call)
    new = {id(given[name]): arguments[name] for name in ("model_output", "sample")}
    kwargs = {name: new.get(id(value), value) for name, value in call.kwargs.items()}
    return [new.get(id(value), value) for value in call.args], kwargs


@dataclass
class Step:
    """One call of `step`, reduced to what every scheduler has in common."""

    clean: Tensor  # x̂_0, in float32 or better, before any clipping
    alpha: Scale
    sigma: Scale
    alpha_next: Scale  # of the sample that the step returns
    sigma_next: Scale
    remaining: int  # calls still to come


class Reader:
    """Follows one run through its schedule."""

    def __init__(self) -> None:
        self._source: Tensor | None = None
        self._timesteps: list[int] = []
        self._next = 0

    def _position(self, scheduler: Any, t: int) -> int:
        """Where `t` is in a schedule that can repeat timesteps, and be entered anywhere."""
        if scheduler.timesteps is not self._source:
            self._source, self._timesteps = scheduler.timesteps, scheduler.timesteps.tolist()
            self._next = getattr(scheduler, "begin_index", None) or 0
        try:
            i = self._timesteps.index(t, self._next)
        except ValueError:
            i = max(sum(other >= t for other in self._timesteps) - 1, 0)
        self._next = i + 1
        return i

    def read(self, scheduler: Any, arguments: Arguments) -> Step:
        family, x = family_of(type(scheduler)), arguments["sample"]
        if arguments.get("per_token_timesteps") is not None:
            raise ValueError(
                "per_token_timesteps is not supported: tokens must share one timestep."
            )
        if family.levels is _by_timestep:
            now = int(arguments["timestep"])  # the stock step has read it on the host already
            i = self._position(scheduler, now)
            then = self._timesteps[min(i + 1, len(self._timesteps) - 1)]
        else:
            i = now = scheduler.step_index - 1
            then = min(i + 1, len(scheduler.timesteps) - 1)
        remaining = max(len(scheduler.timesteps) - 1 - i, 0)
        dtype = torch.promote_types(x.dtype, torch.float32)
        out = arguments["model_output"][:, : x.shape[1]]  # without the learned variance
        alpha, sigma = family.levels(scheduler, now)
        clean = arguments.get("pred_original_sample")
        if clean is None:
            clean = family.clean(scheduler, x.to(dtype), out.to(dtype), alpha, sigma)
        after = family.levels(scheduler, then) if remaining else (1.0, 0.0)
        return Step(clean.to(dtype), alpha, sigma, *after, remaining)


def as_used(scheduler: Any, clean: Tensor) -> Tensor:
    """x̂_0 after the scheduler's own thresholding. Clipping is left to the space."""
    if scheduler.config.get("thresholding") and hasattr(scheduler, "_threshold_sample"):
        return scheduler._threshold_sample(clean)
    return clean
