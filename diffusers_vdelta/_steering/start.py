"""Steering the starting noise of a run of few steps, whose first call decides the picture.

By default the noise is moved towards the target's layout, at no call of the denoiser. With
`guide=True`, a search then moves it along the gradient through that first call.
"""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .._diffusers.intercept import StartSwap
from .._diffusers.invocation import Invocation
from .._diffusers.parts import CallInfo, Variables, find_scheduler
from .._diffusers.replay import NoStep, Replay
from .._diffusers.step import Step, StepCall, as_used, user_steps
from .._files.images import working
from .._targets.binding import as_list, first
from .guide import Guide, NoGradient, descent
from .options import Options
from .prior import move_noise
from .run import adapter_for
from .steer import Steering, shuffled
from .view import View

FEW_STEPS = 8
# Shares of the step that would remove the whole error if the model were linear (Polyak's). Each
# costs a call and a backward pass, and one more call shows where they led: 7 calls' worth.
_MOVES = (1.0, 0.7)
_CHOICES = 7  # other starting noises, where there is no gradient
_CURRENT: ContextVar["StartNoise | None"] = ContextVar("start_noise", default=None)


class StartNoise:
    """For one call of a pipeline under `constrain`, which must run inside `steering`."""

    def __init__(self, options: Options, caller: CallInfo, invocation: Invocation):
        self._options, self._caller, self._invocation = options, caller, invocation
        self._swap = StartSwap(invocation.pipe, self._change)
        self._until_step = ExitStack()
        self._view: View | None = None  # in which the start was moved
        self._first: tuple[Tensor, Tensor] | None = None  # what the first step was called with

    @functools.cached_property
    def _replay(self) -> Replay:
        return Replay(self._invocation)

    @contextmanager
    def steering(self) -> Iterator[None]:
        options = self._options
        with ExitStack() as stack:
            has_noise_rule = options.mode == "signal" and first(options.target).reads != "batch"
            acts = has_noise_rule and options.acts_at(0)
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
        if timesteps is None or user_steps(scheduler, len(timesteps)) > FEW_STEPS:
            return None
        caller = replace(self._caller, denoised=denoised)
        adapter = adapter_for(options, sample, caller, scheduler)
        if adapter.pinned or adapter.inpainting or adapter.part:
            return None
        layout, rows = adapter.layout, working(sample).reshape(adapter.layout.images, -1)
        spread = rows.std(1, keepdim=True).clamp_min(1e-12).expand_as(rows).reshape(sample.shape)
        z = layout.unpack(working(sample) / spread)
        view = View(options, adapter, scheduler, z)
        change = layout.pack(move_noise(view, z, None, 1.0))
        self._view = view
        return change * spread

    def reach(self, arguments: dict[str, Tensor], only_asks: bool) -> bool:
        """Before each step: put the moved sample in `arguments`. True if `settle` is due."""
        swap, given = self._swap, arguments["sample"]
        if self._first:  # a loop may take the first step twice, once to look at its estimate
            if self._view and self._first[0] is given and self._first[1] is arguments["timestep"]:
                arguments["sample"] = swap.moved(given)[0]
            return False
        if (moved := swap.for_step(given) if swap.has_moved else None) is not None:
            arguments["sample"] = moved
        if only_asks:
            return False
        self._until_step.close()
        self._first = given, arguments["timestep"]
        if swap.has_moved and moved is None:  # the denoiser's input was not what it seemed
            self._view = None
            with suppress(NoStep):
                arguments.update(self._replay.first_step())
        return True

    def settle(self, steering: Steering, call: StepCall) -> None:
        """At the first step, give `call` the sample to start from, and its model output."""
        assert self._first is not None
        given, arguments = self._first[0], call.arguments
        if self._view:
            steering.view.take_bound(self._view)
            steering.moves_noise_at = None
        guide = None if arguments.get("pred_original_sample") is not None else steering.guide
        if not guide or guide.has_cache or given.is_meta:
            return
        with torch.no_grad(), suppress(NoStep):
            step = call.rehearse()
            if user_steps(call.scheduler, step.remaining + 1) <= FEW_STEPS:
                if self._swap.is_derived(given):
                    given = self._replay.first_step()["sample"]
                best = Search(steering.view, guide, self._replay, call, given).best(step)
                arguments.update(sample=best.sample, model_output=best.model_output)
                guide.switch_off()
                steering.moves_noise_at = None


