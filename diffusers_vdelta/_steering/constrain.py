"""`constrain`: the wrapper and the pixel pass on a whole pipeline, for the length of a block."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from .._logging.log import VDeltaLog
from .._pipelines.parts import find_scheduler, holders
from .._targets.classes.target import ClassTarget
from .._targets.target import Targets
from .context import ConstrainContext


@dataclass
class _Taken:
    """A pipeline as it was, and the blocks that are open on it, the innermost last."""

    cls: type
    scheduler: Any
    places: list[tuple[Any, str]]
    blocks: list[ConstrainContext] = field(default_factory=list)

    def install(self, pipe: Any) -> None:
        stock = vars(self.cls).get("_vdelta_stock", self.cls)
        pipe.__class__ = _constrained(stock) if self.blocks else self.cls
        for owner, name in self.places:
            setattr(owner, name, self.blocks[-1].scheduler if self.blocks else self.scheduler)


_TAKEN: dict[int, _Taken] = {}
_LOCK = threading.RLock()
_ENTERED: ContextVar[tuple[ConstrainContext, ...]] = ContextVar(
    "entered", default=()
)  # by this thread or task


@contextmanager
def constrain(pipe: Any, target: Targets | ClassTarget, **options: Any) -> Iterator[VDeltaLog]:
    """Within the block, every image that `pipe` returns is in the band. Yields the last run's log.

    `options` are those of `VDeltaScheduler.wrap`; `vae` defaults to the pipeline's own.
    """
    with _LOCK:
        if (scheduler := find_scheduler(pipe)) is None:
            raise TypeError(
                f"constrain takes a diffusers pipeline with a scheduler, got {type(pipe).__name__}."
                " For images that are made without one, use enforce(images, target)."
            )
        taken = _TAKEN.get(id(pipe)) or _Taken(type(pipe), scheduler, holders(pipe, scheduler))
        if taken.blocks and taken.blocks[-1] not in _ENTERED.get():
            raise RuntimeError(
                "This pipeline is inside a constrain block of another thread or task. Take turns "
                "with a lock, or give each its own pipeline: they can share the models."
            )
        block = ConstrainContext(pipe, scheduler, taken.places, target, options)
        _TAKEN[id(pipe)] = taken
        taken.blocks.append(block)
        _ENTERED.set((*_ENTERED.get(), block))
    try:
        taken.install(pipe)
        yield block.log
    finally:
        with _LOCK:
            block.close()
            _ENTERED.set(tuple(one for one in _ENTERED.get() if one is not block))
            taken.blocks.remove(block)
            if not taken.blocks:
                del _TAKEN[id(pipe)]
            taken.install(pipe)


@functools.cache
def _constrained(stock: Any) -> type:
    """Python looks `__call__` up on the class, so only a subclass can see what is returned.

    That comes after the safety checker, watermarks and the overlays of inpainting.
    """

    @functools.wraps(stock.__call__)
    def __call__(self: Any, *args: Any, **kwargs: Any) -> Any:
        call = functools.partial(stock.__call__, self)
        with _LOCK:
            taken = _TAKEN.get(id(self))  # None for a copy of the pipeline
            block = taken.blocks[-1] if taken else None
        return block.call(call, args, kwargs) if block else call(*args, **kwargs)

    members = {"__call__": __call__, "__module__": stock.__module__, "_vdelta_stock": stock}
    return type(stock.__name__, (stock,), members)
