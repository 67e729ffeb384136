"""`constrain`: the wrapper and the pixel pass on a whole pipeline, for the length of a block."""

import functools
import logging
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from numbers import Integral

import torch
from diffusers import DDPMScheduler, DiffusionPipeline, SchedulerMixin
from torch.nn import Module

from ._diffusers.caller import find_caller
from ._diffusers.invocation import BatchCall, Invocation, replace_images, with_new_noise
from ._diffusers.parts import Variables, conventions_of, find_scheduler, find_vae, holders
from ._diffusers.returned import find_output
from ._diffusers.schedulers import check_supported, holds_mass
from ._diffusers.step import StepCall
from ._diffusers.vae import is_codec
from ._diffusers.watch import WatchedCallback, current_watch, watch_callbacks
from ._log import CURRENT_TRY, Source, Try, VDeltaLog, _Record, merged
from ._scheduler import Mode, VDeltaScheduler
from ._steering.call import PipelineCall
from ._steering.ending import end_call
from ._steering.options import Options
from ._steering.run import Run, adapter_for
from ._steering.start import StartNoise
from ._targets.binding import first
from ._targets.target import Targets
from ._warnings import HeldWarnings, gathered, held, release, warn

# One `constrain` block: its wrapped scheduler, and each call of its pipeline.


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

    def start_run(self, call: StepCall, options: Options) -> Run:
        if self._call is not None and self._call.watch is current_watch():
            return self._call.start_run(call)
        if not self._is_open:
            warn(
                "This scheduler comes from a constrain block that has ended, as by from_pipe, so "
                "the run is not constrained. Give this pipeline a block of its own, or be rid of "
                "this warning with pipe.scheduler = pipe.scheduler.unwrap()."
            )
            return Run(call, options)
        caller = find_caller()
        adapter = adapter_for(options, call.sample, caller, call.scheduler)
        if self.has_pixel_pass and (adapter.codec or adapter.inpainting):
            warn(
                "This run shares the scheduler of a constrain block, as by from_pipe, but is not a "
                "call of that block's pipeline. Its images are near the band but may not be in "
                "it. Give its pipeline a block of its own, or use enforce(images, target)."
            )
            options = replace(options, has_pixel_pass=True)  # that was its one warning
        run = Run(call, options, (adapter, caller))
        self.log._follow(run.log)
        return run


# `constrain(..., tries=n)`: sample again what is outside the band, and keep the nearest try.


_UNREACHED = 1e3  # more than any V_δ


def check_tries(tries: int) -> int:
    if isinstance(tries, bool) or not isinstance(tries, Integral) or tries < 1:
        raise ValueError(f"tries must be a whole number from 1, such as 2; got {tries!r}.")
    return int(tries)


@dataclass(eq=False)
class _Outcome:
    """What a try leaves besides its images."""

    images: Sequence[int]  # where those belong in the batch
    distances: list[float]  # V_δ of each before the pixel pass
    rows: int  # in the last step of the log, for each of them
    records: dict[VDeltaLog, _Record]
    warnings: HeldWarnings

    def distance(self, image: int) -> float:
        return self.distances[self.images.index(image)]


