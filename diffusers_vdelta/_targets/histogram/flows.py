"""How many pixels must cross each edge between bins. Shares and bounds are (..., bins)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._projection import solve

Flow = Callable[[Tensor, Tensor, Tensor], Tensor]


def kl_flow(w: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The share that crosses each edge downwards, (..., bins + 1), to turn w into w*."""
    return torch.nn.functional.pad((solve(w, lower, upper) - w).cumsum(-1), (1, 0))


def short_flow(w: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Likewise, but what a bin has too much or too little is settled with the nearest bins.

    w* shares it out among all the bins, and so moves every tone a little for the sake of one.
    """

    def sweep(least: np.ndarray, most: np.ndarray) -> np.ndarray:
        flow = np.zeros((*least.shape[:-1], least.shape[-1] + 1))
        floor, ceiling = (v.cumsum(-1) - v.sum(-1, keepdims=True) for v in (most, least))
        for j in range(least.shape[-1] - 1):
            nearest = np.clip(0, flow[..., j] + least[..., j], flow[..., j] + most[..., j])
            flow[..., j + 1] = nearest.clip(floor[..., j], ceiling[..., j])
        return flow

    least, most = (lower - w).numpy(), (upper - w).numpy()
    upwards, downwards = sweep(least, most), -sweep(least[..., ::-1], most[..., ::-1])[..., ::-1]
    return torch.from_numpy((upwards + downwards) / 2)
