"""The names in a pipeline's code between its last scheduler step and its VAE's `decode`.

A VAE cannot say how its latents are scaled, since pipelines ignore statistics that it holds. The
names that a pipeline's code mentions make a good first guess, which `check` then puts to the test.
"""

import dis
import functools
import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType
from typing import Any

from .parts import is_modular

_SLICE = ":"


@dataclass(frozen=True)
class BytecodeHints:
    """Attributes are written with their dot. With no code to read, all parts are empty."""

    loop: tuple[str, ...] = ()  # up to the last step
    tail: tuple[str, ...] = ()  # from there to the last decode
    rest: tuple[str, ...] = ()

    def uses(self, *words: str) -> bool:
        """Whether a name in the tail has one of `words` in it."""
        return any(word in name for name in self.tail for word in words)

    @property
    def slices(self) -> bool:
        return _SLICE in self.tail

    @property
    def permutes(self) -> bool:
        before = self.tail[: self.tail.index(".decode")] if self.tail else ()
        return bool({".permute", ".transpose", ".movedim"} & set(before))

    @property
    def pastes(self) -> bool:
        """Whether an inpainted crop is laid over its source."""
        return any("overlay" in name for name in self.tail + self.rest)


def _names(code: CodeType, scope: dict[str, Any], owner: Any, seen: set[Any]) -> Iterator[str]:
    """In the order of the source, with the owner's methods and the module's functions inlined."""
    decoding = False  # a method is loaded before its arguments, so `.decode` waits for them
    for instruction in dis.get_instructions(code):
        operation, value = instruction.opname, instruction.argval
        if operation == "KW_NAMES":  # which Python 3.11 does not look up
            value = code.co_consts[instruction.arg or 0]
        if decoding and operation.startswith(("STORE", "RETURN", "POP_TOP", "LIST_APPEND")):
            decoding = False
            yield ".decode"
        if isinstance(value, CodeType):
            yield from _names(value, scope, owner, seen)
        elif "SLICE" in operation or isinstance(value, slice):
            yield _SLICE
        elif operation in ("LOAD_ATTR", "LOAD_METHOD"):
            decoding |= value == "decode"
            yield from [f".{value}"] * (value != "decode")
            yield from _inlined(inspect.getattr_static(owner, value, None), owner, seen)
        elif operation == "LOAD_GLOBAL":
            yield value
            if getattr(scope.get(value), "__module__", None) == scope.get("__name__"):
                yield from _inlined(scope.get(value), owner, seen)
        elif operation.startswith(("LOAD", "KW_NAMES")):
            values = value if isinstance(value, tuple) else (value,)
            yield from (one for one in values if isinstance(one, str) and one.isidentifier())


def _inlined(function: Any, owner: Any, seen: set[Any]) -> Iterator[str]:
    if isinstance(function, staticmethod | classmethod):
        function = function.__func__
    if not isinstance(function, FunctionType):
        return
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None)
    is_base = function.__module__.endswith(("pipeline_utils", "modular_pipeline"))
    if code is not None and not is_base and function not in seen:
        yield from _names(code, function.__globals__, owner, seen | {function})


def _names_of(cls: type) -> list[str]:
    """A `__call__` that runs no step may leave that to its parent's."""
    calls = [vars(base)["__call__"] for base in cls.__mro__ if "__call__" in vars(base)]
    scripts = (list(_inlined(call, cls, set())) for call in calls)
    first = next(scripts, [])
    return first if ".step" in first else next((s for s in scripts if ".step" in s), first)


@functools.lru_cache(maxsize=32)
def _script(classes: tuple[type, ...]) -> BytecodeHints:
    names = tuple(name for cls in classes for name in _names_of(cls))
    if ".step" not in names:
        return BytecodeHints()
    start = len(names) - names[::-1].index(".step")
    stop = len(names) - names[::-1].index(".decode") if ".decode" in names[start:] else start
    return BytecodeHints(names[:start], names[start:stop], names[stop:])


def _leaves(block: Any) -> Iterator[type]:
    for child in getattr(block, "sub_blocks", {}).values():
        yield from _leaves(child)
    yield type(block)


def hints_of(pipe: Any) -> BytecodeHints:
    if is_modular(pipe):
        return _script(tuple(_leaves(vars(pipe).get("_blocks") or pipe.blocks)))
    return _script((vars(type(pipe)).get("_vdelta_stock", type(pipe)),))
