"""Watching one call of a pipeline under `constrain`, and changing nothing.

Before the run, the watch learns the sizes and pictures that the pipeline settles on. Between two
steps, it sees where the pipeline replaces its sample, which shows the part of the source that it
keeps. After the run, it sees what the VAE decodes. What a callback does belongs to that one call
and says nothing of the pipeline, so it is kept apart.
"""

import functools
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from diffusers import ModelMixin
from torch import Tensor

from .intercept import Call, replaced
from .layouts import Layout
from .parts import (
    Box,
    CallInfo,
    Pipeline,
    Variables,
    decoders,
    denoisers,
    find_caller,
    named_arguments,
    pipelines_in,
    uncompiled,
)

_CALLBACKS = re.compile("callback|hook|^on_")  # names of arguments
_CONDITIONS = re.compile("embed|prompt|_ids")  # names of tensors that a callback is free to change

# A model can be shared by pipelines in several threads, so each reports to its own thread's watch.
_CURRENT: ContextVar["CallWatcher | None"] = ContextVar("watch", default=None)


@dataclass
class DecodeCall:
    vae: ModelMixin
    latents: Tensor
    extras: Variables  # the further arguments
    output: Tensor


class CallWatcher:
    """Records what one call of a pipeline passes to its components, while `on` is entered."""

    def __init__(self, pipe: Pipeline, variables: Variables, progress: Callable[[], object]):
        """`progress()` changes with each step. `pipe` is the one that runs the loop."""
        self.caller = CallInfo(pipe, variables, is_watched=True)
        self._progress, self._decodes = progress, list[DecodeCall]()
        self._decoded_at: object = None
        self.edits = Edits(progress)

    @contextmanager
    def on(self, pipe: Pipeline) -> Iterator[None]:
        with ExitStack() as stack:
            stack.callback(_CURRENT.reset, _CURRENT.set(self))
            for one in pipelines_in(pipe):
                for owner, name in _watched_methods(one):
                    stack.enter_context(replaced(owner, name, _spy))
                for model in denoisers(one, "transformer"):
                    # A hook on a model that was compiled in place would become part of its graph.
                    if model._compiled_call_impl is None:
                        hook = model.register_forward_pre_hook(self._saw_denoiser, with_kwargs=True)
                        stack.enter_context(hook)
            yield

    @property
    def decodes(self) -> list[DecodeCall]:
        """The calls of a VAE's `decode` since the last step."""
        if self._decoded_at != self._progress():
            self._decoded_at, self._decodes = self._progress(), []
        return self._decodes

    def _saw_prepare_latents(self, owner: object, arguments: Variables, result: object) -> None:
        self.caller.prepared = {k: v for k, v in arguments.items() if isinstance(v, int)}

    def _saw_get_crop_region(self, owner: object, arguments: Variables, result: Box) -> None:
        self.caller.crop = result

    def _saw_preprocess(self, owner: object, arguments: Variables, result: object) -> None:
        is_mask = owner is getattr(self.caller.pipe, "mask_processor", None)
        name = "mask_image" if is_mask else "preprocessed"
        if (picture := arguments.get("image")) is not None:
            self.caller.preprocessed.setdefault(name, picture)

    def _saw_decode(self, vae: ModelMixin, arguments: Variables, result: object) -> None:
        latents = next((one for one in arguments.values() if isinstance(one, Tensor)), None)
        output = result if isinstance(result, Tensor) else getattr(result, "sample", None)
        output = result[0] if isinstance(result, tuple) else output
        if latents is not None and isinstance(output, Tensor):
            extras = {k: v for k, v in arguments.items() if isinstance(v, int | float | str)}
            extras = {k: v for k, v in extras.items() if k not in ("return_dict", "num_frames")}
            self.decodes.append(DecodeCall(vae, latents.detach(), extras, output.detach()))

    def _saw_denoiser(self, module: object, args: object, kwargs: Variables) -> None:
        if _CURRENT.get() is self:
            names = ("timestep", "hidden_states", "height", "width", "num_frames")
            self.caller.denoised = {name: kwargs[name] for name in names if name in kwargs}


def current_watch() -> CallWatcher | None:
    return _CURRENT.get()


def current_caller() -> CallInfo:
    watch = _CURRENT.get()
    return find_caller() if watch is None else watch.caller


