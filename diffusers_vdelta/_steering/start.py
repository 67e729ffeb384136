"""Working out, at a run's first step, what is being sampled and how to hold it."""

from dataclasses import replace
from functools import partial
from typing import Any

from diffusers import SchedulerMixin
from torch import Tensor

from .._diffusers.adapter import PipelineAdapter, find_adapter
from .._diffusers.caller import CallInfo, find_caller
from .._diffusers.layouts import Layout, VideoPart
from .._diffusers.parts import Pipeline, find_scheduler
from .._diffusers.schedulers import Arguments
from .._diffusers.step import Step
from .._diffusers.watch import current_caller
from .._targets.binding import as_list, first
from .._targets.clip.target import ClipTarget
from .._targets.target import Target
from .band_run import BandRun
from .class_run import ClassRun
from .multistage import MultiStageRun
from .options import Options
from .run import Run


class IdleRun(Run):
    """A run that is left as the stock scheduler makes it."""

    def __init__(self, options: Options, arguments: Arguments):
        sample = arguments["sample"]
        super().__init__(options, sample, PipelineAdapter(Layout(len(sample)), None))

    def _act(
        self, scheduler: SchedulerMixin, arguments: Arguments, step: Step, outputs: list[Tensor]
    ) -> None:
        pass


def is_side_copy(scheduler: SchedulerMixin, pipe: Pipeline | None) -> bool:
    """Pipelines step a video's sound with a copy of their scheduler, after its pictures."""
    own = find_scheduler(pipe)
    if own is scheduler or type(own) is not type(scheduler):
        return False
    return own._vdelta_run is not None or (len(own.timesteps) == 1 and len(own.log) > 0)


def adapter_for(
    options: Options, arguments: Arguments, caller: CallInfo, scheduler: SchedulerMixin = None
) -> PipelineAdapter:
    return find_adapter(
        arguments["sample"],
        caller,
        options.codec,
        channels=first(options.target).latent_channels,
        borrows_vae=options.borrows_vae,
        latent_size=options.latent_size,
        scheduler=getattr(scheduler, "config", None),
    )


def _for_part(target: Target, part: VideoPart, frames: int) -> Target:
    """What a target with keyframes asks of the `frames` latent frames of one part of a video."""
    if part.start is None or not target.has_keyframes:
        return target
    own = target.each_frame(part.frames, part.length)[part.start : part.start + frames]
    return ClipTarget(dict(enumerate(own)))


def make_run(
    scheduler: SchedulerMixin,
    options: Options,
    arguments: Arguments,
    adapter: PipelineAdapter,
    caller: CallInfo,
) -> Run:
    if (part := adapter.part) and part.start is not None:
        own = tuple(_for_part(one, part, adapter.layout.frames) for one in as_list(options.target))
        options = replace(options, target=own if isinstance(options.target, tuple) else own[0])
        adapter.returned_frames = None  # the keyframes now count latent frames
    kind = ClassRun if first(options.target).reads == "batch" else BandRun
    return kind(scheduler, options, arguments, adapter, caller)


def _start(options: Options, scheduler: SchedulerMixin, arguments: Arguments) -> Run:
    if options.block is not None:
        return options.block.start_run(scheduler, options, arguments)
    caller = find_caller()
    if is_side_copy(scheduler, caller.pipe):
        return IdleRun(options, arguments)
    adapter = adapter_for(options, arguments, caller, scheduler)
    return make_run(scheduler, options, arguments, adapter, caller)


def start_run(scheduler: SchedulerMixin, options: Options, arguments: Arguments) -> Any:
    """A `Run`, or for a video a `MultiStageRun` of them."""
    sample, start = arguments["sample"], partial(_start, options)
    if sample.ndim != 5:
        return start(scheduler, arguments)
    stages = vars(scheduler).get("_vdelta_run")
    if not isinstance(stages, MultiStageRun):
        asks_first = current_caller().conventions.steps_twice
        run = IdleRun(options, arguments) if asks_first else start(scheduler, arguments)
        stages = MultiStageRun(run, start, asks_first, None if asks_first else sample.shape)
    stages.batch = len(sample)
    return stages
