"""Means over runs of consecutive frames, and smoothing in time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._device import full_precision

_LONGEST = 8192  # frames that one matrix may span


class Windows:
    """Every run of `size` frames in clips of `frames`. Values are (clips · frames, ...).

    A frame stands for the window that is centred on it, or for the nearest that fits in the clip.
    With a size of 1, every method returns what it is given.

    Each operation is a matrix over `span` frames. A frame depends only on those a few windows
    away, so a longer clip is worked on in overlapping runs of that length.
    """

    def __init__(self, frames: int = 1, size: int = 1):
        self.frames, self.size = frames, min(size, frames)
        self.span = min(frames, max(256, 16 * self.size))
        self._cache: dict[tuple[str, torch.dtype, torch.device], Tensor] = {}
        if self.span > _LONGEST:
            raise ValueError(
                f"A window of {self.size:,} frames is beyond the limit of {_LONGEST // 16} for a "
                f"clip of more than {_LONGEST:,}. Use a shorter window."
            )

    @property
    def matrix(self) -> Tensor:
        """(span, span): row f takes the mean over frame f's window."""
        index = torch.arange(self.span)
        first = (index - self.size // 2).clamp(0, self.span - self.size)[:, None]
        return ((index >= first) & (index < first + self.size)).double() / self.size

    def _make(self, name: str) -> Tensor:
        if name == "spread":
            return self.matrix.T / self.matrix.T.sum(1, keepdim=True)
        eye = torch.eye(self.span, dtype=torch.float64)
        bends = eye.diff(2, 0)  # Whittaker's smoother, which halves a period of two windows
        return torch.linalg.inv(eye + (self.size / math.pi) ** 4 * bends.T @ bends)

    def multiply(self, matrix: Tensor, values: Tensor) -> Tensor:
        """`matrix @ values`, for (span, span) and (..., frames, columns)."""
        if self.span == self.frames:
            return matrix @ values
        margin, rows = self.span // 4, []
        for first in range(0, self.frames, 2 * margin):
            start = min(max(first - margin, 0), self.frames - self.span)
            own = matrix[first - start : first - start + 2 * margin]
            rows.append(own @ values[..., start : start + self.span, :])
        return torch.cat(rows, -2)

    def _apply(self, name: str, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        key = (name, values.dtype, values.device)
        if key not in self._cache:
            self._cache[key] = self._make(name).to(values.dtype).to(values.device)
        clips = values.reshape(len(values) // self.frames, self.frames, -1)
        with full_precision(values):
            return self.multiply(self._cache[key], clips).view(values.shape)

    def mean(self, values: Tensor) -> Tensor:
        """For each frame, the mean over its window.

        Verdicts rest on it, so it is no product of matrices, which TF32 would round.
        """
        if self.size == 1:
            return values
        means = values.unflatten(0, (-1, self.frames)).unfold(1, self.size, 1).mean(-1)
        first = torch.arange(self.frames, device=values.device) - self.size // 2
        return means.index_select(1, first.clamp_(0, self.frames - self.size)).flatten(0, 1)

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each window, the mean over the windows that hold each frame."""
        return self._apply("spread", values)

    def smooth(self, values: Tensor, joins: Sequence[int] = ()) -> Tensor:
        """Without what changes faster than a window. A steady rise or fall is kept, and so is a
        step before any of the frames `joins` of a single clip."""
        if joins:
            pieces = values.tensor_split([*joins])
            return torch.cat([Windows(len(piece), self.size).smooth(piece) for piece in pieces])
        return self._apply("smooth", values)
