"""What multistep schedulers remember, kept in line with a sample that we change.

All of it is some a·x_0 + b·ε, so a change of x_0 or of ε carries over to it.
"""

from collections.abc import Callable

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .families import Scale, family_of
from .step import Step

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
