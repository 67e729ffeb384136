"""Asking a pipeline what its denoiser would say to another starting sample.

Only the pipeline knows how it scales, packs and conditions its sample, and how it applies guidance.
So it is called again with the same draws, the starting sample is swapped for another wherever it
is used, and the call is abandoned at its first `scheduler.step`.
"""

import copy
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import torch
from diffusers import DiffusionPipeline, SchedulerMixin
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from .invocation import Invocation
from .watch import unwatched

_ENCODERS = ("encode_prompt", "encode_image")  # too slow to repeat, and they draw no noise
_REPLAYING = ContextVar("replaying", default=False)


class _FirstStep(BaseException):
    """Ends a replay. It is no `Exception`, so that the pipeline's own handlers let it pass."""

    def __init__(self, model_output: Tensor):
        self.model_output = model_output


def end_replay(model_output: Tensor) -> None:
    """Call at the start of `step`. It does nothing unless this is a replay."""
    if _REPLAYING.get():
        raise _FirstStep(model_output)


class _Swap(TorchFunctionMode):
    """Gives every torch function `new` in place of a tensor that equals `old`."""

    def __init__(self, old: Tensor, new: Tensor):
        super().__init__()
        self._old, self._new = old, new
        self._seen: list[tuple[Tensor, Tensor]] = []  # comparing waits for the device: do it once
        self._is_found = False

    def _swapped(self, x: Tensor) -> Tensor:
        old = self._old
        if x.shape != old.shape or x.device != old.device or x.requires_grad:
            return x
        if (known := next((new for seen, new in self._seen if seen is x), None)) is not None:
            return known
        new = x
        if x.is_floating_point() and torch.equal(x.to(old.dtype), old):
            if self._new.requires_grad and not self._is_found:
                torch.set_grad_enabled(True)  # from here on, so that the encoders record nothing
            self._is_found, new = True, self._new.to(x.dtype, copy=True)
        self._seen.append((x, new))
        return new

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        args, kwargs = tree_map_only(Tensor, self._swapped, (args, kwargs or {}))
        return func(*args, **(kwargs or {}))


class Replay:
    """One call of a pipeline under `constrain`. Run that call inside `recording`."""

    def __init__(self, pipe: DiffusionPipeline, invoke: Callable[[], Invocation]):
        """`invoke()` makes an `Invocation` of the call, which notes the generators' state."""
        self._pipe, self._invoke, self._start = pipe, invoke, invoke()
        self._encoded: dict[str, list[object]] = {name: [] for name in _ENCODERS}
        self._unread: dict[str, Iterator[object]] = {}

    def _encode(self, name: str, method: Callable[..., object]) -> Callable[..., object]:
        @functools.wraps(method)
        def encode(*args: object, **kwargs: object) -> object:
            if _REPLAYING.get() and (known := next(self._unread[name], None)) is not None:
                return known
            result = method(*args, **kwargs)
            self._encoded[name].append(result)
            return result

        return encode

    def recording(self) -> AbstractContextManager[None]:
        """Keep the encoded prompts for the replays."""
        methods = {name: getattr(self._pipe, name, None) for name in _ENCODERS}
        kept = {name: self._encode(name, method) for name, method in methods.items() if method}
        return _attributes(self._pipe, kept)

    @contextmanager
    def rehearsing(self, scheduler: SchedulerMixin) -> Iterator[None]:
        """Put the scheduler and the generators back afterwards, as they are at the first step."""
        now = self._invoke()
        state = {k: copy.copy(v) if type(v) is list else v for k, v in vars(scheduler).items()}
        try:
            quiet = _attributes(self._pipe, {"_progress_bar_config": {"disable": True}})
            with quiet, torch.compiler.set_stance("force_eager"):  # `_Swap` cannot be compiled
                yield
        finally:
            now.rewind()
            vars(scheduler).update(state)

    def model_output(self, old: Tensor, new: Tensor) -> Tensor:
        """What the first step gets if the run starts from `new` in place of `old`.

        Call it inside `rehearsing`. It has a graph back to `new` if that requires a gradient.
        """
        self._unread = {name: iter([*results]) for name, results in self._encoded.items()}
        token = _REPLAYING.set(True)
        try:
            self._start.rewind()
            self._start.begin()
            with unwatched(), torch.no_grad(), _Swap(old.detach(), new):
                self._start.run()
        except _FirstStep as step:
            return step.model_output
        finally:
            _REPLAYING.reset(token)
        raise RuntimeError("A second call of the pipeline took no step. Leave out guide=True.")


@contextmanager
def _attributes(owner: object, values: Mapping[str, object]) -> Iterator[None]:
    """Set attributes of an instance for a while, without going through its `__setattr__`."""
    own = vars(owner)
    before = {name: own[name] for name in values if name in own}
    try:
        own.update(values)
        yield
    finally:
        for name in values:
            own.pop(name, None)
        own.update(before)
