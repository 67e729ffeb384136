"""The smoothest curves in time whose means over each window lie between bounds."""

import copy

import torch
from torch import Tensor

from ..windows import Windows

_ITERATIONS = 100
_PINNED = 1e3


class Smoothest:
    """Minimises Σ (v[f+1] - v[f])² + Σ v[f]² / (4 · window)² for each column of v, by ADMM.

    v is 0 at frames that are not `movable`. Each call starts from the last one's multipliers.
    """

    def __init__(self, windows: Windows, movable: Tensor):
        if not movable.all():  # pinned frames make each run of the clip differ from the others
            windows = copy.copy(windows)
            windows.span = windows.frames
        self._multiply, movable = windows.multiply, movable[: windows.span]
        eye = torch.eye(windows.span, dtype=torch.float64)
        steps, self._mean = eye.diff(dim=0), windows.matrix
        cost = steps.T @ steps + eye * (1 / (4 * windows.size) ** 2 + _PINNED * ~movable)
        rho = 30 / windows.size
        self._solve = torch.linalg.solve(cost + rho * self._mean.T @ self._mean, rho * self._mean.T)
        self._response = self._mean @ self._solve
        self._state: tuple[Tensor, Tensor] | None = None

    def __call__(self, lower: Tensor, upper: Tensor) -> Tensor:
        """All are (frames, ...), float64."""
        shape, lower, upper = lower.shape, lower.flatten(1), upper.flatten(1)
        means, dual = self._state or (torch.zeros_like(lower), torch.zeros_like(lower))
        for _ in range(_ITERATIONS):
            bounded = (means + dual).clamp_(lower, upper)
            dual = dual + means - bounded
            means = self._multiply(self._response, bounded - dual)
        self._state = means, dual
        return self._multiply(self._solve, bounded - dual).view(shape)
