"""One `constrain` block: its wrapped scheduler, and each call of its pipeline."""

import logging
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from diffusers import DDPMScheduler, SchedulerMixin

from .._logging.log import VDeltaLog
from .._pipelines.bytecode import hints_of
from .._pipelines.caller import find_caller
from .._pipelines.codec import is_codec
from .._pipelines.invocation import Invocation
from .._pipelines.parts import find_vae
from .._pipelines.watch import current_watch
from .._schedulers.families import Arguments, check_supported, holds_mass
from .._targets.binding import is_latent
from .._targets.classes.target import ClassTarget
from .._warnings import warn
from .call import PipelineCall
from .ending import end_call
from .options import Options
from .run import Run
from .start import IdleRun, adapter_for, make_run
from .wrapper import VDeltaScheduler

_LOGGER = logging.getLogger("diffusers_vdelta")


def _refusal(scheduler: Any) -> str | None:
    """Why this scheduler cannot be wrapped, if it cannot."""
    if isinstance(scheduler, VDeltaScheduler) or not isinstance(scheduler, SchedulerMixin):
        return None
    try:
        check_supported(type(scheduler), scheduler.config)
    except (TypeError, ValueError) as error:
        return str(error)
    return None


def _unscaled(sample: Any, *_: Any) -> Any:
    return sample


class ConstrainContext:
    def __init__(
        self,
        pipe: Any,
        scheduler: Any,
        places: list[tuple[Any, str]],
        target: Any,
        options: dict[str, Any],
    ):
        self.pipe, self._places, self.log, self._is_open = pipe, places, VDeltaLog(), True
        if options.get("vae") is None and is_codec(vae := find_vae(pipe)):
            options = {**options, "vae": vae}
        self.has_pixel_pass = not (
            isinstance(target, ClassTarget)
            or is_latent(target)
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
        self.scheduler = scheduler if self._refusal else wrapped
        # Bria calls this unless the scheduler's type is exactly the one that does not have it.
        if ".scale_model_input" in hints_of(pipe).loop and not hasattr(
            wrapped, "scale_model_input"
        ):
            wrapped.scale_model_input = _unscaled
        self._turn = threading.RLock()  # a scheduler holds one run, so threads take turns
        self._attempt: PipelineCall | None = None

    def __deepcopy__(self, memo: Any) -> "ConstrainContext":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # in another process, the scheduler is as from `wrap`

    def close(self) -> None:
        self._is_open = False

    def call(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        with self._turn:
            for owner, name in self._places:
                now = getattr(owner, name)
                options = getattr(now, "_vdelta_options", None)
                if now is not self.scheduler and getattr(options, "block", None) is not self:
                    raise ValueError(
                        "The scheduler was replaced inside `constrain`. Set it before the block."
                    )
            invocation = Invocation(self.pipe, function, args, kwargs)
            attempt, result = self._try(invocation)
            if attempt.check(may_learn=True):
                _LOGGER.warning(
                    "%s does not treat its latents as expected. That is now learned, and this one "
                    "call is sampled again. describe_pipeline would save the first try.",
                    type(self.pipe).__name__,
                )
                del attempt, result
                invocation.rewind()
                attempt, result = self._try(invocation)
                attempt.check(may_learn=False)
            return invocation.select(end_call(attempt, result))

    def _try(self, invocation: Invocation) -> tuple[PipelineCall, Any]:
        outer, variables = self._attempt, invocation.begin()
        self._attempt = attempt = PipelineCall(
            self._places[-1][0], variables, self.options, self.has_pixel_pass, self.log
        )
        attempt.trouble = self._refusal
        try:
            with attempt.watch.on(self.pipe):
                return attempt, invocation.run()
        finally:
            self._attempt = outer
            self.log._follow(attempt.log)

    def start_run(self, scheduler: Any, options: Options, arguments: Arguments) -> Run:
        attempt = self._attempt
        if attempt is not None and attempt.watch is current_watch():
            return attempt.start_run(scheduler, arguments)
        if not self._is_open:
            warn(
                "This scheduler comes from a constrain block that has ended, as by from_pipe, so "
                "the run is not constrained. Give this pipeline a block of its own, or be rid of "
                "this warning with pipe.scheduler = pipe.scheduler.unwrap()."
            )
            return IdleRun(options, arguments)
        caller = find_caller()
        adapter = adapter_for(options, arguments, caller)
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
