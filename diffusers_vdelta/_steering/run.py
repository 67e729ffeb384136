"""One run of a wrapped scheduler, from its first step to its last."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .._diffusers.adapter import PipelineAdapter, find_adapter
from .._diffusers.formulas import Scale
from .._diffusers.parts import CallInfo, Pipeline, find_caller, find_scheduler
from .._diffusers.step import Reader, Step, StepCall
from .._diffusers.watch import current_caller, current_watch
from .._log import Record, VDeltaLog
from .._targets.binding import as_list, first
from .._targets.target import Target
from .classes import Resampling
from .options import Options
from .steer import Steering
from .view import Move


class Run:
    """Follows the schedule, applies Π_δ at each step, and keeps the log.

    Args:
        call: the first step.
        sampled: what picture the sample stands for, and who is sampling it. Without that, the run
            is idle: it stays as the stock scheduler makes it.
    """

    def __init__(
        self,
        call: StepCall,
        options: Options,
        sampled: tuple[PipelineAdapter, CallInfo] | None = None,
    ):
        self.adapter, self._shape = sampled[0] if sampled else None, call.sample.shape
        self.rule: Steering | Resampling | None = None  # how Π_δ is applied
        if sampled:
            options = _for_part(options, sampled[0])
            is_of_batch = first(options.target).reads == "batch"
            self.rule = (Resampling if is_of_batch else Steering)(call, options, *sampled)
        self.steering = self.rule if isinstance(self.rule, Steering) else None
        self.guide = self.steering.guide if self.steering else None
        self.options, self.log = options, VDeltaLog()
        images = self.adapter.layout.images if self.adapter else len(call.sample)
        self.log._record = Record(options.target, images)
        self.steps_twice = _steps_twice(call)
        self.is_watched = False  # for a part of the sample that the pipeline keeps between steps

        self._reader, self.steps = Reader(), 0
        # These are of the latest step.
        self.final: Tensor | None = None  # the sample that it returned
        self._timestep: Scale = 0.0
        self._sigma: Scale = 0.0
        self._remaining = -1

    @property
    def finished(self) -> bool:
        return self._remaining == 0

    def goes_on_with(self, call: StepCall) -> bool:
        """Whether `call` is a step of this run, which may also be its last step taken again."""
        if self.finished:
            timesteps = (torch.as_tensor(t).max() for t in (self._timestep, call.timestep))
            if self.steps == 1 or len({*map(float, timesteps)}) > 1:
                return False
        if call.sample.ndim == 5:  # ChronoEdit drops frames halfway, which starts a new run
            return call.sample.shape == self._shape
        return len(call.sample) == self._shape[0]

    def read(self, call: StepCall) -> Step:
        """The clean estimate and the noise levels of the stock step that has just been taken."""
        recorded = self.guide and self.guide.recorded
        with torch.set_grad_enabled(bool(recorded)):
            step = self._reader.read(call.scheduler, recorded or call.arguments).on_host()
        # Loops call `step` once to look at the clean estimate, and again to move on.
        if step.remaining == self._remaining and (
            isinstance(step.sigma, Tensor) or step.sigma == self._sigma
        ):
            self.steps -= 1
        return step

    @torch.no_grad()
    def project(self, call: StepCall, step: Step) -> Move | None:
        """Apply Π_δ to the outputs of `call`. None if there is nothing to log."""
        return self.rule.project(call, step, self.steps) if self.rule else None

    def record(self, call: StepCall, step: Step, move: Move | None) -> None:
        """Log the step, and get ready for the next."""
        sample, steering, record = call.outputs[0], self.steering, self.log._record
        if self.rule and move:
            record.add(self.steps, call.timestep, move.note)
            record.preview = move.y if steering and steering.view.shows_pictures else None
            if not step.remaining:
                with torch.no_grad():
                    self.rule.report(record, move, sample)
        if self.is_watched and (watch := current_watch()):
            watch.edits.meet(call.sample)
            watch.edits.leave(sample)
        record.clean_estimate, self.final = step.clean.detach(), sample
        self._timestep, self._sigma, self._remaining = call.timestep, step.sigma, step.remaining
        self.steps += 1
        if steering and self.guide:
            goes_on = steering.has_acted and self.options.acts_at(self.steps)
            call.outputs[0] = self.guide.record(sample, self.steps - 1, step.remaining * goes_on)

    def close(self) -> None:
        """Undo what the run has done to autograd and the models, if it was cut short."""
        if self.guide:
            self.guide.close()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise


def start_run(call: StepCall, options: Options) -> Run:
    """The run whose first step is `call`, for a scheduler from `wrap` alone."""
    caller = find_caller()
    if is_side_copy(call.scheduler, caller.pipe):
        return Run(call, options)
    return Run(call, options, (adapter_for(options, call.sample, caller, call.scheduler), caller))


def only_asks(call: StepCall, run: Run | None) -> bool:
    """Cosmos calls `step` twice: first only to ask for the clean estimate, and then with that as
    `pred_original_sample`, to move on. `run` is the one that is under way, if any."""
    if call.arguments.get("pred_original_sample") is not None:
        return False
    return run.steps_twice if run else _steps_twice(call)


def _steps_twice(call: StepCall) -> bool:
    return call.sample.ndim == 5 and current_caller().conventions.steps_twice


def is_side_copy(scheduler: SchedulerMixin, pipe: Pipeline | None) -> bool:
    """Pipelines step a video's sound with a copy of their scheduler, after its pictures."""
    own = find_scheduler(pipe)
    if own is scheduler or type(own) is not type(scheduler):
        return False
    return own._vdelta_run is not None or (len(own.timesteps) == 1 and len(own.log) > 0)


def adapter_for(
    options: Options, sample: Tensor, caller: CallInfo, scheduler: SchedulerMixin = None
) -> PipelineAdapter:
    """Work out what picture `sample` stands for."""
    return find_adapter(
        sample,
        caller,
        options.codec,
        channels=first(options.target).latent_channels,
        borrows_vae=options.borrows_vae,
        latent_size=options.latent_size,
        scheduler=getattr(scheduler, "config", None),
    )


def _for_part(options: Options, adapter: PipelineAdapter) -> Options:
    """If the run samples one part of a video, its keyframes become those of that part."""
    part = adapter.part
    if not part or part.start is None:
        return options
    start, stop = part.start, part.start + adapter.layout.frames

    def of_part(target: Target) -> Target:
        if not target.has_keyframes:
            return target
        from .._targets.clip.target import ClipTarget

        return ClipTarget(dict(enumerate(target.each_frame(part.frames, part.length)[start:stop])))

    adapter.returned_frames = None  # the keyframes now count latent frames
    own = tuple(map(of_part, as_list(options.target)))
    return replace(options, target=own if isinstance(options.target, tuple) else own[0])
