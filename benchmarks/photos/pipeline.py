"""The miniature as a diffusers pipeline. Its prompts are the names of the scenes."""

from pathlib import Path
from typing import Any

import torch
from diffusers import (
    DiffusionPipeline,
    FlowMatchEulerDiscreteScheduler,
    ImagePipelineOutput,
    UNet2DModel,
)
from diffusers.image_processor import VaeImageProcessor
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from ..data import MODELS
from .scenes import SCENES, SIDE
from .taef2 import Taef2


class MiniaturePipeline(DiffusionPipeline):
    vae_scale_factor = 8

    def __init__(self, unet: UNet2DModel, vae: Taef2, scheduler: Any):
        super().__init__()
        self.register_modules(unet=unet, vae=vae, scheduler=scheduler)
        self.image_processor = VaeImageProcessor(vae_scale_factor=self.vae_scale_factor)

    def velocity(self, z: Tensor, t: Tensor, labels: Tensor, guidance_scale: float) -> Tensor:
        """ε - x̂_0, with classifier-free guidance. The network predicts x̂_0."""
        if guidance_scale == 1:
            return (z - self.unet(z, t, labels).sample) / (t / 1000)
        both = torch.cat([labels, torch.full_like(labels, len(SCENES))])
        named, unnamed = self.unet(torch.cat([z, z]), t, both).sample.chunk(2)
        return (z - torch.lerp(unnamed, named, guidance_scale)) / (t / 1000)

    @torch.no_grad()
    def __call__(
        self,
        prompt: str | list[str],
        image: Any = None,
        strength: float = 0.5,
        height: int = SIDE,
        width: int = SIDE,
        num_inference_steps: int = 20,
        guidance_scale: float = 2.0,
        generator: Any = None,
        latents: Tensor | None = None,
        sigmas: list[float] | None = None,
        output_type: str = "pil",
    ) -> ImagePipelineOutput:
        """With an `image`, it redraws that over the last share `strength` of the steps."""
        prompts = [prompt] if isinstance(prompt, str) else prompt
        labels = torch.tensor([SCENES.index(name) for name in prompts])
        self.scheduler.set_timesteps(num_inference_steps, sigmas=sigmas)
        timesteps = self.scheduler.timesteps
        if latents is not None:
            z = latents
        elif image is None:
            z = randn_tensor((len(labels), 32, height // 8, width // 8), generator)
        else:
            start = round(num_inference_steps * (1 - strength))
            self.scheduler.set_begin_index(start)
            timesteps = timesteps[start:]
            z = self.vae.encode(self.image_processor.preprocess(image)).latents
            z = torch.lerp(z, randn_tensor(z.shape, generator), timesteps[0] / 1000)
        for t in self.progress_bar(timesteps):
            z = self.scheduler.step(self.velocity(z, t, labels, guidance_scale), t, z)[0]
        if output_type == "latent":
            return ImagePipelineOutput(z)
        x = self.vae.decode(z, return_dict=False)[0]
        return ImagePipelineOutput(self.image_processor.postprocess(x, output_type))


def load_miniature(vae_folder: Path, folder: Path = MODELS / "miniature") -> MiniaturePipeline:
    unet = UNet2DModel.from_pretrained(folder).requires_grad_(False)
    scheduler = FlowMatchEulerDiscreteScheduler(shift=3.0)
    pipe = MiniaturePipeline(unet, Taef2.from_folder(vae_folder), scheduler)
    pipe.set_progress_bar_config(disable=True)
    return pipe
