"""Following a video pipeline whose loop is not one plain step after another."""

from collections.abc import Callable
from typing import Any

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .._diffusers.schedulers import Arguments
from .run import Run

Start = Callable[[SchedulerMixin, Arguments], Run]


class MultiStageRun:
    """Stands in for a run, and hands each step to the right one.

    ChronoEdit drops frames halfway, which starts a new run. Cosmos calls `step` twice: first only
    to ask for the clean estimate, and then with `pred_original_sample` to move on.
    """

    def __init__(self, run: Run, start: Start, asks_first: bool, shape: torch.Size | None):
        self._run, self._start, self._asks_first, self._shape = run, start, asks_first, shape
        self.batch, self._skips = run.batch, False

    def __getattr__(self, name: str) -> Any:
        if name == "_run":  # while a copy is being made
            raise AttributeError(name)
        return getattr(self._run, name)

    def before_step(self, scheduler: SchedulerMixin, arguments: dict[str, Any]) -> None:
        self._skips = self._asks_first and arguments.get("pred_original_sample") is None
        if self._skips:
            return
        if arguments["sample"].shape != self._shape:
            self._run, self._shape = self._start(scheduler, arguments), arguments["sample"].shape
            scheduler.log = self._run.log
        self._run.before_step(scheduler, arguments)

    def after_step(
        self, scheduler: SchedulerMixin, arguments: Arguments, outputs: list[Tensor]
    ) -> None:
        if not self._skips:
            self._run.after_step(scheduler, arguments, outputs)
