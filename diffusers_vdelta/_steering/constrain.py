"""`constrain`: the wrapper and the pixel pass on a whole pipeline, for the length of a block."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from diffusers import DiffusionPipeline, SchedulerMixin
from torch.nn import Module

from .._logging.log import VDeltaLog
from .._pipelines.parts import find_scheduler, holders
from .._protocols import Variables
from .._targets.target import Targets
from .context import ConstrainContext
from .tries import call_with_tries, check_tries
from .wrapper import Mode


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
