"""One `constrain` block: its wrapped scheduler, and each call of its pipeline."""

import functools
import logging
import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import torch
from diffusers import DDPMScheduler, DiffusionPipeline, SchedulerMixin

from .._logging.log import VDeltaLog
from .._pipelines.caller import find_caller
from .._pipelines.codec import is_codec
from .._pipelines.conventions import conventions_of
from .._pipelines.invocation import Invocation
from .._pipelines.parts import find_vae
from .._pipelines.watch import WatchedCallback, current_watch, watch_callbacks
from .._protocols import Variables
from .._schedulers.families import Arguments, check_supported, holds_mass
from .._targets.binding import first
from .._targets.target import Targets
from .._warnings import warn
from .call import PipelineCall
from .ending import end_call
from .options import Options
from .run import Run
from .start import IdleRun, adapter_for, make_run
from .start_noise import StartNoise
from .wrapper import VDeltaScheduler

_LOGGER = logging.getLogger("diffusers_vdelta")


def _refusal(scheduler: SchedulerMixin) -> str | None:
    """Why this scheduler cannot be wrapped, if it cannot."""
    if isinstance(scheduler, VDeltaScheduler) or not isinstance(scheduler, SchedulerMixin):
        return None
    try:
        check_supported(type(scheduler), scheduler.config)
    except (TypeError, ValueError) as error:
        return str(error)
    return None


def _unscaled(sample: torch.Tensor, *_: object) -> torch.Tensor:
    return sample


class ConstrainContext:
    def __init__(
        self,
        pipe: DiffusionPipeline,
        scheduler: SchedulerMixin,
        places: list[tuple[DiffusionPipeline, str]],
        target: Targets,
        options: Variables,
    ):
        self.pipe, self._places, self.log, self._is_open = pipe, places, VDeltaLog(), True
        if options.get("vae") is None and is_codec(vae := find_vae(pipe)):
            options = {**options, "vae": vae}
        self.has_pixel_pass = not (
            first(target).reads != "pixels"
            or holds_mass(scheduler)
            or options.get("mode") == "observe"
        )
        self._refusal = _refusal(scheduler) if self.has_pixel_pass else None
        # With a scheduler that cannot be steered, another serves to check the options.
        wrapped = VDeltaScheduler.wrap(
            DDPMScheduler() if self._refusal else scheduler, target, **options
        )
        self.options: Options = wrapped._vdelta_options
        self.options.block = self
        if self.options.callback is not None:
            self.options.callback = WatchedCallback(self.options.callback)
        self.scheduler = scheduler if self._refusal else wrapped
        # Bria calls this unless the scheduler's type is exactly the one that does not have it.
        if conventions_of(pipe).scales_input and not hasattr(wrapped, "scale_model_input"):
            wrapped.scale_model_input = _unscaled
        self._turn = threading.RLock()  # a scheduler holds one run, so threads take turns
        self._call: PipelineCall | None = None

    def __deepcopy__(self, memo: object) -> "ConstrainContext":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return type(None), ()  # in another process, the scheduler is as from `wrap`

    def close(self) -> None:
        self._is_open = False

    def call(
        self, function: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]
    ) -> object:
        with self._turn:
            for owner, name in self._places:
                now = getattr(owner, name)
                options = getattr(now, "_vdelta_options", None)
                if now is not self.scheduler and getattr(options, "block", None) is not self:
                    raise ValueError(
                        "The scheduler was replaced inside `constrain`. Set it before the block."
                    )
            args, kwargs = watch_callbacks(function, args, kwargs)
            invoke = functools.partial(Invocation, self.pipe, function, args, kwargs)
            invocation = invoke()
            call, result = self._sample(invocation, invoke)
            if call.check(may_learn=True, result=result):
                _LOGGER.warning(
                    "%s does not treat its latents or its mask as expected. That is now learned, "
                    "and this one call is sampled again. For latents, describe_pipeline would save "
                    "the first try.",
                    type(self.pipe).__name__,
                )
                del call, result
                invocation.rewind()
                call, result = self._sample(invocation, invoke)
                call.check(may_learn=False, result=result)
            return invocation.select(end_call(call, result))

    def _sample(
        self, invocation: Invocation, invoke: Callable[[], Invocation]
    ) -> tuple[PipelineCall, object]:
        outer, variables = self._call, invocation.begin()
        self._call = call = PipelineCall(
            self._places[-1][0], variables, self.options, self.has_pixel_pass, self.log
        )
        call.trouble = self._refusal
        start = StartNoise(call.options, call.watch.caller, invoke)
        steering = (
            nullcontext() if self._refusal or holds_mass(self.scheduler) else start.steering()
        )
        with torch.set_grad_enabled(torch.is_grad_enabled()):  # `guide` may be cut short
            try:
                with call.watch.on(self.pipe), steering:
                    return call, invocation.run()
            finally:
                if run := getattr(self.scheduler, "_vdelta_run", None):
                    run.close()
                self._call = outer
                self.log._follow(call.log)

    def start_run(self, scheduler: SchedulerMixin, options: Options, arguments: Arguments) -> Run:
        if self._call is not None and self._call.watch is current_watch():
            return self._call.start_run(scheduler, arguments)
        if not self._is_open:
            warn(
                "This scheduler comes from a constrain block that has ended, as by from_pipe, so "
                "the run is not constrained. Give this pipeline a block of its own, or be rid of "
                "this warning with pipe.scheduler = pipe.scheduler.unwrap()."
            )
            return IdleRun(options, arguments)
        caller = find_caller()
        adapter = adapter_for(options, arguments, caller, scheduler)
        if self.has_pixel_pass and (adapter.codec or adapter.inpainting):
            warn(
                "This run shares the scheduler of a constrain block, as by from_pipe, but is not a "
                "call of that block's pipeline. Its images are near the band but may not be in "
                "it. Give its pipeline a block of its own, or use enforce(images, target)."
            )
            options = replace(options, has_pixel_pass=True)  # that was its one warning
        run = make_run(scheduler, options, arguments, adapter, caller)
        self.log._follow(run.log)
        return run
