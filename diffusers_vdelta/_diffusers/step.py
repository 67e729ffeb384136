"""One call of a scheduler's `step`, reduced to what every scheduler has in common."""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .formulas import Arguments, Cursor, Given, Scale
from .invocation import Draws
from .schedulers import family_of
from .subclass import copy_as, step_name

_INPUTS = ("sample", "model_output", "pred_original_sample")


class StepCall:
    """A call of a wrapped scheduler's `step`.

    Attributes:
        arguments: by name, with their defaults. Those among `inputs` may be replaced before the
            stock step is taken.
        inputs: the sample and what the model made of it, as they were given.
        outputs: those of the stock step that a run may replace. The next sample comes first.
    """

    def __init__(self, scheduler: SchedulerMixin, args: tuple[object, ...], kwargs: Arguments):
        self.scheduler, self.family = scheduler, family_of(type(scheduler))
        self._stock_step = getattr(scheduler._stock, step_name(scheduler._stock))
        call = _signature(self._stock_step).bind(scheduler, *args, **kwargs)
        call.apply_defaults()
        self._args, self._kwargs = call.args[1:], call.kwargs
        # A subclass may pass the arguments on as *args and **kwargs.
        by_position = dict(zip(self.family.positions, self._args, strict=False))
        self.arguments: dict[str, Any] = {**by_position, **call.arguments, **self._kwargs}
        names = [name for name in _INPUTS if self.arguments.get(name) is not None]
        self.inputs: dict[str, Tensor] = {name: self.arguments[name] for name in names}
        self.outputs: list[Tensor] = []

    @property
    def sample(self) -> Tensor:
        return self.arguments["sample"]

    @property
    def timestep(self) -> Scale:
        return self.arguments["timestep"]

    def take_stock_step(self) -> None:
        new = {id(given): self.arguments[name] for name, given in self.inputs.items()}
        args = [new.get(id(value), value) for value in self._args]
        kwargs = {name: new.get(id(value), value) for name, value in self._kwargs.items()}
        self._result = result = self._stock_step(self.scheduler, *args, **kwargs)
        self._stock = [*(result if isinstance(result, tuple) else result.to_tuple())]
        self._taken = self.family.outputs.take(self.scheduler, self.arguments, self._stock)
        self.outputs = list(self._taken)

    def result(self) -> tuple[Tensor, ...]:
        """What the stock step returned, a tuple or one of diffusers' outputs, with our changes."""
        outputs, taken = self._stock, self._taken
        if any(new is not old for new, old in zip(self.outputs, taken, strict=True)):
            changed = [*map(_with_gradient, self.outputs, taken)]
            outputs = self.family.outputs.give(self.arguments, outputs, taken, changed)
        if isinstance(self._result, tuple):
            return tuple(outputs)
        return type(self._result)(**dict(zip(self._result.keys(), outputs, strict=True)))

    def rehearse(self, **replaced: Tensor) -> "Step":
        """Read the step with some arguments `replaced`, on a copy of the scheduler."""
        twin = copy.copy(self)
        twin.scheduler = copy_as(self.scheduler._stock, self.scheduler)
        twin.arguments = {**self.arguments, **replaced}
        before = Draws(twin.arguments.values())
        with torch.no_grad():
            twin.take_stock_step()
        before.restore(Draws(twin.arguments.values()))
        return Reader().read(twin.scheduler, twin.arguments)


_signature = functools.cache(inspect.signature)


def _with_gradient(new: Tensor, stock: Tensor) -> Tensor:
    """Let a gradient pass through an output that we changed as it would through the stock one."""
    if new is stock or new.requires_grad or not stock.requires_grad:
        return new
    return new + (stock - stock.detach())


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

    def on_host(self) -> "Step":
        """With levels that are on the CPU as numbers: they then cost no tensor operations."""
        for name in ("alpha", "sigma", "alpha_next", "sigma_next"):
            level = getattr(self, name)
            if isinstance(level, Tensor) and level.is_cpu and level.numel() == 1:
                setattr(self, name, level.item())
        return self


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
    """x̂_0 after the scheduler's own thresholding. Clipping is left to the view."""
    if scheduler.config.get("thresholding") and hasattr(scheduler, "_threshold_sample"):
        return scheduler._threshold_sample(clean)
    return clean


def user_steps(scheduler: SchedulerMixin, calls: int) -> int:
    """How many of the user's steps the last `calls` calls of `step` are."""
    asked = getattr(scheduler, "num_inference_steps", None) or calls
    if hasattr(scheduler, "plms_timesteps"):  # PNDM warms up with calls of its own
        calls -= len(scheduler.timesteps) - asked
    return min(-(-calls // getattr(scheduler, "order", 1)), asked)


# What multistep schedulers remember has to follow a sample that we change, or they would undo the
# change. All of it is some a·x_0 + b·ε, so a change of x_0 or of ε carries over to it.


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
    """Keeps what a solver remembers of its earlier steps in line with the changes of a run."""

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
