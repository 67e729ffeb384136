"""The small model that ships in the package."""

from pathlib import Path
from typing import TYPE_CHECKING

from diffusers import DDPMScheduler, UNet2DModel

if TYPE_CHECKING:  # mypy takes the exported name for a placeholder, which cannot be called
    from diffusers.pipelines.ddpm.pipeline_ddpm import DDPMPipeline
else:
    from diffusers import DDPMPipeline

FOLDER = Path(__file__).parents[1] / "_model"


def embedded_pipeline() -> DDPMPipeline:
    """A `DDPMPipeline` for 28×28 grey clothes, trained on Zalando Research's Fashion-MNIST.

    It needs no network. 25 steps are enough.
    """
    unet = UNet2DModel.from_pretrained(FOLDER / "unet", use_safetensors=True)
    return DDPMPipeline(unet, DDPMScheduler.from_pretrained(FOLDER / "scheduler"))
