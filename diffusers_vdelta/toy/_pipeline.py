"""The paper's experiment: reverse diffusion towards flat blocks, plain and projected."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from diffusers import DiffusionPipeline, ImagePipelineOutput
from torch import Tensor

from .._callback import VDeltaCallback
from .._files.colour import check_pixels
from .._files.images import as_tensor
from .._scheduler import VDeltaScheduler
from .._targets.block.partition import Grid
from .._targets.block.target import BlockTarget
from .._targets.checks import Delta, check_choice
from .._targets.functions import measure
from ._scheduler import ToyScheduler, normalise

_METRICS = ("V", "V_delta", "E_block")


class ToyPipeline(DiffusionPipeline):
    """There is no network: the data image, `block_image` of these arguments, takes its place.

    It is the attribute `data`, which any float64 image (H, W) in [0, 1] can replace.
    """

    _callback_tensor_inputs: ClassVar[list[str]] = ["latents"]

    def __init__(
        self,
        scheduler: ToyScheduler,
        size: int = 128,
        rows: int = 4,
        columns: int = 4,
        pattern: str = "checkerboard",
        pattern_seed: int = 7,
    ):
        super().__init__()
        self.register_modules(scheduler=scheduler)
        self.register_to_config(
            size=size, rows=rows, columns=columns, pattern=pattern, pattern_seed=pattern_seed
        )
        self.data = block_image(size, (rows, columns), pattern, pattern_seed)

    @torch.no_grad()
    def __call__(
        self,
        batch_size: int = 1,
        generator: torch.Generator | list[torch.Generator] | None = None,
        num_inference_steps: int = 40,
        latents: Tensor | np.ndarray | None = None,
        output_type: str = "pil",
        return_dict: bool = True,
        callback_on_step_end: Callable[..., dict[str, Tensor]] | None = None,
    ) -> ImagePipelineOutput | tuple[object]:
        """Run from `latents`, (H, W) or (B, 1, H, W), or else from uniform noise.

        `output_type="latent"` gives the float64 distributions. "pt", "np" and "pil" give them at
        the data image's total, clipped to [0, 1].
        """
        check_choice("output_type", output_type, ("pil", "np", "pt", "latent"))
        p = normalise(
            self._noise(batch_size, generator) if latents is None else self._given(latents)
        )
        q = normalise(self.data).expand_as(p)
        self.scheduler.set_timesteps(num_inference_steps)
        for i, t in enumerate(self.progress_bar(self.scheduler.timesteps)):
            p = self.scheduler.step(q, t, p, generator=generator).prev_sample
            if callback_on_step_end is not None:
                p = callback_on_step_end(self, i, t, {"latents": p}).get("latents", p)
        x = p if output_type == "latent" else (p * self.data.sum()).clamp(0, 1)
        images = x.permute(0, 2, 3, 1).numpy() if output_type in ("np", "pil") else x
        if output_type == "pil":
            images = self.numpy_to_pil(images)
        return ImagePipelineOutput(images) if return_dict else (images,)

    def _noise(
        self, batch_size: int, generator: torch.Generator | list[torch.Generator] | None
    ) -> Tensor:
        generators = generator if isinstance(generator, list) else [generator] * batch_size
        if len(generators) != batch_size or batch_size < 1:
            raise ValueError(
                f"batch_size={batch_size} must be positive, with one generator or one for each."
            )
        shape = (1, *self.data.shape)
        return torch.stack(
            [torch.rand(shape, generator=g, dtype=torch.float64) for g in generators]
        )

    def _given(self, latents: Tensor | np.ndarray) -> Tensor:
        x = as_tensor(latents).to("cpu", torch.float64)
        if x.shape[-2:] != self.data.shape or not (x >= 0).all():
            raise ValueError(
                f"latents must be non-negative and end in the shape {tuple(self.data.shape)}; "
                f"got {tuple(x.shape)}."
            )
        return x.reshape(-1, 1, *self.data.shape)


def block_image(
    size: int = 128, blocks: tuple[int, int] = (4, 4), pattern: str = "checkerboard", seed: int = 7
) -> Tensor:
    """A float64 (size, size) image that is constant on each of (rows, columns) blocks.

    `pattern` is "checkerboard" (0.9 and 0.1), "random" (uniform) or "bernoulli" (0 and 1).
    """
    check_choice("pattern", pattern, ("checkerboard", "random", "bernoulli"))
    check_pixels(size, size, "The toy image")
    grid = Grid.of(*blocks).at(size, size, torch.device("cpu"))
    if pattern == "checkerboard":
        values = np.where(np.indices(blocks).sum(0) % 2 == 0, 0.9, 0.1)
    else:
        values = np.random.default_rng(seed).uniform(size=blocks)
        if pattern == "bernoulli":  # the largest draw is lit in any case: black has no shares
            values = (values >= min(0.5, values.max())).astype(np.float64)
    return grid.spread(torch.from_numpy(values).view(1, 1, -1))[0, 0]


# The same run with and without the projection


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


def pixel_error(p: Tensor, data: Tensor) -> Tensor:
    """E_pix: the mean squared error of distributions (..., H, W) at the data image's total."""
    return (p * data.sum() - data).square().mean((-2, -1))
