"""One call of `step`, reduced to what every scheduler has in common."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .clocks import Arguments, Cursor
from .estimates import Given, Scale
from .schedulers import family_of

# One call of `step`, reduced to what every scheduler has in common.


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


# What multistep schedulers remember, kept in line with a sample that we change.
#
# All of it is some a·x_0 + b·ε, so a change of x_0 or of ε carries over to it.


Weights = tuple[Scale, Scale]  # (a, b)
_CLEAN, _NOISE = (1.0, 0.0), (0.0, 1.0)


def shifted(x: Tensor, change: Tensor, scale: Scale = 1.0) -> Tensor:
    """x + scale·change, rounded once to the dtype of `x`."""
    if isinstance(scale, Tensor):
        return (x + scale * change).to(x.dtype)
    return torch.add(x, change, alpha=scale).to(x.dtype) if scale else x


def _sample(scheduler: SchedulerMixin, step: Step) -> Weights:
    return step.alpha, step.sigma


def _converted(scheduler: SchedulerMixin, step: Step) -> Weights:
    return _CLEAN if family_of(type(scheduler)).keeps_clean(scheduler.config) else _NOISE


def _derivative(scheduler: SchedulerMixin, step: Step) -> Weights:
    return (-1.0, 1.0) if family_of(type(scheduler)).keeps_velocity else _NOISE


def _output(scheduler: SchedulerMixin, step: Step) -> Weights:
    is_v = scheduler.config.get("prediction_type") == "v_prediction"
    return (-step.sigma, step.alpha) if is_v else _NOISE


def _runge_kutta_sum(scheduler: SchedulerMixin, step: Step) -> Weights:
    """PNDM adds up its stages with the weights 1/6, 1/3, 1/3 and 1/6."""
    done = (0.0, 1 / 6, 1 / 2, 5 / 6)[scheduler.counter % 4]
    a, b = _output(scheduler, step)
    return done * a, done * b


# By attribute: a tensor or a list of them, and the weights of one that a step has just stored.
_MEMORY: dict[str, Callable[[SchedulerMixin, Step], Weights]] = {
    "sample": _sample,
    "last_sample": _sample,
    "cur_sample": _sample,
    "model_outputs": _converted,
    "derivatives": _derivative,
    "prev_derivative": _derivative,
    "ets": _output,
    "cur_model_output": _runge_kutta_sum,
}


class History:
    def __init__(self) -> None:
        self._known: dict[tuple[str, int], tuple[Tensor, Weights]] = {}

    def update(
        self,
        scheduler: SchedulerMixin,
        step: Step,
        clean: Tensor | None = None,
        noise: Tensor | None = None,
    ) -> None:
        """Make it as if x_0 had been greater by `clean`, and ε by `noise`, all along.

        Call after every stock step, so that each tensor is first seen at its own level.
        """
        known, self._known = self._known, {}

        def follow(name: str, value: object) -> object:
            if isinstance(value, list):
                return [follow(name, item) for item in value]
            if not isinstance(value, Tensor):
                return value
            is_new = name == "cur_model_output" or (name, id(value)) not in known
            weights = _MEMORY[name](scheduler, step) if is_new else known[name, id(value)][1]
            for change, weight in zip((clean, noise), weights, strict=True):
                if change is not None and change.shape == value.shape:
                    value = shifted(value, change, weight)
            self._known[name, id(value)] = value, weights
            return value

        for name in _MEMORY.keys() & vars(scheduler).keys():
            setattr(scheduler, name, follow(name, vars(scheduler)[name]))


def reorder(scheduler: SchedulerMixin, index: Tensor, shape: tuple[int, ...]) -> None:
    """Let all that the scheduler stores in the sample's `shape` follow a resampled batch."""

    def follow(value: object) -> object:
        if isinstance(value, list):
            return [follow(item) for item in value]
        return value[index] if isinstance(value, Tensor) and value.shape == shape else value

    vars(scheduler).update({name: follow(value) for name, value in vars(scheduler).items()})
