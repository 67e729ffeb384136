"""Asking a pipeline what its denoiser would say to another starting sample.

Only the pipeline knows how it scales, packs and conditions its sample, and how it applies guidance.
So it is called again with the same draws, the starting sample is swapped for another wherever it
is used, and the call is abandoned at its first `scheduler.step`.
"""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from diffusers import DiffusionPipeline, SchedulerMixin
from torch import Tensor

from .intercept import Call, Swap, is_compiling, replaced
from .invocation import Invocation
from .parts import Variables, pipelines_in, uncompiled
from .watch import unwatched

_ENCODERS = ("encode_prompt", "encode_image")  # too slow to repeat, and they draw no noise
_REPLAYING = ContextVar("replaying", default=False)


class NoStep(BaseException):
    """A replay took no step, as when the pipeline is told to `_interrupt`."""


class _FirstStep(BaseException):
    """Ends a replay. Neither is an `Exception`, so the pipeline's own handlers let them pass."""


def is_replaying() -> bool:
    return _REPLAYING.get()


def end_replay(inputs: Mapping[str, Tensor]) -> None:
    """Call with the `inputs` of each step. It does nothing unless this is a replay."""
    if _REPLAYING.get():
        raise _FirstStep(inputs)


class Replay:
    """Replays the start of one call."""

    def __init__(self, invocation: Invocation):
        self._pipe, self._invocation = invocation.pipe, invocation
        self._encoded: dict[str, list[object]] = {name: [] for name in _ENCODERS}
        self._unread: dict[str, Iterator[object]] = {}

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Keep the encoded prompts for the replays."""
        with ExitStack() as stack:
            for name in _ENCODERS:
                if getattr(self._pipe, name, None):
                    stack.enter_context(replaced(self._pipe, name, self._recorder))
            yield

    def _recorder(self, pipe: DiffusionPipeline, name: str) -> Call:
        method = getattr(pipe, name)

        @functools.wraps(method)
        def encode(*args: object, **kwargs: object) -> object:
            if _REPLAYING.get() and (known := next(self._unread[name], None)) is not None:
                return known
            result = method(*args, **kwargs)
            self._encoded[name].append(result)
            return result

        return encode

    def first_step(self, pair: tuple[Tensor, Tensor] | None = None) -> dict[str, Tensor]:
        """The inputs of the first step, by name, if the run starts from the second of `pair`
        in place of the first. They have a graph back to it if it requires a gradient."""
        _check_interrupt(self._pipe)
        self._unread = {name: iter([*results]) for name, results in self._encoded.items()}
        swap = _EqualSwap(self._pipe, pair)
        with ExitStack() as stack:
            now = self._invocation.draws_now()
            stack.callback(now.restore, self._invocation.draws)
            stack.callback(lambda: [g.set_state(state) for g, state in swap.drawn.items()])
            stack.callback(_REPLAYING.reset, _REPLAYING.set(True))
            for pipe in pipelines_in(self._pipe):
                own = vars(pipe)
                for one in (pipe, *(v for v in own.values() if isinstance(v, SchedulerMixin))):
                    stack.enter_context(_preserved(one))
                # A compiled model would be compiled again, for the backward pass.
                own.update(
                    {k: uncompiled(v) for k, v in own.items() if isinstance(v, torch.nn.Module)}
                )
                own["_progress_bar_config"] = {"disable": True}
            try:
                again = self._invocation.again(now)
                with unwatched(), torch.no_grad(), swap.installed(is_eager=True):
                    again.run()
            except _FirstStep as step:
                return dict(step.args[0])
        raise NoStep


class _EqualSwap(Swap):
    """Puts `new` in place of a tensor that equals `old`."""

    def __init__(self, pipe: DiffusionPipeline, pair: tuple[Tensor, Tensor] | None):
        super().__init__(pipe)
        self._pair, self.is_on, self._is_found = pair, True, False
        self._seen: list[tuple[Tensor, Tensor]] = []  # comparing waits for the device: do it once
        self.drawn: dict[torch.Generator, Tensor] = {}  # with their states before that

    def swapped(self, x: Tensor) -> Tensor:
        if self._pair is None:
            return x
        old, new = self._pair
        if x.shape != old.shape or x.device != old.device or x.requires_grad:
            return x
        if (known := next((given for seen, given in self._seen if seen is x), None)) is not None:
            return known
        is_old = x.is_floating_point() and torch.equal(x.to(old.dtype), old)
        if is_old and new.requires_grad and not self._is_found:
            torch.set_grad_enabled(True)  # from here on, so that the encoders record nothing
        self._is_found |= is_old
        self._seen.append((x, new.to(x.dtype, copy=True) if is_old else x))
        return self._seen[-1][1]

    def __torch_function__(
        self,
        func: Call,
        types: object,
        args: Sequence[object] = (),
        kwargs: Variables | None = None,
    ) -> object:
        if is_compiling():
            return func(*args, **(kwargs or {}))
        _check_interrupt(self._pipe)
        if isinstance(generator := (kwargs or {}).get("generator"), torch.Generator):
            self.drawn.setdefault(generator, generator.get_state())
        return super().__torch_function__(func, types, args, kwargs)


def _check_interrupt(pipe: DiffusionPipeline) -> None:
    if getattr(pipe, "_interrupt", False):
        raise NoStep


@contextmanager
def _preserved(owner: object) -> Iterator[None]:
    """Put the attributes of `owner` back afterwards, but for an `_interrupt` that came since."""
    own = vars(owner)
    before = dict(own)
    own.update({k: copy.copy(v) for k, v in before.items() if type(v) in (list, dict, set)})
    try:
        yield
    finally:
        if own.get("_interrupt"):
            before["_interrupt"] = own["_interrupt"]
        own.update(before)
        for name in own.keys() - before.keys():
            del own[name]
