"""`constrain`: the wrapper and the pixel pass on a whole pipeline, for the length of a block."""

import functools
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from .._logging.log import VDeltaLog
from .._pipelines.caller import find_vae
from .._schedulers.families import holds_mass
from .._targets.binding import is_latent
from .._targets.classes.target import ClassTarget
from .._targets.target import Targets
from .pixel_pass import pixel_pass
from .wrapper import VDeltaScheduler


@contextmanager
def constrain(pipe: Any, target: Targets | ClassTarget, **options: Any) -> Iterator[VDeltaLog]:
    """Within the block, every image that `pipe` returns is in the band. Yields the last run's log.

    `options` are those of `VDeltaScheduler.wrap`; `vae` defaults to the pipeline's own.
    """
    if not hasattr(pipe, "scheduler"):
        raise TypeError(f"constrain takes a diffusers pipeline, got {type(pipe).__name__}.")
    scheduler, cls, log = pipe.scheduler, type(pipe), VDeltaLog()
    if options.get("vae") is None:
        options["vae"] = find_vae(pipe)
    wrapped = VDeltaScheduler.wrap(scheduler, target, **options)
    wrapped._vdelta_shared_log = log
    wrapped._vdelta_options.has_pixel_pass = not (
        isinstance(target, ClassTarget)
        or is_latent(target)
        or holds_mass(wrapped)
        or options.get("mode") == "observe"
    )
    stock: Any = getattr(cls, "_vdelta_stock", None) or cls
    try:
        pipe.scheduler = wrapped
        pipe.__class__ = _with_pixel_pass(stock)
        yield log
    finally:
        pipe.__class__ = cls
        pipe.scheduler = scheduler


@functools.cache
def _with_pixel_pass(stock: Any) -> type:
    """Python looks `__call__` up on the class, so only a subclass can see what is returned.

    That comes after the safety checker, watermarks and the overlays of inpainting.
    """
    signature = inspect.signature(stock.__call__)

    @functools.wraps(stock.__call__)
    def __call__(self: Any, *args: Any, **kwargs: Any) -> Any:
        scheduler = self.scheduler
        if not hasattr(scheduler, "_vdelta_shared_log"):
            raise ValueError(
                "The scheduler was replaced inside `constrain`. Set it before the block."
            )
        try:
            result = stock.__call__(self, *args, **kwargs)
        finally:
            scheduler._vdelta_shared_log._follow(scheduler.log)
        call = signature.bind(self, *args, **kwargs)
        call.apply_defaults()
        latents = call.arguments.get("output_type") == "latent" and isinstance(result[0], Tensor)
        if latents or not scheduler._vdelta_options.has_pixel_pass:
            return result
        images = pixel_pass(result[0], scheduler._vdelta_options.target, scheduler.log)
        if isinstance(result, tuple):
            return (images, *result[1:])
        result[next(iter(result))] = images
        return result

    members = {"__call__": __call__, "__module__": stock.__module__, "_vdelta_stock": stock}
    return type(stock.__name__, (stock,), members)
