"""Pipelines whose models cost almost nothing, and run on any device in any precision."""

import functools

import diffusers as d
import torch
from diffusers.models.unets.unet_2d import UNet2DOutput
from PIL import Image

from tests import tiny
from tests.diffusers.pipelines.painter import Halver
from tests.support import picture, quiet

SIZE = 40, 56  # grids of 3 do not divide it


class Painter(d.ModelMixin, d.ConfigMixin):
    """It predicts a clean sample that is mostly one picture, and partly its input."""

    @d.configuration_utils.register_to_config
    def __init__(self, in_channels=3, size=SIZE, sample_size=64, time_cond_proj_dim=None):
        super().__init__()
        drawn = picture(*size, channels=in_channels, seed=3) - 0.5
        self.drawn = torch.nn.Parameter(drawn, requires_grad=False)

    def forward(self, x, t, return_dict=True, **_):
        drawn = self.drawn if x.ndim == 4 else self.drawn[:, :, None]
        clean = drawn + 0.1 * x.tanh()
        return UNet2DOutput(clean) if return_dict else (clean,)


@functools.cache
def _vae(device, dtype):
    """Calibrated once on each device and in each precision."""
    return Halver(scaling_factor=1.0).to(device, dtype)


def _ddim():
    return d.DDIMScheduler(clip_sample=False, steps_offset=1, prediction_type="sample")


def _latent_model():
    return Painter(4, (SIZE[0] // 2, SIZE[1] // 2))


def _text(device, dtype):
    embeds = torch.zeros(2, 2, 8, device=device, dtype=dtype)
    return {"prompt_embeds": embeds, "guidance_scale": 1, "output_type": "pt"}


def pixels(device, dtype):
    """The stock pixel pipelines keep float32 samples, or cannot return bfloat16 ones."""
    return _Pixels(Painter(), d.DDPMScheduler(prediction_type="sample")), {}


class _Pixels(d.DiffusionPipeline):
    def __init__(self, unet, scheduler):
        super().__init__()
        self.register_modules(unet=unet, scheduler=scheduler)

    @torch.no_grad()
    def __call__(self, num_inference_steps, generator, batch_size=2, callback_on_step_end=None):
        self.scheduler.set_timesteps(num_inference_steps)
        shape = (batch_size, *self.unet.drawn.shape[1:])
        x = d.utils.torch_utils.randn_tensor(shape, generator, self.device, self.unet.dtype)
        for i, t in enumerate(self.scheduler.timesteps):
            x = self.scheduler.step(self.unet(x, t).sample, t, x, generator=generator).prev_sample
            if callback_on_step_end:
                callback_on_step_end(self, i, t, {"latents": x})
        return d.ImagePipelineOutput((x / 2 + 0.5).clamp(0, 1))


def latents(device, dtype, cls=d.StableDiffusionPipeline):
    pipe = cls(_vae(device, dtype), None, None, _latent_model(), _ddim(), **tiny.NO_CHECKER)
    return pipe, {"height": SIZE[0], "width": SIZE[1], **_text(device, dtype)}


def inpainting(device, dtype):
    pipe, arguments = latents(device, dtype, d.StableDiffusionInpaintPipeline)
    pixels = (255 * picture(*SIZE, seed=3)[0].permute(1, 2, 0)).byte().numpy()
    mask = Image.new("L", SIZE[::-1])
    mask.paste(255, (2, 2, SIZE[1] - 2, SIZE[0] - 2))
    return pipe, {**arguments, "image": Image.fromarray(pixels), "mask_image": mask}


def video(device, dtype):
    pipe = d.AnimateDiffPipeline(_vae(device, dtype), None, None, _latent_model(), None, _ddim())
    return pipe, {**latents(device, dtype)[1], "num_frames": 3}


def build(kind, device, dtype):
    """A pipeline on the device, and a function that calls it for three steps."""
    pipe, arguments = kind(device, dtype)
    quiet(pipe).to(device, dtype)

    def call(**more):
        generator = torch.Generator(device).manual_seed(0)
        return pipe(**{**arguments, "num_inference_steps": 3, "generator": generator, **more})[0]

    return pipe, call