@contextmanager
def unwatched() -> Iterator[None]:
    token = _CURRENT.set(None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def _watched_methods(pipe: Pipeline) -> list[tuple[object, str]]:
    """Each as its owner and its name. `CallWatcher._saw_<name>` is told of its calls."""
    methods: list[tuple[object, str]] = [(pipe, "prepare_latents")]
    methods += [(uncompiled(vae), "decode") for vae in decoders(pipe)]
    methods += [(v, "get_crop_region") for k, v in vars(pipe).items() if "processor" in k]
    if hasattr(pipe, "mask_processor"):
        methods += [(vars(pipe).get(f"{k}_processor"), "preprocess") for k in ("image", "mask")]
    return [(owner, name) for owner, name in methods if callable(getattr(owner, name, None))]


def _spy(owner: object, name: str) -> Call:
    """That method of `owner`, which reports its calls to the current watch."""
    method = getattr(owner, name)

    @functools.wraps(method)
    def spy(*args: object, **kwargs: object) -> object:
        result = method(*args, **kwargs)
        if (watch := _CURRENT.get()) is not None:
            arguments = named_arguments(method, args, kwargs, defaults=False)
            first = {"": args[0]} if args and isinstance(args[0], Tensor) else {}
            getattr(watch, f"_saw_{name}")(owner, {**first, **arguments}, result)
        return result

    return spy


# Between two steps


class Edits:
    """Counts the changes to the sample. It does not wait for the device until the run is over."""

    def __init__(self, progress: Callable[[], object]):
        """`progress()` changes with each step."""
        self._progress = progress
        self._callbacks: list[tuple[object, Tensor | bool]] = []  # when, and whether it changed
        self.restart()

    def restart(self) -> None:
        """For a new run."""
        self._left: Tensor | None = None
        self._counts: Tensor | None = None

    def leave(self, sample: Tensor) -> None:
        """The sample is handed to the pipeline, which may write into it."""
        self._left = sample.detach().clone()

    def meet(self, sample: Tensor) -> None:
        """The sample comes back from the pipeline."""
        if (moved := _moved(self._left, sample.detach())) is not None:
            counts = self._counts
            if counts is None or counts.shape != moved.shape:
                counts = torch.zeros_like(moved, dtype=torch.float32)
            self._counts = counts + moved

    def note_callback(self, before: Mapping[str, Tensor], after: Mapping[str, Tensor]) -> None:
        for name, new in after.items():
            moved = _moved(before.get(name), new)
            self._callbacks.append((self._progress(), moved is None or moved.any()))
        if self._left is not None and "latents" in after:
            if "latents" in before:
                self.meet(before["latents"])
            self.leave(after["latents"])

    def by_callback(self, at_end: bool = False) -> bool:
        """Whether a callback changed the latents or a mask: at all, or after the last step."""
        now = self._progress()
        return any(changed for when, changed in self._callbacks if when == now or not at_end)

    def put_back(self, layout: Layout, steps: int) -> Tensor | None:
        """(N, 1, h, w) on the CPU: after what share of the steps the pipeline replaced each place
        of the sample. None if it never did."""
        if (counts := self._counts) is None or counts.is_meta or steps < 2 or not counts.any():
            return None
        zero, one, found = map(layout.unpack, (0 * counts, 0 * counts + 1, counts))  # it is affine
        counts = ((found - zero) / (one - zero)).nan_to_num(0).round()
        return (counts.amax(1, keepdim=True) / (steps - 1)).clamp(0, 1).cpu()


def _moved(old: Tensor | None, new: Tensor) -> Tensor | None:
    """Where the two differ by more than a cast, or None if they cannot be compared."""
    return None if old is None or old.shape != new.shape else new != old.to(new)


# Callbacks


def watch_callbacks(
    function: Call, args: tuple[object, ...], kwargs: dict[str, object]
) -> tuple[tuple[object, ...], dict[str, object]]:
    """The arguments of a call, with a stand-in for each callback."""
    named = named_arguments(function, args, kwargs, defaults=False).items()
    found = {id(value) for name, value in named if _CALLBACKS.search(name)}

    def watched(value: object) -> object:
        return WatchedCallback(value) if callable(value) and id(value) in found else value

    return tuple(map(watched, args)), {name: watched(value) for name, value in kwargs.items()}


class WatchedCallback:
    """Stands in for a user's callback, so that its work is not taken for the pipeline's."""

    def __init__(self, callback: Call):
        self.__wrapped__ = callback

    def __getattribute__(self, name: str) -> object:
        """Even `__class__` is the callback's, since pipelines ask for a `PipelineCallback`."""
        is_own = name in ("__wrapped__", "__call__", "__reduce_ex__", "__deepcopy__")
        return object.__getattribute__(self, name) if is_own else getattr(self.__wrapped__, name)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return operator.getitem, ([self.__wrapped__], 0)  # a copy is of the callback alone

    def __call__(self, *args: object, **kwargs: object) -> object:
        if (watch := _CURRENT.get()) is None:
            return self.__wrapped__(*args, **kwargs)
        given, decodes = [*args, *kwargs.values()], len(watch.decodes)
        before = {name: x.clone() for name, x in _tensors_in(given).items()}
        result = self.__wrapped__(*args, **kwargs)
        del watch.decodes[decodes:]  # previews
        watch.edits.note_callback(before, _tensors_in([*given, result]))
        return result


def _tensors_in(values: Iterable[object]) -> dict[str, Tensor]:
    """Of a callback's arguments and result. The older convention passes the latents unnamed."""
    named: dict[str, object] = {}
    for value in values:
        if isinstance(value, Mapping):
            named.update(value)
        elif isinstance(value, Tensor) and value.ndim > 2:
            named["latents"] = value
    tensors = {k: v for k, v in named.items() if isinstance(v, Tensor) and not v.is_meta}
    return {k: v.detach() for k, v in tensors.items() if not _CONDITIONS.search(str(k))}
