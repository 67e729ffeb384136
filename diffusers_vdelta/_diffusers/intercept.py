"""Standing between a pipeline and its parts for a while, with no effect on other threads.

Each tool is built on the one before. `replaced` puts a stand-in in place of a method. `intercepted`
passes the calls of a model to a handler. A `Swap` exchanges tensors wherever they are used. And
`StartSwap` gives a pipeline another starting sample, without writing to any tensor that it holds.
"""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np
import torch
from diffusers import SchedulerMixin
from torch import Tensor, overrides
from torch._guards import CompileContext
from torch.nn import Module
from torch.utils._device import DeviceContext
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from .._files.images import working
from .parts import Pipeline, Variables, call_stack, denoisers, pipeline_of

Call = Callable[..., object]
Handler = Callable[[Call, Sequence[object], Variables], object]  # makes the call, in its own way
# Gets a sample that may be the start, and the denoiser's named arguments. It returns the change,
# or None for none, and raises ValueError if that sample cannot be the start.
Propose = Callable[[Tensor, Variables], Tensor | None]
StandIn = TypeVar("StandIn", bound=Call)

_DEPTH, _MOST = 3, 256  # how far `reachable` looks: not into a tokenizer's vocabulary
_PROBED = 256  # values at which two tensors are compared
_ALIKE = 0.999  # the cosine from which one is a scaled copy of the other
_INPUTS = ("sample", "hidden_states")
_NOT_THEIRS = ("torch.", "diffusers_vdelta._")  # modules whose frames are passed over


# Methods and models


@dataclass
class _Replacement:
    stand_in: Call
    original: object  # the attribute of the instance, or None if only its class has one
    users: int = 0


_REPLACEMENTS: dict[tuple[int, str, object], _Replacement] = {}
_LOCK = threading.RLock()


@contextmanager
def replaced(owner: object, name: str, make: Callable[..., StandIn]) -> Iterator[StandIn]:
    """Put `make(owner, name)` in place of that method of `owner`.

    Threads can share a model, so their blocks may end in any order. Those with the same `make`
    share one stand-in. The last puts the method back, unless another has been set since.
    """
    key, attributes = (id(owner), name, make), vars(owner)
    with _LOCK:
        shared = _REPLACEMENTS.get(key)
        if shared is None or attributes.get(name) is not shared.stand_in:
            shared = _REPLACEMENTS[key] = _Replacement(make(owner, name), attributes.get(name))
            attributes[name] = shared.stand_in
        shared.users += 1
    try:
        yield cast(StandIn, shared.stand_in)
    finally:
        with _LOCK:
            shared.users -= 1
            if not shared.users and _REPLACEMENTS.get(key) is shared:
                del _REPLACEMENTS[key]
            if not shared.users and attributes.get(name) is shared.stand_in:
                if shared.original is None:
                    del attributes[name]
                else:
                    attributes[name] = shared.original


@contextmanager
def intercepted(model: Module, handler: Handler, is_eager: bool = False) -> Iterator[None]:
    """Pass this thread's calls of `model` to `handler`. `is_eager` skips `model.compile()`."""
    name = "_call_impl" if model._compiled_call_impl is None else "_compiled_call_impl"
    with replaced(model, name, _Relay) as relay:
        handlers = relay.handlers.setdefault(threading.get_ident(), [])
        handlers.append((handler, is_eager))
        try:
            yield
        finally:
            handlers.remove((handler, is_eager))


class _Relay:
    """Takes the place of a model's call. Unlike a hook, it stays outside of a compiled graph."""

    def __init__(self, model: Module, name: str):
        self.model, self.call = model, getattr(model, name)
        self.handlers: dict[int, list[tuple[Handler, bool]]] = {}  # by thread, the innermost last

    def __reduce__(self) -> tuple[object, ...]:
        return functools.partial, (Module._call_impl, self.model)

    def __call__(self, *args: object, **kwargs: object) -> object:
        if is_compiling() or not (own := [*self.handlers.get(threading.get_ident(), ())]):
            return self.call(*args, **kwargs)
        handler, call = own[-1][0], self.call
        if any(is_eager for _, is_eager in own):
            call = functools.partial(Module._call_impl, self.model)
        return handler(call, args, kwargs)


# Tensors


