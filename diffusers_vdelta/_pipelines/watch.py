"""Watching one call of a pipeline: the sizes that it settles on, and what its VAE decodes."""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .caller import Caller, find_caller
from .parts import decoders, denoisers, family, uncompiled

# A model can be shared by pipelines in several threads, so each reports to its own thread's watch.
_CURRENT: ContextVar["Watch | None"] = ContextVar("watch", default=None)
_LOCK = threading.Lock()
_SPIES: dict[tuple[int, str], list[Any]] = {}  # how many watch a method, and what it replaced


@dataclass
class Decode:
    vae: Any
    latents: Tensor
    extras: dict[str, Any]
    output: Tensor


def named_arguments(function: Any, args: Any, kwargs: Any, defaults: bool = True) -> dict[str, Any]:
    """Arguments that do not fit are left for the call itself to refuse."""
    try:
        call = inspect.signature(function).bind_partial(*args, **kwargs)
    except (TypeError, ValueError):
        return dict(kwargs)
    if defaults:
        call.apply_defaults()
    return {**call.arguments, **kwargs}


class Watch:
    def __init__(self, pipe: Any, variables: Mapping[str, Any], progress: Callable[[], Any]):
        """`progress()` changes with each step. `pipe` is the one that runs the loop."""
        self.caller = Caller(pipe, variables, is_watched=True)
        self._progress, self._decoded_at, self._decodes = progress, None, list[Decode]()

    @property
    def decodes(self) -> list[Decode]:
        """Those since the last step."""
        if self._decoded_at != self._progress():
            self._decoded_at, self._decodes = self._progress(), []
        return self._decodes

    def _prepare_latents(self, owner: Any, arguments: dict[str, Any], result: Any) -> None:
        self.caller.prepared = {k: v for k, v in arguments.items() if isinstance(v, int)}

    def _get_crop_region(self, owner: Any, arguments: dict[str, Any], result: Any) -> None:
        self.caller.crop = result

    def _decode(self, vae: Any, arguments: dict[str, Any], result: Any) -> None:
        latents = next((one for one in arguments.values() if isinstance(one, Tensor)), None)
        output = result if isinstance(result, Tensor) else getattr(result, "sample", None)
        output = result[0] if isinstance(result, tuple) else output
        if latents is not None and isinstance(output, Tensor):
            extras = {k: v for k, v in arguments.items() if isinstance(v, int | float | str)}
            extras = {k: v for k, v in extras.items() if k not in ("return_dict", "num_frames")}
            self.decodes.append(Decode(vae, latents.detach(), extras, output.detach()))

    def _denoise(self, module: Any, args: Any, kwargs: dict[str, Any]) -> None:
        if _CURRENT.get() is self:
            names = ("timestep", "hidden_states", "height", "width", "num_frames")
            self.caller.denoised = {name: kwargs[name] for name in names if name in kwargs}

    @contextmanager
    def on(self, pipe: Any) -> Iterator[None]:
        with ExitStack() as stack:
            stack.callback(_CURRENT.reset, _CURRENT.set(self))
            for one in family(pipe):
                spied = [(one, "prepare_latents")]
                spied += [(uncompiled(vae), "decode") for vae in decoders(one)]
                spied += [(v, "get_crop_region") for k, v in vars(one).items() if "processor" in k]
                for owner, name in spied:
                    if callable(getattr(owner, name, None)):
                        stack.enter_context(_spy(owner, name))
                # A hook on a model that was compiled in place would become part of its graph.
                for model in (m for m in denoisers(one) if m._compiled_call_impl is None):
                    stack.enter_context(
                        model.register_forward_pre_hook(self._denoise, with_kwargs=True)
                    )
            yield


@contextmanager
def _spy(owner: Any, name: str) -> Iterator[None]:
    """Report the calls of a method to the current watch, then leave `owner` as it was."""
    key, attributes = (id(owner), name), vars(owner)
    with _LOCK:
        if key not in _SPIES:
            _SPIES[key] = [0, attributes.get(name)]
            attributes[name] = _reporting(owner, name, getattr(owner, name))
        _SPIES[key][0] += 1
    try:
        yield
    finally:
        with _LOCK:
            _SPIES[key][0] -= 1
            if not _SPIES[key][0]:
                attributes.pop(name, None)
                if (own := _SPIES.pop(key)[1]) is not None:
                    attributes[name] = own


def _reporting(owner: Any, name: str, method: Any) -> Any:
    @functools.wraps(method)
    def spy(*args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        if (watch := _CURRENT.get()) is not None:
            arguments = named_arguments(method, args, kwargs, defaults=False)
            first = {"": args[0]} if args and isinstance(args[0], Tensor) else {}
            getattr(watch, f"_{name}")(owner, first | arguments, result)
        return result

    return spy


@contextmanager
def unwatched() -> Iterator[None]:
    token = _CURRENT.set(None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def current_watch() -> Watch | None:
    return _CURRENT.get()


def current_caller() -> Caller:
    watch = _CURRENT.get()
    return find_caller() if watch is None else watch.caller
