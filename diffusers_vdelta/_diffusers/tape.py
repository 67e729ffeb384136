"""Recording what a loop computes from a sample, out of the loop's sight.

A loop may end after any step, and the scheduler is not told. So autograd cannot be left on between
steps, and a step cannot return a sample that requires a gradient. It returns one that keeps its
graph to itself, and switches autograd on for each function or model that it is passed to.
"""

import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from types import CodeType

import torch
from torch import Tensor
from torch.nn import Module
from torch.utils._pytree import tree_leaves

from .intercept import Call, intercepted, is_compiling, mapped, reachable, with_mapped
from .parts import CallInfo, Pipeline, Variables, call_stack, pipeline_of

# These ask about autograd, or hand the values on to something that knows nothing of it.
_UNRECORDED = {"requires_grad", "requires_grad_", "grad", "grad_fn", "is_leaf", "data", "numpy"}
_UNRECORDED |= {"__array__", "__dlpack__", "__repr__", "__float__"}


class _Recorded(Tensor):
    """It requires no gradient, and shares its memory with `graph`, which does."""

    graph: Tensor
    tape: "Tape"

    @classmethod
    def __torch_function__(
        cls, func: Call, types: object, args: Sequence[object] = (), kwargs: Variables | None = None
    ) -> object:
        with torch._C.DisableTorchFunctionSubclass():
            if is_compiling():
                return func(*args, **(kwargs or {}))
            name = getattr(func, "__name__", "")
            if name in ("__get__", "__set__"):  # of a property
                name = getattr(getattr(func, "__self__", None), "__name__", "")
            if name in _UNRECORDED or (kwargs or {}).get("out") is not None:
                return func(*args, **(kwargs or {}))
            writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            return _record(func, args, kwargs or {}, writes)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: object) -> Tensor:
        return self.detach().clone()


def graph_of(x: Tensor) -> Tensor:
    return x.graph if isinstance(x, _Recorded) and not x.requires_grad else x


def _tapes(values: object) -> list["Tape"]:
    return [x.tape for x in tree_leaves(values) if isinstance(x, _Recorded)]


def stop_recording(values: object) -> None:
    """Make plain tensors of those in `values`, and of all that were recorded with them."""
    for tape in _tapes(values):
        tape.stop()


def _record(
    call: Call,
    args: Sequence[object],
    kwargs: Variables,
    writes: bool = False,
    model: Module | None = None,
) -> object:
    """Make a call of a function, which `writes` to its first argument or not, or of a `model`."""
    tape = next(iter(_tapes((args, kwargs))), None)
    if tape and tape.is_over():
        tape.stop()
    if not tape or not tape.tensors:
        return call(*args, **kwargs)
    given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
    # If the loop records a graph of its own here, it gets ours with it.
    is_users = torch.is_grad_enabled() and any(
        x.requires_grad for x in (*given, *(() if model is None else model.parameters()))
    )
    written = args[0] if writes and not is_users else None
    if type(written) is Tensor and not written.requires_grad:
        tape.adopt(written, written.detach())
    args, kwargs = with_mapped(graph_of, args, kwargs)
    with torch.enable_grad():
        output = call(*args, **kwargs)
    if written is not None and output is args[0]:
        return written
    return output if is_users else mapped(tape.hidden, output)


def _unrecorded(call: Call, args: Sequence[object], kwargs: Variables) -> object:
    args, kwargs = with_mapped(lambda x: x if graph_of(x) is x else x.detach(), args, kwargs)
    return call(*args, **kwargs)


def _call_of(pipe: Pipeline | None) -> tuple[int, CodeType] | None:
    """What tells the frame of the pipeline's call, without keeping its variables alive."""
    own = [(id(f), f.f_code) for f in call_stack() if pipe is not None and pipeline_of(f) is pipe]
    return own[-1] if own else None


def _loop_variables() -> list[object]:
    """Those of the function that called `step`, among which are its models."""
    ours = ("torch.", __name__.partition(".")[0] + ".")
    loop = next(f for f in call_stack() if not f.f_globals.get("__name__", "").startswith(ours))
    parts = getattr(loop.f_locals.get("self"), "_modules", None)
    return [*loop.f_locals.values(), *map(loop.f_globals.get, loop.f_code.co_names), parts]


class Tape:
    """The tensors that one sample has led to. Only they keep it alive."""

    def __init__(self, caller: CallInfo, undo: ExitStack):
        """Closing `undo` stops it."""
        self.tensors = weakref.WeakValueDictionary[int, Tensor]()
        self._call = None if caller.is_watched else _call_of(caller.pipe)
        holders = _loop_variables() if caller.pipe is None else [caller.pipe]
        # Taken as a whole, a model can use checkpoints or its compiled graph.
        relays = ExitStack()
        self._close = weakref.finalize(self, relays.close)
        for model in (one for one in reachable(holders) if isinstance(one, Module)):
            relays.enter_context(intercepted(model, partial(_record, model=model)))
            if hasattr(model, "decode") and isinstance(
                part := getattr(model, "decoder", 0), Module
            ):
                relays.enter_context(intercepted(part, _unrecorded))
        stop = weakref.WeakMethod(self.stop)
        undo.callback(lambda: (method := stop()) and method())

    def start(self, leaf: Tensor) -> Tensor:
        with torch.enable_grad():
            return self.hidden(leaf.clone())  # pipelines may write to it

    def hidden(self, x: Tensor) -> Tensor:
        return self.adopt(x.detach(), x) if x.requires_grad and type(x) is Tensor else x

    def adopt(self, x: Tensor, graph: Tensor) -> Tensor:
        vars(x).update(graph=graph, tape=self)
        x.__class__, self.tensors[id(x)] = _Recorded, x
        return x

    def is_over(self) -> bool:
        """Whether the pipeline's call has returned, as after an `_interrupt`."""
        return bool(self._call) and all((id(f), f.f_code) != self._call for f in call_stack())

    def stop(self) -> None:
        for x in [*self.tensors.values()]:
            x.__class__ = Tensor
            del vars(x)["graph"], vars(x)["tape"]
        self.tensors.clear()
        self._close()
