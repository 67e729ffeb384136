"""The paper's comparison: the same run with and without the projection."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._callback import VDeltaCallback
from .._files.images import as_tensor
from .._scheduler import VDeltaScheduler
from .._targets.block.partition import Grid
from .._targets.block.target import BlockTarget
from .._targets.checks import Delta
from .._targets.functions import measure
from ._images import normalise
from ._pipeline import ToyPipeline

_METRICS = ("V", "V_delta", "E_block")
COLUMNS = ("run", "step", *_METRICS, "E_pix")


def pixel_error(p: Tensor, data: Tensor) -> Tensor:
    """E_pix: the mean squared error of distributions (..., H, W) at the data image's total."""
    return (p * data.sum() - data).square().mean((-2, -1))


@dataclass
class Trajectory:
    """One run, from step 0."""

    curves: dict[str, list[float]]  # V, V_delta, E_block and E_pix
    states: dict[int, Tensor]  # the distributions (H, W) at the steps that were kept


def compare(
    pipe: ToyPipeline,
    start: Tensor | np.ndarray,
    steps: int = 40,
    delta: Delta = 0.01,
    seed: int = 0,
    every: int = 1,
) -> dict[str, Trajectory]:
    """Run `pipe` from the image `start`, plain ("base") and projected ("proj").

    `delta` is a share, or a percentage of each block's own such as "10%". `seed` is that of the
    scheduler's perturbation. States are kept at `every` steps and the last.
    """
    blocks = Grid.of(pipe.config.rows, pipe.config.columns)
    q = normalise(pipe.data)[None, None]
    masses = blocks.at(q.shape[2], q.shape[3], q.device).sums(q)
    target = BlockTarget.from_masses(masses.view(blocks.shape), delta)
    stock = pipe.scheduler
    base = _trace(pipe, target, start, steps, seed, every)
    try:
        pipe.scheduler = VDeltaScheduler.wrap(stock, target, mode="sample")
        return {"base": base, "proj": _trace(pipe, target, start, steps, seed, every)}
    finally:
        pipe.scheduler = stock


def _trace(
    pipe: ToyPipeline,
    target: BlockTarget,
    start: Tensor | np.ndarray,
    steps: int,
    seed: int,
    every: int,
) -> Trajectory:
    p_0 = normalise(as_tensor(start).double())
    callback, states, errors = VDeltaCallback(target), {0: p_0}, []

    def on_step_end(
        pipe: ToyPipeline, i: int, t: Tensor, tensors: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        p = tensors["latents"][0, 0]
        errors.append(pixel_error(p, pipe.data).item())
        if (i + 1) % every == 0 or i + 1 == steps:
            states[i + 1] = p
        return callback.callback_fn(pipe, i, t, tensors)

    generator = torch.Generator().manual_seed(seed)
    pipe(1, generator, steps, start, output_type="latent", callback_on_step_end=on_step_end)
    first, rows = measure(p_0, target), callback.log.rows
    curves = {
        name: [getattr(first, name).item(), *(row[f"{name}_after"] for row in rows)]
        for name in _METRICS
    }
    return Trajectory({**curves, "E_pix": [pixel_error(p_0, pipe.data).item(), *errors]}, states)