class Swap(overrides.TorchFunctionMode):
    """While it `is_on`, torch's functions and the denoisers get `swapped(x)` for each tensor.

    It is paused inside a denoiser, which thus runs the kernels and graphs that it would anyway.
    """

    def __init__(self, pipe: Pipeline):
        super().__init__()
        self._pipe, self.is_on, self._pauses = pipe, False, 0
        self._outer = overrides._get_current_function_mode_stack()

    def swapped(self, x: Tensor) -> Tensor:
        return x

    def computed(self, inputs: object, output: object) -> None:
        """Is told of each function's swapped inputs, and its output."""

    def __torch_function__(
        self,
        func: Call,
        types: object,
        args: Sequence[object] = (),
        kwargs: Variables | None = None,
    ) -> object:
        if is_compiling():
            return func(*args, **(kwargs or {}))
        args, kwargs = with_mapped(self.swapped, args, kwargs or {})
        output = func(*args, **kwargs)
        self.computed((args, kwargs), output)
        return output

    def denoise(self, call: Call, args: Sequence[object], kwargs: Variables) -> object:
        with self.paused():
            args, kwargs = with_mapped(self.swapped, args, kwargs)
            return call(*args, **kwargs)

    def _place(self) -> None:
        """It comes and goes within the pipeline's own blocks, so it goes below their modes."""
        modes = [overrides._pop_mode() for _ in overrides._get_current_function_mode_stack()]
        modes = [one for one in reversed(modes) if one is not self]
        if self.is_on and not self._pauses:
            modes.insert(sum(m in self._outer or isinstance(m, DeviceContext) for m in modes), self)
        for mode in modes:
            overrides._push_mode(mode)

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._pauses += 1
        try:
            self._place()
            yield
        finally:
            self._pauses -= 1
            self._place()

    @contextmanager
    def installed(self, is_eager: bool = False) -> Iterator[None]:
        with ExitStack() as stack:
            for model in denoisers(self._pipe, "transformer|unet|controlnet|model|denoiser|^dit$"):
                stack.enter_context(intercepted(model, self.denoise, is_eager))
            try:
                self._place()
                yield
            finally:
                self.is_on = False
                self._place()


