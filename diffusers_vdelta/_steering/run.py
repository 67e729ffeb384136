"""One run of a wrapped scheduler: what happens after each stock step."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.schedulers import Arguments, Scale
from .._diffusers.step import Reader, Step
from .._diffusers.watch import current_watch
from .._log import VDeltaLog
from .options import Options


def _on_host(step: Step) -> Step:
    """With levels that are on the CPU as numbers: they then cost no tensor operations."""
    for name in ("alpha", "sigma", "alpha_next", "sigma_next"):
        level = getattr(step, name)
        if isinstance(level, Tensor) and level.is_cpu and level.numel() == 1:
            setattr(step, name, level.item())
    return step


class Run(ABC):
    def __init__(self, options: Options, sample: Tensor, adapter: PipelineAdapter):
        self.options, self.adapter, self.log = options, adapter, VDeltaLog._of(options.target)
        self.layout, self.codec = adapter.layout, adapter.codec
        self.batch, self.steps, self.finished = len(sample), 0, False
        self.final: Tensor | None = None  # the last sample that the scheduler returned
        self.log._images = adapter.layout.images
        self.is_watched = False  # for a part of the sample that the pipeline keeps between steps
        self._reader, self._remaining = Reader(), -1
        self.timestep: Scale = 0.0  # these two are of the last step
        self._sigma: Scale = 0.0

    def before_step(self, scheduler: SchedulerMixin, arguments: dict[str, Any]) -> None:  # noqa: B027
        """May replace the sample and the model's output that the stock step is about to get."""

    @property
    def current(self) -> "Run":
        """The run that takes the next step. A `MultiStageRun` passes this on to its own."""
        return self

    def close(self) -> None:  # noqa: B027
        """Undo what the run has done to autograd and the models, if it was cut short."""

    def after_step(
        self, scheduler: SchedulerMixin, arguments: Arguments, outputs: list[Tensor]
    ) -> None:
        """Log the step, and change its `outputs` in place: the next sample comes first."""
        with torch.no_grad():
            step = _on_host(self._read(scheduler, arguments))
            is_repeat = self._is_repeat(step)
            self.steps -= is_repeat
            self._checkpoint(is_repeat)
            self._act(scheduler, arguments, step, outputs)
        if self.is_watched and (watch := current_watch()):
            watch.edits.meet(arguments["sample"])
            watch.edits.leave(outputs[0])
        self.timestep = arguments["timestep"]
        self.final, self.log.clean_estimate = outputs[0], step.clean.detach()
        self._remaining, self._sigma = step.remaining, step.sigma
        self.steps, self.finished = self.steps + 1, not step.remaining

    def _is_repeat(self, step: Step) -> bool:
        """Loops call `step` once to look at the clean estimate, and again to move on."""
        if step.remaining != self._remaining:
            return False
        return isinstance(step.sigma, Tensor) or step.sigma == self._sigma

    def _checkpoint(self, is_repeat: bool) -> None:  # noqa: B027
        """Save what a step changes in the run, or restore that if the step is being repeated."""

    def _read(self, scheduler: SchedulerMixin, arguments: Arguments) -> Step:
        return self._reader.read(scheduler, arguments)

    @abstractmethod
    def _act(
        self, scheduler: SchedulerMixin, arguments: Arguments, step: Step, outputs: list[Tensor]
    ) -> None: ...
