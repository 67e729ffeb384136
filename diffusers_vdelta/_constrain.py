"""`constrain`: the wrapped scheduler and the pixel pass on a whole pipeline, for a `with` block.

A scheduler sees neither the starting noise, before the model does, nor the pictures that the
pipeline decodes. So for the length of the block, the pipeline's `__call__` goes through its
`Context`.
"""

import functools
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from numbers import Integral

import torch
from diffusers import DDPMScheduler, DiffusionPipeline, SchedulerMixin
from torch.nn import Module

from ._diffusers.invocation import Invocation
from ._diffusers.parts import (
    Variables,
    conventions_of,
    find_caller,
    find_scheduler,
    find_vae,
    holders,
)
from ._diffusers.schedulers import check_supported, holds_mass
from ._diffusers.step import StepCall
from ._diffusers.vae import is_codec
from ._diffusers.watch import WatchedCallback, current_watch, watch_callbacks
from ._log import CURRENT_TRY, VDeltaLog
from ._scheduler import Mode, VDeltaScheduler
from ._steering.call import PipelineCall, end_call
from ._steering.options import Options
from ._steering.run import Run, adapter_for
from ._steering.start import StartNoise
from ._steering.tries import best_of
from ._targets.binding import first
from ._targets.target import Targets
from ._warnings import gathered, warn

_LOGGER = logging.getLogger("diffusers_vdelta")


@contextmanager
def constrain(
    pipe: object,  # diffusers' pipelines have no one base class
    target: Targets,
    *,
    tries: int = 1,
    mode: Mode = "signal",
    vae: Module | None = None,
    callback: Callable[..., object] | None = None,
    steps: tuple[int | None, int | None] | None = None,
    vae_calls: int | None = None,
    latent_size: tuple[int, int] | None = None,
    renoise: float | None = None,
    guide: bool = False,
) -> Iterator[VDeltaLog]:
    """Within the block, every image that `pipe` returns is in the band, or comes with a warning.

    `pipe` is any diffusers pipeline with a scheduler. Yields the last run's log. The options from
    `mode` on are those of `VDeltaScheduler.wrap`; `vae` defaults to the pipeline's own.

    With `tries=n`, an image that comes out of the model outside its band is sampled again, up to
    n times in all. The try that was nearest to the band before any pixel pass is returned.
    """
    options = {
        "mode": mode,
        "vae": vae,
        "callback": callback,
        "steps": steps,
        "vae_calls": vae_calls,
        "latent_size": latent_size,
        "renoise": renoise,
        "guide": guide,
    }
    if isinstance(tries, bool) or not isinstance(tries, Integral) or tries < 1:
        raise ValueError(f"tries must be a whole number from 1, such as 2; got {tries!r}.")
    with _opened(pipe, target, int(tries), options) as context:
        yield context.log


class Context:
    """One `with constrain(...)` block: its wrapped scheduler, and each call of its pipeline."""

    def __init__(self, host: "_Host", target: Targets, tries: int, options: Variables):
        pipe, stock = host.pipe, find_scheduler(host.pipe)
        self._host, self._tries, self.log = host, tries, VDeltaLog()
        self._turn = threading.RLock()  # a scheduler holds one run, so threads take turns
        self._call: PipelineCall | None = None  # that is under way

        if options.get("vae") is None and is_codec(vae := find_vae(pipe)):
            options = {**options, "vae": vae}
        is_of_pixels = first(target).reads == "pixels" and not holds_mass(stock)
        self._has_pixel_pass = is_of_pixels and options.get("mode") != "observe"
        # The pixel pass can do without steering. Another scheduler then checks the options.
        self._refusal = _refusal(stock) if self._has_pixel_pass else None
        wrapped = VDeltaScheduler.wrap(
            DDPMScheduler() if self._refusal else stock, target, **options
        )
        self.scheduler = stock if self._refusal else wrapped
        self._options: Options = wrapped._vdelta_options
        self._options.context = self
        if self._options.callback is not None:
            self._options.callback = WatchedCallback(self._options.callback)
        # Bria calls this unless the scheduler's type is exactly the one that does not have it.
        if conventions_of(pipe).scales_input and not hasattr(wrapped, "scale_model_input"):
            wrapped.scale_model_input = _unscaled

    def call(
        self, function: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]
    ) -> object:
        """Stands in for `function`, which is the pipeline's own `__call__`."""
        with self._turn:
            self._check_scheduler()
            args, kwargs = watch_callbacks(function, args, kwargs)
            invocation = Invocation(self._host.pipe, function, args, kwargs)
            if self._tries == 1 or CURRENT_TRY.get():  # a pipeline may call itself
                with gathered():
                    return self._sample(invocation)
            try:
                return best_of(self._tries, self._sample, invocation, self._options, self.log)
            finally:
                if isinstance(self.scheduler, VDeltaScheduler):
                    self.scheduler.log._record = self.log._record

    def _sample(self, invocation: Invocation) -> object:
        """Run the pipeline, check that it did as expected, and put its pictures in the band."""
        with self._watched(invocation) as call:
            result = invocation.run()
        if call.check(may_learn=True, result=result):
            _LOGGER.warning(
                "%s does not treat its latents or its mask as expected. That is now learned, "
                "and this one call is sampled again. For latents, describe_pipeline would save "
                "the first try.",
                type(self._host.pipe).__name__,
            )
            del call, result
            invocation = invocation.again()
            with self._watched(invocation) as call:
                result = invocation.run()
            call.check(may_learn=False, result=result)
        return invocation.select(end_call(call, result))

    @contextmanager
    def _watched(self, invocation: Invocation) -> Iterator[PipelineCall]:
        """While the pipeline runs, see what its models are given, and steer its starting noise."""
        owner, options = self._host.places[-1][0], self._options
        call = PipelineCall(owner, invocation.variables, options, self._has_pixel_pass, self.log)
        call.trouble = self._refusal
        outer, self._call = self._call, call
        try:
            with ExitStack() as stack:
                # `guide` switches gradients on, and may be cut short.
                stack.enter_context(torch.set_grad_enabled(torch.is_grad_enabled()))
                stack.enter_context(call.watch.on(self._host.pipe))
                if not (self._refusal or holds_mass(self.scheduler)):
                    start = StartNoise(call.options, call.watch.caller, invocation)
                    stack.enter_context(start.steering())
                yield call
        finally:
            if run := getattr(self.scheduler, "_vdelta_run", None):
                run.close()
            self._call = outer
            self.log._record = call.log._record

    def start_run(self, call: StepCall, options: Options) -> Run:
        """The wrapped scheduler asks for this at a first step, whoever is stepping it."""
        if self._call is not None and self._call.watch is current_watch():
            return self._call.start_run(call)
        if self not in self._host.contexts:
            warn(
                "This scheduler comes from a constrain block that has ended, as by from_pipe, so "
                "the run is not constrained. Give this pipeline a block of its own, or be rid of "
                "this warning with pipe.scheduler = pipe.scheduler.unwrap()."
            )
            return Run(call, options)
        caller = find_caller()
        adapter = adapter_for(options, call.sample, caller, call.scheduler)
        if self._has_pixel_pass and (adapter.codec or adapter.inpainting):
            warn(
                "This run shares the scheduler of a constrain block, as by from_pipe, but is not a "
                "call of that block's pipeline. Its images are near the band but may not be in "
                "it. Give its pipeline a block of its own, or use enforce(images, target)."
            )
            options = replace(options, has_pixel_pass=True)  # that was its one warning
        run = Run(call, options, (adapter, caller))
        self.log._record = run.log._record
        return run

    def _check_scheduler(self) -> None:
        for owner, name in self._host.places:
            now = getattr(owner, name)
            options = getattr(now, "_vdelta_options", None)
            if now is not self.scheduler and getattr(options, "context", None) is not self:
                raise ValueError(
                    "The scheduler was replaced inside `constrain`. Set it before the block."
                )

    def __deepcopy__(self, memo: object) -> "Context":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return type(None), ()  # in another process, the scheduler is as from `wrap`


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


