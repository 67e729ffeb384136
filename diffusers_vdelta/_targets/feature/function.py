"""Calling the user's function from images to shares, and checking what it returns."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ..._device import upload
from ..._projection import shares
from .resize import resize

Function = Callable[[Tensor], Tensor | np.ndarray]

_TRIALS = ((3, 64), (3, 224), (3, 32), (1, 28), (1, 32))  # channels and sides of trial pictures


class BadShares(ValueError):
    """The function has returned something other than shares."""


def call(function: Function, x: Tensor, count: int | None = None) -> Tensor:
    """The `count` shares of each of the images `x`, scaled to a sum of one. Bad ones are NaN."""
    try:
        result = function(x.to(torch.float32, copy=True))  # it may work in place
    except RuntimeError as error:
        if not x.requires_grad or isinstance(error, torch.OutOfMemoryError):
            raise
        # NumPy, for one, refuses a tensor with a gradient.
        result = function(x.detach().to(torch.float32, copy=True))
    w = result
    if not isinstance(w, Tensor):
        with suppress(TypeError, ValueError, RuntimeError):
            w = torch.as_tensor(np.array(w, dtype=np.float64))
    if not isinstance(w, Tensor) or w.ndim != 2 or len(w) != len(x) or w.shape[1] < 2:
        found = f"shape {tuple(w.shape)}" if isinstance(w, Tensor) else type(w).__name__
        raise BadShares(
            f"function must return shares of shape (N, m), with m ≥ 2; for {len(x)} image(s) it "
            f"returned {found}. Average over the pixels; for one quantity q, return q and 1 - q."
        )
    if count not in (None, w.shape[1]):
        raise BadShares(
            f"function returns {w.shape[1]} shares for each image, but the target has {count}. "
            "Give one share for each of the function's."
        )
    w = upload(w, x)
    return shares(w.clamp_min(0).where(w > -1e-4, torch.nan))  # 1 - q may round to below zero


def check(w: Tensor) -> Tensor:
    """Raise unless `call` has found shares in every image."""
    if not (w.sum(1) > 0).all():
        raise BadShares(
            "function returned NaN, infinity, a negative share or nothing but zeros. Turn logits "
            "into shares with softmax, keep divisors above zero, and run a model in float32."
        )
    return w


@torch.no_grad()
def try_out(function: Function, count: int) -> None:
    """Raise if `function` returns bad shares for every trial picture that it takes.

    One that takes none of them, as for their size or device, is checked when it is first used.
    """
    generator, faults = torch.Generator().manual_seed(0), []
    for channels, side in _TRIALS:
        x = resize(
            torch.rand(3 if count == 2 else 2, channels, 8, 8, generator=generator), (side, side)
        )
        try:
            check(call(function, x, count))
        except BadShares as fault:
            faults.append(fault)
        except Exception:
            continue
        else:
            return
    if faults:
        raise faults[0]
