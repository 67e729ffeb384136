"""Reaching a pipeline's starting sample just before its denoiser first sees it.

diffusers shows a scheduler the sample only after that call. Pipelines draw it in many ways, but
all hold it in a local variable, of which the denoiser's input is a scaled copy. That input may
repeat it for guidance, and have further channels or tokens after it.
"""

import inspect
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor
from torch.nn import Module

from .._protocols import Pipeline
from .caller import pipeline_of
from .parts import denoisers

_PROBED = 256  # values at which two tensors are compared
_INPUTS = ("sample", "hidden_states")


def _locals(pipe: Pipeline) -> list[Tensor]:
    """The tensors in the frames that the pipeline's call has entered, a modular state's too."""
    values: list[object] = []
    inner: list[object] = []
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if not frame.f_globals.get("__name__", "").startswith(("torch.", __package__)):
            own = frame.f_locals
            inner += [*own.values(), *getattr(own.get("block_state"), "__dict__", {}).values()]
        if pipeline_of(frame) is pipe:
            values, inner = values + inner, []
    return [one for one in values if isinstance(one, Tensor)]


def _copies(x: Tensor, shape: torch.Size) -> Tensor:
    """The parts of `x` that would be copies of a sample of `shape`, as a view (copies, *shape)."""
    return x.unflatten(0, (-1, shape[0]))[(slice(None), *map(slice, shape))]


def _fits_in(x: Tensor, whole: Tensor) -> bool:
    if x.ndim != whole.ndim or x.device != whole.device or not x.is_floating_point():
        return False
    sizes = zip(x.shape, whole.shape, strict=True)
    return all(0 < n <= most for n, most in sizes) and not len(whole) % len(x)


class StartingSample:
    """The sample, and every copy of it that the pipeline has made so far."""

    def __init__(self, pipe: Pipeline, given: Tensor):
        """`given` is the denoiser's input."""
        own = _locals(pipe)
        found = [x for x in (given, *own) if _fits_in(x, given) and x[0].numel() >= 64]
        tensors = [*{(x.data_ptr(), x.shape): x for x in found}.values()]
        if any(x.data_ptr() != given.data_ptr() for x in tensors):
            likeness = [self._likeness(x, _copies(given, x.shape)[0]) for x in tensors]
            alike = torch.stack(likeness).tolist()  # the one wait for the device
            tensors = [x for x, value in zip(tensors, alike, strict=True) if value > 0.999]
        # A view of another of them changes with it.
        tensors.sort(key=lambda x: x.numel())
        self._tensors = [*{x.data_ptr(): x for x in tensors}.values()]
        self._saved: list[Tensor] = []
        is_writable = all(
            0 not in x.stride() and (torch.is_inference_mode_enabled() or not x.is_inference())
            for x in tensors
        )
        is_kept = tensors and any(x is tensors[0] for x in own)  # else it is made for this call
        self.value = tensors[0].detach() if is_kept and is_writable else None

    @staticmethod
    def _likeness(a: Tensor, b: Tensor) -> Tensor:
        stride = a.numel() // _PROBED | 1
        a, b = (x.flatten()[::stride].float() for x in (a, b))
        return torch.cosine_similarity(a, b, dim=0)

    @torch.no_grad()
    def add(self, change: Tensor, rows: int) -> None:
        """Add `change`, in units of each image's standard deviation. There are `rows` images."""
        self._saved = [x.detach().clone() for x in self._tensors]
        for x in self._tensors:
            copies = _copies(x.data, change.shape)
            spread = copies[0].float().reshape(rows, -1).std(1, keepdim=True)
            copies.copy_(copies + (change.reshape(rows, -1) * spread).view(change.shape))

    def restore(self) -> None:
        """Undo `add`, since one of the tensors may be the user's own `latents`."""
        for x, saved in zip(self._tensors, self._saved, strict=False):
            x.data.copy_(saved)
        self._tensors, self._saved = [], []


@contextmanager
def _before_compiled(model: Module, hook: Callable[..., None]) -> Iterator[None]:
    """For a model that was compiled in place, where a hook would become part of the graph."""
    compiled = vars(model)["_compiled_call_impl"]

    def call(*args: object, **kwargs: object) -> object:
        hook(model, args, kwargs)
        return compiled(*args, **kwargs)

    vars(model)["_compiled_call_impl"] = call
    try:
        yield
    finally:
        if vars(model)["_compiled_call_impl"] is call:
            vars(model)["_compiled_call_impl"] = compiled


@contextmanager
def before_first_call(pipe: Pipeline, act: Callable[[Tensor], None]) -> Iterator[None]:
    """Call `act(input)` once, just before this thread first calls a denoiser of `pipe`."""
    waiting = [threading.get_ident()]

    def hook(model: Module, args: Sequence[object], kwargs: Mapping[str, object]) -> None:
        if threading.get_ident() in waiting:
            waiting.clear()
            inputs = [*args, *map(kwargs.get, _INPUTS), *kwargs.values()]
            tensors = [x for x in inputs if isinstance(x, Tensor) and x.ndim > 2]
            if tensors and not tensors[0].is_meta:
                act(tensors[0])

    with ExitStack() as stack:
        for model in denoisers(pipe, "transformer|unet|controlnet|model|denoiser|^dit$"):
            if model._compiled_call_impl is None:
                stack.enter_context(model.register_forward_pre_hook(hook, with_kwargs=True))
            else:
                stack.enter_context(_before_compiled(model, hook))
        yield