def reach_start(arguments: dict[str, Tensor], only_asks: bool = False) -> StartNoise | None:
    """Call before each step. The result is that of the current call, but only at its first step."""
    found = _CURRENT.get()
    return found if found and found.reach(arguments, only_asks) else None


@dataclass
class Start:
    """A starting sample, and what is known of it. Each tensor has the sample's rows."""

    sample: Tensor
    model_output: Tensor
    error: Tensor  # the length of the change that the target asks of the first estimate
    move: Tensor  # the change of the sample that would remove it, if the model were linear

    def or_better(self, other: "Start") -> "Start":
        is_better = other.error < self.error
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return Start(*(torch.where(is_better, new, old) for new, old in pairs))


@dataclass
class Search:
    """Tries other starting samples, and keeps for each image the one nearest to its band."""

    view: View
    guide: Guide
    replay: Replay
    call: StepCall  # the first step
    given: Tensor  # the sample that the pipeline itself starts from

    def best(self, step: Step) -> Start:
        """`step` is the first, as it would be with no search."""
        sample, output = (self.call.arguments[name].detach() for name in ("sample", "model_output"))
        start = self._judge(sample, output, decodes=True)
        if not start.error.any():
            return start
        try:
            return self._descend(start)
        except NoGradient as error:
            obstacle = error.with_traceback(None)  # which would keep the graph in memory
        chosen = self._choose(start, step)
        instead = f"It chooses the best of {_CHOICES + 1} starting noises instead"
        self.guide.give_up(obstacle, instead if chosen else None)
        return chosen or start

    def _descend(self, start: Start) -> Start:
        with self.guide.differentiating():
            start.move = self._try(start.sample, differentiates=True).move
            for i, share in enumerate(_MOVES, 1):
                move = share * start.move
                start = start.or_better(self._try(start.sample + move, i < len(_MOVES), True))
        return start

    def _choose(self, start: Start, step: Step) -> Start | None:
        """Only the noise is drawn anew, not a source picture. None if that has no effect."""
        noise = working(self.given) - step.alpha * step.clean
        is_ours = self._by_value(noise.new_ones(())) != 0
        best = last = start
        for i in range(_CHOICES):
            tried = self._try(start.sample + is_ours * (shuffled(noise, i) * step.sigma - noise))
            if torch.equal(tried.model_output, last.model_output):
                return None
            best, last = best.or_better(tried), tried
        return best

    def _try(self, sample: Tensor, differentiates: bool = False, decodes: bool = False) -> Start:
        sample = sample.to(self.given.dtype).detach().requires_grad_(differentiates)
        output = self.replay.first_step((self.given.detach(), sample))["model_output"]
        if differentiates and not output.requires_grad:
            raise NoGradient.detached()
        return self._judge(sample, output, decodes)

    def _judge(self, sample: Tensor, output: Tensor, decodes: bool) -> Start:
        """The result has a `move` if `sample` requires a gradient."""
        view, layout = self.view, self.view.adapter.layout
        with torch.set_grad_enabled(sample.requires_grad):
            step = self.call.rehearse(sample=sample, model_output=output)
        z = layout.unpack(as_used(self.call.scheduler, step.clean.detach()))
        decodes = view.decoder is not None and view.decoder.decodes_between_steps(decodes)
        wanted = view.wanted(view.see(z, decodes))[0]
        error = self._by_value(layout.lengths(wanted)).flatten(1).amax(1)
        move = torch.zeros_like(step.clean)
        if sample.requires_grad:
            gradient = self.guide.gradient(view, step, sample, wanted)
            move = step.sigma * descent(layout, gradient, wanted, step.sigma)
        error = error.view(-1, *[1] * (sample.ndim - 1))
        return Start(sample.detach(), output.detach(), error, move)

    def _by_value(self, values: Tensor) -> Tensor:
        """One value for each frame, as one for each element of the sample that is ours."""
        layout = self.view.adapter.layout
        return layout.pack(values.expand(layout.unpack(self.given).shape))
