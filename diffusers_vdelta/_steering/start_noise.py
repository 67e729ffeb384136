"""Steering the starting noise of a run of few steps, whose first call decides the picture.

By default the noise is tilted towards the target's layout, at no call of the denoiser. With
`guide=True`, `search.py` then moves it along the gradient through that first call.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .._io.images import working
from .._pipelines.caller import CallInfo
from .._pipelines.first_call import StartingSample, before_first_call
from .._pipelines.invocation import Invocation
from .._pipelines.parts import find_scheduler
from .._pipelines.replay import Replay
from .._targets.binding import as_list
from .band_run import BandRun, make_space
from .noise import start_tilt
from .options import Options
from .search import Rehearse, Search
from .spaces import Space
from .start import adapter_for

FEW_STEPS = 8
_CURRENT: ContextVar["StartNoise | None"] = ContextVar("start_noise", default=None)


class StartNoise:
    """For one call of a pipeline under `constrain`, which must run inside `steering`."""

    def __init__(self, options: Options, caller: CallInfo, invoke: Callable[[], Invocation]):
        self._options, self._caller = options, caller
        self._replay = Replay(caller.pipe, invoke) if options.guide else None
        self._tilted: StartingSample | None = None
        self._space: Space | None = None  # in which it was tilted

    @contextmanager
    def steering(self) -> Iterator[None]:
        options, pipe = self._options, self._caller.pipe
        with ExitStack() as stack:
            acts = options.steers_noise and options.acts_at(0) and pipe is not None
            stack.callback(_CURRENT.reset, _CURRENT.set(self if acts else None))
            stack.callback(self._restore)
            if acts and self._replay:
                stack.enter_context(self._replay.recording())
            # A kind that must see real pictures has nothing to say of a blank one.
            sees_blank = not any(one.min_size for one in as_list(options.target))
            if acts and pipe is not None and options.renoise is None and sees_blank:
                stack.enter_context(before_first_call(pipe, self._tilt))
            yield

    def _restore(self) -> None:
        if self._tilted:
            self._tilted.restore()

    def _starts_from_noise(self, scheduler: SchedulerMixin) -> bool:
        variables = self._caller.variables
        has_source = any(variables.get(name) is not None for name in ("image", "video"))
        is_edit = has_source and variables.get("strength") not in (None, 1)
        return not (is_edit or getattr(scheduler, "begin_index", None))

    @torch.no_grad()
    def _tilt(self, given: Tensor) -> None:
        pipe, options = self._caller.pipe, self._options
        scheduler = find_scheduler(pipe)
        timesteps = getattr(scheduler, "timesteps", None)
        is_few = timesteps is not None and len(timesteps) <= FEW_STEPS
        if pipe is None or _CURRENT.get() is not self or not is_few:
            return
        if not self._starts_from_noise(scheduler):
            return
        start = StartingSample(pipe, given)
        if (sample := start.value) is None:
            return
        try:
            adapter = adapter_for(options, {"sample": sample}, self._caller, scheduler)
            if adapter.pinned or adapter.inpainting or adapter.part:
                return
            z = adapter.layout.unpack(working(sample))
            self._space = make_space(options, adapter, scheduler, z)
            change, wanted = self._space.steer_blank(z)
        except ValueError:  # if the real sample does not suit the target, the first step says so
            return
        self._tilted = start
        start.add(start_tilt(adapter.layout, change, wanted), adapter.layout.images)

    def settle(
        self,
        run: BandRun,
        scheduler: SchedulerMixin,
        arguments: dict[str, Tensor],
        rehearse: Rehearse,
    ) -> None:
        """At the first step, put the sample to start from, and its model output, in `arguments`."""
        given = arguments["sample"]
        if self._tilted and self._space:
            run.space.take_bound(self._space)
            arguments["sample"] = given.clone()
            self._tilted.restore()
            run.keep_noise()
        guide = None if arguments.get("pred_original_sample") is not None else run.guide
        if not (self._replay and guide) or guide.has_cache or given.is_meta:
            return
        with self._replay.rehearsing(scheduler), torch.no_grad():
            if (step := rehearse(arguments)).remaining < FEW_STEPS:
                search = Search(run, guide, scheduler, self._replay, rehearse, arguments, given)
                best = search.best(step)
                arguments.update(sample=best.sample, model_output=best.model_output)
                guide.switch_off()
                run.keep_noise()


def take_start_noise() -> StartNoise | None:
    """That of the current call, but only at its first step."""
    if (found := _CURRENT.get()) is not None:
        _CURRENT.set(None)
    return found