# Putting a context in place, and the pipeline back as it was


@dataclass
class _Host:
    """A pipeline that has open contexts, and what to restore of it."""

    pipe: DiffusionPipeline
    cls: type
    scheduler: SchedulerMixin
    places: list[tuple[DiffusionPipeline, str]]  # the attributes that hold the scheduler
    contexts: list[Context] = field(default_factory=list)  # the innermost last

    def install(self) -> None:
        """Give the pipeline the innermost context's scheduler, or restore it if none is open."""
        stock = vars(self.cls).get("_vdelta_stock", self.cls)
        self.pipe.__class__ = _constrained(stock) if self.contexts else self.cls
        for owner, name in self.places:
            setattr(owner, name, self.contexts[-1].scheduler if self.contexts else self.scheduler)


_HOSTS: dict[int, _Host] = {}  # by the pipeline's id
_LOCK = threading.RLock()
_ENTERED = ContextVar[tuple[Context, ...]]("entered", default=())  # by this thread or task


@contextmanager
def _opened(
    pipe: DiffusionPipeline, target: Targets, tries: int, options: Variables
) -> Iterator[Context]:
    with _LOCK:
        if (scheduler := find_scheduler(pipe)) is None:
            raise TypeError(
                f"constrain takes a diffusers pipeline with a scheduler, got {type(pipe).__name__}."
                " For images that are made without one, use enforce(images, target)."
            )
        host = _HOSTS.get(id(pipe)) or _Host(pipe, type(pipe), scheduler, holders(pipe, scheduler))
        if host.contexts and host.contexts[-1] not in _ENTERED.get():
            raise RuntimeError(
                "This pipeline is inside a constrain block of another thread or task. Take turns "
                "with a lock, or give each its own pipeline: they can share the models."
            )
        context = Context(host, target, tries, options)
        _HOSTS[id(pipe)] = host
        host.contexts.append(context)
        _ENTERED.set((*_ENTERED.get(), context))
    try:
        host.install()
        yield context
    finally:
        with _LOCK:
            _ENTERED.set(tuple(one for one in _ENTERED.get() if one is not context))
            host.contexts.remove(context)
            if not host.contexts:
                del _HOSTS[id(pipe)]
            host.install()


@functools.cache
def _constrained(stock: type[DiffusionPipeline]) -> type:
    """A subclass whose calls go through the innermost context. Python looks `__call__` up on the
    class, and only there are the final images seen: after the safety checker, watermarks and the
    overlays of inpainting."""

    @functools.wraps(stock.__call__)
    def __call__(self: DiffusionPipeline, *args: object, **kwargs: object) -> object:
        call = functools.partial(stock.__call__, self)
        with _LOCK:
            host = _HOSTS.get(id(self))  # None for a copy of the pipeline
            context = host.contexts[-1] if host else None
        return context.call(call, args, kwargs) if context else call(*args, **kwargs)

    members = {"__call__": __call__, "__module__": stock.__module__, "_vdelta_stock": stock}
    return type(stock.__name__, (stock,), members)