class StartSwap(Swap):
    """Looks for the start at the first call of a denoiser, and moves it as `propose` says.

    diffusers shows a scheduler the sample only after that call. Pipelines draw it in many ways, but
    all hold it, and the denoiser's input is a scaled copy. That input may repeat it for guidance,
    and have further channels or tokens. From then to the step, moved copies stand in.
    """

    def __init__(self, pipe: Pipeline, propose: Propose):
        super().__init__(pipe)
        self._propose: Propose | None = propose
        self._move: tuple[Tensor, Tensor] | None = None  # the start, and its change
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}  # each that is held, and its stand-in
        self._derived = WeakValueDictionary[int, Tensor]()  # from a stand-in

    @property
    def has_moved(self) -> bool:
        return self._move is not None

    def is_derived(self, x: object) -> bool:
        return id(x) in self._derived

    def swapped(self, x: Tensor) -> Tensor:
        return self._copies.get(id(x), (x, x))[1]

    def computed(self, inputs: object, output: object) -> None:
        if any(map(self.is_derived, leaves := tree_leaves(inputs))):
            results = tree_leaves(leaves[0] if output is None else output)  # as from `x[i] = y`
            self._derived.update({id(x): x for x in results if isinstance(x, Tensor)})

    def denoise(self, call: Call, args: Sequence[object], kwargs: Variables) -> object:
        if self._pauses:  # one denoiser within another
            return call(*args, **kwargs)
        inputs = [*args, *map(kwargs.get, _INPUTS), *kwargs.values()]
        with self.paused():
            given = next((one for one in inputs if _batch(one) is not None), None)
            propose, self._propose = self._propose, None
            if propose and (batch := _batch(given)) is not None:
                self._find(batch, propose, kwargs)
            self._stand_in(given)
            self.is_on = self.has_moved
        return super().denoise(call, args, kwargs) if self.is_on else call(*args, **kwargs)

    def _find(self, given: Tensor, propose: Propose, named: Variables) -> None:
        """Among all that the pipeline holds, find the copies of the denoiser's input `given`."""
        found: list[tuple[object, Tensor, Tensor]] = []
        for value in _held(self._pipe):
            is_long = isinstance(value, list | tuple) and len(value) > len(given)
            if not is_long and (x := _batch(value)) is not None:
                small, large = (x, given) if x.numel() <= given.numel() else (given, x)
                found += [(value, x, _cosines(small, at).min()) for at in _places(small, large)]
        copies = found
        if any(x is not given for _, x, _ in found):
            alike = torch.stack([one[2] for one in found]).tolist()  # the one wait for the device
            copies = [one for one, cosine in zip(found, alike, strict=True) if cosine > _ALIKE]
        # The smallest has no repeats for guidance. But one noise may also serve a whole batch.
        by_shape: dict[torch.Size, Tensor] = {}
        for _, x, _ in copies:
            by_shape.setdefault(x.shape, x.detach())
        for start in sorted(by_shape.values(), key=Tensor.numel):
            with suppress(ValueError):
                if (change := propose(start, named)) is not None:
                    self._move = start.clone(), change
                break
        for value, _, _ in copies:
            self._stand_in(value)

    def _stand_in(self, value: object) -> None:
        """From here on, a moved copy is used wherever `value` would be."""
        if self.has_moved and not isinstance(value, np.ndarray):
            rows = tree_leaves(value)
            is_new = not any(id(x) in self._copies or self.is_derived(x) for x in rows)
            if is_new and (batch := _batch(value)) is not None:
                moved = self.moved(batch)[0]
                for old, new in zip(rows, [moved] if batch is value else moved, strict=True):
                    self._copies[id(old)], self._derived[id(new)] = (old, new), new

    def moved(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A copy of `x` in which every copy of the start is moved, and whether there is one."""
        assert self._move is not None
        (start, change), x, has_any = self._move, x.clone(), x.new_zeros((), dtype=torch.bool)
        for i, copies in enumerate(_places(start, x)):
            is_copy = _cosines(start, copies) > _ALIKE
            with torch.no_grad():
                sizes = [
                    working(one).flatten(1 - start.ndim).norm(dim=-1) for one in (copies, start)
                ]
                scale = torch.div(*sizes).where(is_copy, 0)
            _places(start, x)[i].add_(change * scale.view(*scale.shape, *[1] * (start.ndim - 1)))
            has_any = has_any | is_copy.any()
        return x, has_any

    def for_step(self, sample: Tensor) -> Tensor | None:
        """The moved `sample`. None if it is no copy of the start, nor was computed from one."""
        with self.paused():
            if self.is_derived(known := self.swapped(sample)):
                return known
            moved, has_any = self.moved(sample)
            return moved if has_any else None


def _held(pipe: Pipeline) -> Iterator[object]:
    """What the frames that the pipeline's call has entered hold, the outermost first."""
    values: list[object] = []
    inner: list[object] = []
    for frame in call_stack():
        if not frame.f_globals.get("__name__", "").startswith(_NOT_THEIRS):
            inner = [*frame.f_locals.values(), *inner]
        if pipeline_of(frame) is pipe:
            values, inner = inner + values, []
    return reachable(values, closed=(SchedulerMixin,))


def _batch(value: object) -> Tensor | None:
    """`value` as one tensor, if it could be a sample. Some denoisers take a list of images."""
    if isinstance(value, np.ndarray) and value.ndim > 2 and value.dtype in ("f2", "f4", "f8"):
        value = torch.from_numpy(value.copy())
    if isinstance(value, list | tuple) and all(isinstance(x, Tensor) for x in value):
        value = torch.stack(value) if len({(x.shape, x.device) for x in value}) == 1 else None
    if not isinstance(value, Tensor) or value.ndim < 3 or not value.is_floating_point():
        return None
    return value if value.numel() >= 64 * len(value) > 0 and not value.is_meta else None


def _places(x: Tensor, whole: Tensor) -> list[Tensor]:
    """Views (copies, *x.shape) of the parts of `whole` that may be copies of `x`."""
    if whole.ndim != x.ndim:  # a picture as a video of one frame
        is_same = [n for n in whole.shape[1:] if n > 1] == [n for n in x.shape[1:] if n > 1]
        return _places(x, whole.view(-1, *x.shape[1:])) if is_same else []
    spare = [most - n for n, most in zip(x.shape[1:], whole.shape[1:], strict=True)]
    if x.device != whole.device or len(whole) % len(x) or min(spare) < 0:
        return []
    copies = whole.unflatten(0, (-1, len(x)))
    first, last = copies[(..., *map(slice, x.shape))], (slice(n, None) for n in spare)
    return [first, copies[(..., *last)]] if any(spare) else [first]


def _cosines(x: Tensor, copies: Tensor) -> Tensor:
    """(copies, rows): between each row of `x` and the same row of each of `copies`."""
    stride = x[0].numel() // _PROBED | 1
    a, b = x.flatten(1)[None, :, ::stride], copies.flatten(2)[:, :, ::stride]
    return torch.cosine_similarity(a.float(), b.float(), dim=2).nan_to_num(0)


# Helpers


def is_compiling() -> bool:
    """In this thread: `torch.compiler.is_compiling` also answers for the others."""
    return torch.compiler.is_dynamo_compiling() or CompileContext.try_get() is not None


def reachable(values: Iterable[object], closed: tuple[type, ...] = ()) -> Iterator[object]:
    """`values`, then their items and attributes, and so on, but not those of models or `closed`."""
    seen: dict[int, object] = {}
    for _ in range(_DEPTH + 1):
        new = {id(one): one for one in values if id(one) not in seen}
        seen, values = seen | new, []
        for one in new.values():
            yield one
            if not isinstance(one, (Tensor, Module, ModuleType, type, str, *closed)):
                slots = {k: getattr(one, k, None) for k in getattr(type(one), "__slots__", ())}
                own = (
                    one if isinstance(one, list | tuple | dict) else getattr(one, "__dict__", slots)
                )
                if not isinstance(own, dict):
                    values += own
                elif len(own) <= _MOST:
                    values += own.values()


def mapped(change: Callable[[Tensor], Tensor], value: object) -> object:
    """`value` with its tensors changed. If none is, it is the same object: a cache, for one."""
    old, shape = tree_flatten(value)
    new = [change(x) if isinstance(x, Tensor) else x for x in old]
    return (
        value if all(a is b for a, b in zip(old, new, strict=True)) else tree_unflatten(new, shape)
    )


def with_mapped(
    change: Callable[[Tensor], Tensor], args: Sequence[object], kwargs: Variables
) -> tuple[list[object], Variables]:
    return [mapped(change, x) for x in args], {k: mapped(change, x) for k, x in kwargs.items()}
