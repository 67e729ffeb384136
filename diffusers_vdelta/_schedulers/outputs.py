"""Which of a step's outputs a run may change, and how the change gets back into all of them."""

from diffusers import SchedulerMixin
from torch import Tensor

from .clocks import Arguments


class Outputs:
    """The next sample comes first. The run changes `count` outputs; the rest pass as they are."""

    def __init__(self, count: int):
        self._count = count

    def take(
        self, scheduler: SchedulerMixin, arguments: Arguments, stock: list[Tensor]
    ) -> list[Tensor]:
        return stock[: self._count]

    def give(
        self, arguments: Arguments, stock: list[Tensor], taken: list[Tensor], changed: list[Tensor]
    ) -> list[Tensor]:
        return [*changed, *stock[len(changed) :]]


class WithDerivative(Outputs):
    """KarrasVe's `step_correct` starts again from the old sample, and takes half a step along the
    derivative that `step` returned. So the derivative has to carry the change."""

    def give(
        self, arguments: Arguments, stock: list[Tensor], taken: list[Tensor], changed: list[Tensor]
    ) -> list[Tensor]:
        half_step = (arguments["sigma_prev"] - arguments["timestep"]) / 2
        return [changed[0], stock[1] + (changed[0] - taken[0]) / half_step, *stock[2:]]


class WithMean(Outputs):
    """The score schedulers return a sample and its mean, and the last mean is the result.

    Their images run from `black` to 1, and the run sees them in [-1, 1].
    """

    def __init__(self, black: float):
        self._scale = 2 / (1 - black)

    def take(
        self, scheduler: SchedulerMixin, arguments: Arguments, stock: list[Tensor]
    ) -> list[Tensor]:
        is_last = bool((scheduler.timesteps[-1] >= arguments["timestep"]).all())
        return [self._scale * (stock[is_last] - 1) + 1]

    def give(
        self, arguments: Arguments, stock: list[Tensor], taken: list[Tensor], changed: list[Tensor]
    ) -> list[Tensor]:
        return [output + (changed[0] - taken[0]) / self._scale for output in stock]
