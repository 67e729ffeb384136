"""Reverse diffusion towards a block-constant image."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from diffusers import DiffusionPipeline, ImagePipelineOutput
from torch import Tensor

from .._files.images import as_tensor
from .._targets.checks import check_choice
from ._images import block_image, normalise
from ._scheduler import ToyScheduler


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
