"""One run of a wrapped scheduler: what happens after each stock step."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._logging.log import VDeltaLog
from .._pipelines.adapter import PipelineAdapter
from .._schedulers.families import Arguments
from .._schedulers.step import Reader, Step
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
        self.options, self.adapter, self.log = options, adapter, VDeltaLog()
        self.layout, self.codec = adapter.layout, adapter.codec
        self.batch, self.steps, self.finished = len(sample), 0, False
        self.final: Tensor | None = None  # the last sample that the scheduler returned
        self._reader, self._remaining = Reader(), 0

    def before_step(self, scheduler: Any, arguments: dict[str, Any]) -> None:  # noqa: B027
        """May replace the sample and the model's output that the stock step is about to get."""

    def after_step(self, scheduler: Any, arguments: Arguments, outputs: list[Any]) -> None:
        """Log the step, and change its `outputs` in place: the next sample comes first."""
        with torch.no_grad():
            step = _on_host(self._read(scheduler, arguments))
            self._act(scheduler, arguments, step, outputs)
        self.final, self.log.clean_estimate = outputs[0], step.clean.detach()
        self._remaining = step.remaining
        self.steps, self.finished = self.steps + 1, not step.remaining

    def _read(self, scheduler: Any, arguments: Arguments) -> Step:
        return self._reader.read(scheduler, arguments)

    @abstractmethod
    def _act(
        self, scheduler: Any, arguments: Arguments, step: Step, outputs: list[Any]
    ) -> None: ...
