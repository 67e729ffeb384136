"""`describe_pipeline`: what an author can say of a pipeline, so that nothing has to be guessed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

from .._protocols import Pipeline, Variables
from .visualcloze import last_row

ToLatents = Callable[[Any, Tensor, Variables], Tensor]


@dataclass(frozen=True)
class Description:
    latents: ToLatents | None = None
    vae: str | None = None
    scheduler: str | None = None


_DESCRIBED: WeakKeyDictionary[type, Description] = WeakKeyDictionary()


def describe_pipeline(
    cls: type,
    latents: ToLatents | None = None,
    *,
    vae: str | None = None,
    scheduler: str | None = None,
) -> None:
    """Say how the pipeline class `cls`, and its subclasses, turn a sample into pictures.

    Args:
        latents: `latents(pipe, sample, arguments)` returns what the pipeline would pass to
            `vae.decode` if `sample` were the scheduler's last: (B, C, H, W), or (B, C, F, H, W)
            for videos. `arguments` are those of the call, by name. It may rearrange, drop, scale
            and shift values, and is called a few times at the start of each run.
        vae, scheduler: the names of those components, if they are not the usual ones.
    """
    if not isinstance(cls, type):
        raise TypeError(f"describe_pipeline takes a class, such as type(pipe); got {cls!r:.60}.")
    if latents is not None and not callable(latents):
        raise TypeError("latents must be callable as latents(pipe, sample, arguments).")
    for name, value in (("vae", vae), ("scheduler", scheduler)):
        if value is not None and not isinstance(value, str):
            raise TypeError(f'{name} is the name of a component, such as "{name}", not the object.')
    _DESCRIBED[vars(cls).get("_vdelta_stock", cls)] = Description(latents, vae, scheduler)


def description_of(pipe: Pipeline | None) -> Description:
    for cls in type(pipe).__mro__:
        if cls in _DESCRIBED:
            return _DESCRIBED[cls]
        if cls.__name__ == "VisualClozeGenerationPipeline" and "_vdelta_stock" not in vars(cls):
            return Description(last_row)
    return Description()
