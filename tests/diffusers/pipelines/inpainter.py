"""Stable Diffusion's own inpainting pipeline, around a model that redraws its source."""

import diffusers as d
import numpy as np
import torch

from tests import tiny
from tests.diffusers.pipelines.builds import ddim, embeds, mask, photo
from tests.diffusers.pipelines.painter import HALVER
from tests.support import quiet, seeded

SOURCE, BOX = photo(96, 128), (34, 22, 94, 74)
MASK = mask(96, 128, BOX)
INSIDE = np.array(MASK) > 0
SIZES = {None: {"height": 96, "width": 128}, 4: {"height": 48, "width": 64}}


class Copyist(d.ModelMixin, d.ConfigMixin):
    """The exact denoiser of a model that always draws the latents `wanted`."""

    @d.configuration_utils.register_to_config
    def __init__(self, in_channels=4, sample_size=64, time_cond_proj_dim=None):
        super().__init__()
        self.anchor = torch.nn.Parameter(torch.zeros(1))

    def forward(self, x, t, **_):
        alpha = ddim().alphas_cumprod[t]
        return ((x - alpha**0.5 * self.wanted) / (1 - alpha) ** 0.5,)


def inpainter(padding):
    """It redraws the source. Returns the pipeline, and a function that calls it."""
    pipe = d.StableDiffusionInpaintPipeline(
        HALVER, None, None, Copyist(), ddim(), **tiny.NO_CHECKER
    )
    size, seen = SIZES[padding], SOURCE
    if padding:
        box = pipe.mask_processor.get_crop_region(MASK, size["width"], size["height"], pad=padding)
        seen = SOURCE.crop(box).resize((size["width"], size["height"]))
    pipe.unet.wanted = 0.5 * HALVER.encode(pipe.image_processor.preprocess(seen)).latents
    arguments = embeds(8, image=SOURCE, mask_image=MASK, padding_mask_crop=padding, **size)
    return quiet(pipe), lambda: pipe(**arguments, num_inference_steps=4, generator=seeded()).images