def call_with_tries(
    context: ConstrainContext,
    tries: int,
    function: Callable[..., object],
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> object:
    """Each try is a whole call of `context`. The first is the call as it was given."""
    if tries == 1 or CURRENT_TRY.get():  # a pipeline may call itself
        with gathered():
            return context.call(function, args, kwargs)
    with context._turn:
        call = BatchCall(context.pipe, function, args, kwargs)
        result, outcome = _try(context, function, args, kwargs, None, None)
        best, count, whole = [outcome] * len(outcome.images), len(outcome.images), outcome
        for _ in range(tries - 1):
            outside = [i for i in range(count) if best[i].distance(i) > 0]
            if not outside or getattr(context.pipe, "_interrupt", False):
                break
            narrowed = call.narrowed(outside, count) if len(outside) < count else None
            arguments = with_new_noise(narrowed or call.whole())
            images = outside if narrowed else None
            new, outcome = _try(context, function, call.args, arguments, images, count)
            nearer = [i for i in outside if outcome.distance(i) < best[i].distance(i)]
            if len(nearer) == count:
                result = new
            elif nearer:
                moves = {i: outcome.images.index(i) for i in nearer}
                result = replace_images(result, new, moves, (count, len(outcome.images)))
            for i in nearer:
                best[i] = outcome
        _report(context, best, whole)
        return result


def _try(
    context: ConstrainContext,
    function: Callable[..., object],
    args: tuple[object, ...],
    kwargs: dict[str, object],
    images: Sequence[int] | None,
    count: int | None,
) -> tuple[object, _Outcome]:
    """Sample `images`, or with None all `count` of them, which the first try has yet to learn."""
    target, log = context.options.target, context.log
    is_batch = first(target).reads == "batch"
    current = Try(images, {log})
    token = CURRENT_TRY.set(current)
    try:
        context.options.target = current.narrow(target)
        with held() as warnings:
            result = context.call(function, args, kwargs)
    finally:
        context.options.target = target
        CURRENT_TRY.reset(token)
    distances = log._distances().cpu().nan_to_num(torch.inf, torch.inf)
    if is_batch and log._entries and (missed := log.rows[-1]["V_delta_after"]):
        distances = torch.tensor([_UNREACHED + missed])
    images = images or range(count or (1 if is_batch else _count(result, log, len(distances))))
    by_image = distances.view(len(images), -1).mean(1).tolist()
    records = {one: one._record for one in current.logs}
    return result, _Outcome(images, by_image, len(distances) // len(images), records, warnings)


def _count(result: object, log: VDeltaLog, rows: int) -> int:
    """The number of images or clips. A result that cannot be taken apart counts as one."""
    output = find_output(result)[0]
    length = len(output) if hasattr(output, "__len__") and not isinstance(output, Mapping) else 1
    return length if log._images in (length, None) and length and rows % length == 0 else 1


def _report(context: ConstrainContext, best: list[_Outcome], whole: _Outcome) -> None:
    """Make the logs and the warnings describe the images that were kept. `whole` is the first
    try, which had every image's target."""
    places = [(one, one.images.index(i)) for i, one in enumerate(best)]
    for log in set.intersection(*({*one.records} for one in (whole, *best))):
        sources = [Source(one.records[log], index, len(one.images)) for one, index in places]
        log._record = merged(sources, whole.records[log].target)
    if isinstance(own := getattr(context.scheduler, "log", None), VDeltaLog):
        own._follow(context.log)
    kept: dict[_Outcome, dict[int, int]] = {}
    for i, (one, index) in enumerate(places):
        rows = {index * one.rows + frame: i * one.rows + frame for frame in range(one.rows)}
        kept.setdefault(one, {}).update(rows)
    release([(one.warnings, numbers if len(best) > 1 else None) for one, numbers in kept.items()])
    if done := context.log._record.done:
        done.warn_if_forced()


# `constrain`: the wrapper and the pixel pass on a whole pipeline, for the length of a block.


@dataclass
class _Original:
    """What to restore of a pipeline, and the contexts that are open on it, the innermost last."""

    cls: type
    scheduler: SchedulerMixin
    places: list[tuple[DiffusionPipeline, str]]  # the attributes that hold the scheduler
    contexts: dict[ConstrainContext, int] = field(default_factory=dict)  # with their `tries`

    @property
    def innermost(self) -> ConstrainContext:
        return next(reversed(self.contexts))

    def install(self, pipe: DiffusionPipeline) -> None:
        """Give `pipe` the innermost context's scheduler, or restore it if none is open."""
        stock = vars(self.cls).get("_vdelta_stock", self.cls)
        pipe.__class__ = _constrained(stock) if self.contexts else self.cls
        for owner, name in self.places:
            setattr(owner, name, self.innermost.scheduler if self.contexts else self.scheduler)


_ORIGINALS: dict[int, _Original] = {}
_LOCK = threading.RLock()
# The contexts that this thread or task has entered.
_ENTERED = ContextVar[tuple[ConstrainContext, ...]]("entered", default=())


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
    yield from _block(pipe, target, check_tries(tries), options)


def _block(
    pipe: DiffusionPipeline, target: Targets, tries: int, options: Variables
) -> Iterator[VDeltaLog]:
    with _LOCK:
        if (scheduler := find_scheduler(pipe)) is None:
            raise TypeError(
                f"constrain takes a diffusers pipeline with a scheduler, got {type(pipe).__name__}."
                " For images that are made without one, use enforce(images, target)."
            )
        original = _ORIGINALS.get(id(pipe)) or _Original(
            type(pipe), scheduler, holders(pipe, scheduler)
        )
        if original.contexts and original.innermost not in _ENTERED.get():
            raise RuntimeError(
                "This pipeline is inside a constrain block of another thread or task. Take turns "
                "with a lock, or give each its own pipeline: they can share the models."
            )
        context = ConstrainContext(pipe, scheduler, original.places, target, options)
        _ORIGINALS[id(pipe)] = original
        original.contexts[context] = tries
        _ENTERED.set((*_ENTERED.get(), context))
    try:
        original.install(pipe)
        yield context.log
    finally:
        with _LOCK:
            context.close()
            _ENTERED.set(tuple(one for one in _ENTERED.get() if one is not context))
            del original.contexts[context]
            if not original.contexts:
                del _ORIGINALS[id(pipe)]
            original.install(pipe)


@functools.cache
def _constrained(stock: type[DiffusionPipeline]) -> type:
    """A subclass whose calls go through the open context. Python looks `__call__` up on the class.

    It sees the final images: after the safety checker, watermarks and the overlays of inpainting.
    """

    @functools.wraps(stock.__call__)
    def __call__(self: DiffusionPipeline, *args: object, **kwargs: object) -> object:
        call = functools.partial(stock.__call__, self)
        with _LOCK:
            original = _ORIGINALS.get(id(self))  # None for a copy of the pipeline
            context = original.innermost if original else None
            tries = original.contexts[context] if original and context else 1
        if context is None:
            return call(*args, **kwargs)
        return call_with_tries(context, tries, call, args, kwargs)

    members = {"__call__": __call__, "__module__": stock.__module__, "_vdelta_stock": stock}
    return type(stock.__name__, (stock,), members)
