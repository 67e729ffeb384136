"""Standing between a pipeline and its tensors or models, with no effect on other threads."""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import ModuleType

import torch
from torch import Tensor, overrides
from torch._guards import CompileContext
from torch.nn import Module
from torch.utils._device import DeviceContext
from torch.utils._pytree import tree_flatten, tree_unflatten

from .._protocols import Pipeline, Variables
from .parts import denoisers

Call = Callable[..., object]
Handler = Callable[[Call, Sequence[object], Variables], object]  # makes the call, in its own way

_LOCK = threading.RLock()
_DEPTH, _MOST = 3, 256  # how far `reachable` looks: not into a tokenizer's vocabulary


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


class _Relay:
    """Takes the place of a model's call. Unlike a hook, it stays outside of a compiled graph."""

    def __init__(self, model: Module, name: str):
        self.model, self.own, self.call = model, vars(model).get(name), getattr(model, name)
        self.handlers: list[tuple[int, Handler, bool]] = []

    def __reduce__(self) -> tuple[object, ...]:
        return functools.partial, (Module._call_impl, self.model)

    def __call__(self, *args: object, **kwargs: object) -> object:
        call = self.call
        if not is_compiling():
            own = [one for one in self.handlers if one[0] == threading.get_ident()]
            if any(is_eager for _, _, is_eager in own):
                call = functools.partial(Module._call_impl, self.model)
            if own:
                return own[-1][1](call, args, kwargs)
        return call(*args, **kwargs)


@contextmanager
def intercepted(model: Module, handler: Handler, is_eager: bool = False) -> Iterator[None]:
    """Pass this thread's calls of `model` to `handler`. `is_eager` skips `model.compile()`."""
    name = "_call_impl" if model._compiled_call_impl is None else "_compiled_call_impl"
    entry, own = (threading.get_ident(), handler, is_eager), vars(model)
    with _LOCK:
        relay: _Relay = own[name] if isinstance(own.get(name), _Relay) else _Relay(model, name)
        own[name], relay.handlers = relay, [*relay.handlers, entry]
    try:
        yield
    finally:
        with _LOCK:
            relay.handlers = [one for one in relay.handlers if one is not entry]
            if not relay.handlers and own.get(name) is relay:
                if relay.own is None:
                    del own[name]
                else:
                    own[name] = relay.own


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
