"""Steering the starting noise of a run of few steps, whose first call decides the picture.

By default the noise is moved towards the target's layout, at no call of the denoiser. With
`guide=True`, `search.py` then moves it along the gradient through that first call.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .._diffusers.caller import CallInfo
from .._diffusers.intercept import StartSwap
from .._diffusers.invocation import Invocation
from .._diffusers.parts import Variables, find_scheduler
from .._diffusers.replay import NoStep, Replay
from .._files.images import working
from .._targets.binding import as_list
from .band_run import BandRun, make_space
from .options import Options
from .search import Rehearse, Search
from .spaces import Space
from .start import adapter_for

FEW_STEPS = 8
_CURRENT: ContextVar["StartNoise | None"] = ContextVar("start_noise", default=None)


def _steps(scheduler: SchedulerMixin, calls: int) -> int:
    """How many of the user's steps the last `calls` calls of `step` are."""
    asked = getattr(scheduler, "num_inference_steps", None) or calls
    if hasattr(scheduler, "plms_timesteps"):  # PNDM warms up with calls of its own
        calls -= len(scheduler.timesteps) - asked
    return min(-(-calls // getattr(scheduler, "order", 1)), asked)


class StartNoise:
    """For one call of a pipeline under `constrain`, which must run inside `steering`."""

    def __init__(self, options: Options, caller: CallInfo, invoke: Callable[[], Invocation]):
        self._options, self._caller, pipe = options, caller, caller.pipe
        assert pipe is not None
        self._replay, self._swap = Replay(pipe, invoke), StartSwap(pipe, self._change)
        self._until_step = ExitStack()
        self._space: Space | None = None  # in which the start was moved
        self._first: tuple[Tensor, Tensor] | None = None  # what the first step was called with

    @contextmanager
    def steering(self) -> Iterator[None]:
        options = self._options
        with ExitStack() as stack:
            acts = options.steers_noise and options.acts_at(0)
            stack.callback(_CURRENT.reset, _CURRENT.set(self if acts else None))
            if acts and options.guide:
                stack.enter_context(self._replay.recording())
            # A kind that must see real pictures has nothing to say of a blank one.
            sees_blank = not any(one.min_size for one in as_list(options.target))
            if acts and options.renoise is None and sees_blank:
                stack.enter_context(self._until_step).enter_context(self._swap.installed())
            yield

    def _starts_from_noise(self, scheduler: SchedulerMixin) -> bool:
        variables = self._caller.variables
        has_source = any(variables.get(name) is not None for name in ("image", "video"))
        is_edit = has_source and variables.get("strength") not in (None, 1)
        return not (is_edit or getattr(scheduler, "begin_index", None))

    @torch.no_grad()
    def _change(self, sample: Tensor, denoised: Variables) -> Tensor | None:
        """What to add to `sample`. If it does not suit the target, the first step says so."""
        options, scheduler = self._options, find_scheduler(self._caller.pipe)
        if _CURRENT.get() is not self or not self._starts_from_noise(scheduler):
            return None
        timesteps = getattr(scheduler, "timesteps", None)
        if timesteps is None or _steps(scheduler, len(timesteps)) > FEW_STEPS:
            return None
        caller = replace(self._caller, denoised=denoised)
        adapter = adapter_for(options, {"sample": sample}, caller, scheduler)
        if adapter.pinned or adapter.inpainting or adapter.part:
            return None
        layout, rows = adapter.layout, working(sample).reshape(adapter.layout.images, -1)
        spread = rows.std(1, keepdim=True).clamp_min(1e-12).expand_as(rows).reshape(sample.shape)
        z = layout.unpack(working(sample) / spread)
        space = make_space(options, adapter, scheduler, z)
        change = layout.pack(space.move_noise(z, None, 1.0))
        self._space = space
        return change * spread

    def reach(self, arguments: dict[str, Tensor]) -> bool:
        """Before each step: put the moved sample in `arguments`. True if `settle` is due."""
        swap, given = self._swap, arguments["sample"]
        if self._first:  # a loop may take the first step twice, once to look at its estimate
            if self._space and self._first[0] is given and self._first[1] is arguments["timestep"]:
                arguments["sample"] = swap.moved(given)[0]
            return False
        if (moved := swap.for_step(given) if swap.has_moved else None) is not None:
            arguments["sample"] = moved
        if self._caller.conventions.steps_twice and arguments.get("pred_original_sample") is None:
            return False
        self._until_step.close()
        self._first = given, arguments["timestep"]
        if swap.has_moved and moved is None:  # the denoiser's input was not what it seemed
            self._space = None
            with suppress(NoStep):
                arguments.update(self._replay.first_step())
        return True

    def settle(
        self,
        run: BandRun,
        scheduler: SchedulerMixin,
        arguments: dict[str, Tensor],
        rehearse: Rehearse,
    ) -> None:
        """At the first step, put the sample to start from, and its model output, in `arguments`."""
        assert self._first is not None
        given, replay = self._first[0], self._replay
        if self._space:
            run.space.take_bound(self._space)
            run.moves_noise_at = None
        guide = None if arguments.get("pred_original_sample") is not None else run.guide
        if not guide or guide.has_cache or given.is_meta:
            return
        with torch.no_grad(), suppress(NoStep):
            if _steps(scheduler, (step := rehearse(arguments)).remaining + 1) <= FEW_STEPS:
                if self._swap.is_derived(given):
                    given = replay.first_step()["sample"]
                best = Search(run, guide, scheduler, replay, rehearse, arguments, given).best(step)
                arguments.update(sample=best.sample, model_output=best.model_output)
                guide.switch_off()
                run.moves_noise_at = None


def reach_start(arguments: dict[str, Tensor]) -> StartNoise | None:
    """Call before each step. The result is that of the current call, but only at its first step."""
    found = _CURRENT.get()
    return found if found and found.reach(arguments) else None
