"""Steering latents by the image that they decode to, on a budget of VAE calls."""

import sys

import torch
from torch import Tensor

from .._maths.metrics import Metrics
from .._pipelines.codec import Codec
from .._pipelines.surrogate import Surrogate, surrogate_of
from .._targets.target import Targets
from .spaces import Change, Space

_DEFAULT_CALLS = 6
_LAST_CALLS = 2  # kept for the finished latents
_MOST_LAST_CALLS = 4


def budget(codec: Codec, calls: int | None) -> int:
    """The most VAE calls in a run. An `AutoencoderTiny` is cheap enough for every step."""
    return calls or (sys.maxsize if codec.is_tiny else _DEFAULT_CALLS)


def is_due(calls: int, step: int, remaining: int) -> bool:
    """Whether `step` is one of `calls` that are spread evenly over the steps before the last."""
    steps = step + remaining + 1
    return calls >= steps - 1 or (step + 1) * (calls + 1) // steps > step * (calls + 1) // steps


class DecodedSpace(Space):
    """Between real decodes, a linear decoder stands in, corrected by its last known error.

    Changes always go back through the linear encoder: adding encode(projected) - encode(decoded)
    costs more calls and gives worse images on the benchmark's model.
    """

    def __init__(self, target: Targets, codec: Codec, calls: int | None, frames: int):
        super().__init__(target, frames)
        self._codec = codec
        self._calls = budget(codec, calls)
        self._last_calls = min(max(_LAST_CALLS, self._calls // 5), _MOST_LAST_CALLS, self._calls)
        self._left = self._calls
        self._error: Tensor | None = None
        self._surrogate: Surrogate | None = None

    def _linear(self, z: Tensor) -> Surrogate:
        if self._surrogate is None:
            self._surrogate = surrogate_of(self._codec, z.device)
        return self._surrogate

    def view(self, z: Tensor) -> Tensor:
        self._left -= 1
        return self._codec.decode(z.float(), self._frames).clamp(0, 1)

    def _estimate(self, z: Tensor, step: int, remaining: int) -> Tensor:
        linear = self._linear(z).decode(z.float())
        due = is_due(self._calls - self._last_calls, step, remaining)
        if due and self._left > self._last_calls:
            x = self.view(z)
            self._error = x - linear
            return x
        if self._error is not None and self._error.shape == linear.shape:
            linear += self._error
        return linear.clamp_(0, 1)

    def observe(self, z: Tensor, step: int, remaining: int) -> Metrics:
        return self.measure(self._estimate(z, step, remaining) if remaining else self.view(z))

    def steer(self, z: Tensor, step: int, remaining: int) -> Change:
        x = self._estimate(z, step, remaining)
        y = self.bound(x).steer(x)
        return self._linear(z).encode_change(y - x), *self.bound(x).compare(x, y)

    def finish(self, z: Tensor, dtype: torch.dtype) -> Change:
        seen = []
        for _ in range(max(1, min(self._left, _MOST_LAST_CALLS))):
            x = self.view(z)
            y = self.bound(x).steer(x)
            z = z + self._linear(z).encode_change(y - x)
            seen.append(self.measure(x))
        return z, seen[0], self.measure(y)
