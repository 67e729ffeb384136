"""A pipeline that is unlike any stock one, around a VAE that loses nothing but detail."""

import diffusers as d
import torch
from diffusers.configuration_utils import register_to_config
from diffusers.image_processor import VaeImageProcessor
from diffusers.models.autoencoders.vae import DecoderOutput
from diffusers.models.autoencoders.vq_model import VQEncoderOutput
from torch.nn.functional import avg_pool2d, interpolate

from tests.support import picture, quiet


class Halver(d.ModelMixin, d.ConfigMixin):
    """Its latents are the picture at half size, and that picture's grey."""

    @register_to_config
    def __init__(self, latent_channels=4, scaling_factor=0.5, block_out_channels=(4, 4)):
        super().__init__()
        self.anchor = torch.nn.Parameter(torch.zeros(1))

    def encode(self, x, return_dict=True):
        return VQEncoderOutput(avg_pool2d(torch.cat([x, x.mean(1, keepdim=True)], 1), 2))

    def decode(self, z, return_dict=True, generator=None):
        return DecoderOutput(interpolate(z[:, :3], scale_factor=2))


HALVER = Halver()


class Painter(d.DiffusionPipeline):
    """Its sample ends as `store(latents of a picture)`. It decodes `load(sample)`, and returns
    `finish(images)`."""

    def __init__(self, vae: Halver, scheduler: d.FlowMatchEulerDiscreteScheduler):
        super().__init__()
        self.register_modules(vae=vae, scheduler=scheduler)
        self.denoiser_calls = 0

    def store(self, raw):
        return raw * self.vae.config.scaling_factor

    def load(self, sample, height, width):
        return sample / self.vae.config.scaling_factor

    def finish(self, images):
        return images

    @torch.no_grad()
    def __call__(self, height=32, width=48, generator=None, output_type="pt", steps=4):
        raw = self.vae.encode(2 * picture(height, width, seed=3) - 1).latents
        drawn = self.store(raw + 0.05 * torch.randn(raw.shape, generator=generator))
        sample = torch.randn(drawn.shape, generator=generator) if steps else drawn
        self.scheduler.set_timesteps(steps or 1)
        for t in self.scheduler.timesteps[:steps]:
            self.denoiser_calls += 1
            sample = self.scheduler.step((sample - drawn) / (t / 1000), t, sample)[0]
        self.decoded = self.vae.decode(self.load(sample, height, width)).sample
        images = VaeImageProcessor().postprocess(self.decoded, output_type)
        return d.ImagePipelineOutput(self.finish(images))


def painter(**methods):
    """`methods` replace those of `Painter`, and are not given `self`."""
    cls = type("Odd", (Painter,), {name: staticmethod(f) for name, f in methods.items()})
    return quiet(cls(HALVER, d.FlowMatchEulerDiscreteScheduler()))
