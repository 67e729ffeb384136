"""Means over runs of consecutive frames, and smoothing in time."""

import math

import torch
from torch import Tensor

from .._device import full_precision


class Windows:
    """Every run of `size` frames in clips of `frames`. Values are (clips · frames, ...).

    A frame stands for the window that is centred on it, or for the nearest that fits in the clip.
    With a size of 1, every method returns what it is given.
    """

    def __init__(self, frames: int = 1, size: int = 1):
        self.frames, self.size = frames, min(size, frames)
        self._cache: dict[tuple[str, torch.dtype, torch.device], Tensor] = {}

    @property
    def matrix(self) -> Tensor:
        """(frames, frames): row f takes the mean over frame f's window."""
        index = torch.arange(self.frames)
        first = (index - self.size // 2).clamp(0, self.frames - self.size)[:, None]
        return ((index >= first) & (index < first + self.size)).double() / self.size

    def _make(self, name: str) -> Tensor:
        if name == "mean":
            return self.matrix
        if name == "spread":
            return self.matrix.T / self.matrix.T.sum(1, keepdim=True)
        eye = torch.eye(self.frames, dtype=torch.float64)
        bends = eye.diff(2, 0)  # Whittaker's smoother, which halves a period of two windows
        return torch.linalg.inv(eye + (self.size / math.pi) ** 4 * bends.T @ bends)

    def _apply(self, name: str, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        key = (name, values.dtype, values.device)
        if key not in self._cache:
            self._cache[key] = self._make(name).to(values.dtype).to(values.device)
        clips = values.reshape(len(values) // self.frames, self.frames, -1)
        with full_precision(values):
            return (self._cache[key] @ clips).view(values.shape)

    def mean(self, values: Tensor) -> Tensor:
        """For each frame, the mean over its window."""
        return self._apply("mean", values)

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each window, the mean over the windows that hold each frame."""
        return self._apply("spread", values)

    def smooth(self, values: Tensor) -> Tensor:
        """Without what changes faster than a window. A steady rise or fall is kept."""
        return self._apply("smooth", values)
