"""The pipeline that is calling a scheduler, read from the call stack.

diffusers tells a scheduler nothing of the image's size, the VAE or the prompts. Those decide
whether a constraint would be wrong, so they are looked up once a run. In a loop of the user's
own there is no pipeline, and `wrap`'s options say what is needed.
"""

import inspect
import sys
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

from diffusers import DiffusionPipeline


@dataclass
class Caller:
    pipe: Any = None
    variables: dict[str, Any] = field(default_factory=dict)  # the locals of its `__call__`

    def is_a(self, *words: str) -> bool:
        """Whether the name of the pipeline's class, or of a parent, has one of `words` in it."""
        return any(word in cls.__name__ for cls in type(self.pipe).__mro__ for word in words)


def pipeline_of(frame: FrameType) -> Any:
    """The pipeline whose method runs in `frame`, or None."""
    if frame.f_code.co_varnames[:1] != ("self",):
        return None
    owner = frame.f_locals.get("self")
    return owner if isinstance(owner, DiffusionPipeline) else None


def find_caller() -> Caller:
    caller, frame = Caller(), inspect.currentframe()
    while frame := frame and frame.f_back:
        pipe = pipeline_of(frame)
        if pipe is not None and (caller.pipe is None or pipe is caller.pipe):
            caller.pipe, caller.variables = pipe, {**frame.f_locals, **caller.variables}
    return caller


def find_vae(pipe: Any) -> Any:
    found = (getattr(pipe, name, None) for name in ("vae", "vqvae"))
    return next((vae for vae in found if vae is not None), None)


def survive_ddim_constructor(scheduler: Any) -> None:
    """Called as `scheduler.config` is read. `DDIMPipeline.__init__` reads it to build a stock
    scheduler in place of ours, also under `from_pretrained`; have it register ours instead."""
    frame = sys._getframe(2)
    if frame.f_code.co_name != "__init__" or not frame.f_code.co_filename.endswith("_ddim.py"):
        return
    if (pipe := pipeline_of(frame)) is None:
        return

    def register_modules(**modules: Any) -> None:
        del pipe.register_modules
        pipe.register_modules(**{**modules, "scheduler": scheduler._rewrap(modules["scheduler"])})

    pipe.register_modules = register_modules
