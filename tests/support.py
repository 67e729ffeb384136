"""Exact models, and checks that are written apart from the package's own."""

from pathlib import Path

import numpy as np
import pytest
import torch
from diffusers import ConfigMixin, DDPMPipeline, DDPMScheduler, ModelMixin
from diffusers.configuration_utils import register_to_config
from diffusers.models.unets.unet_2d import UNet2DOutput
from PIL import Image

FIXTURES = Path(__file__).parent / "fixtures"
# For a test whose model has random weights, or whose picture is far from its target on purpose.
may_be_forced = pytest.mark.filterwarnings("ignore:The picture was mostly forced")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def picture(height=32, width=None, channels=3, seed=0):
    """A smooth (1, C, H, W) image in [0.15, 0.85]."""
    coarse = 0.15 + 0.7 * torch.rand(1, channels, 3, 3, generator=seeded(seed))
    return torch.nn.functional.interpolate(coarse, (height, width or height), mode="bilinear")


def photo(side=48, seed=0, grain=0.02):
    """(H, W, 3) in 8 bits."""
    x = picture(side, seed=seed)
    x = x + grain * torch.randn(x.shape, generator=seeded(seed))
    return (x[0].clamp(0, 1) * 255).round().byte().permute(1, 2, 0).numpy()


def drifted(image, contrast=1.15, saturation=1.15, cast=(1.06, 1.0, 0.95)):
    x = (image - 128.0) * contrast + 128
    grey = x.mean(-1, keepdims=True)
    return ((grey + (x - grey) * saturation) * cast).clip(0, 255).round().astype(np.uint8)


def to_tensor(images):
    """PIL images or a (B, H, W, C) array, as float64 (B, C, H, W) in [0, 1]."""
    if isinstance(images, torch.Tensor):
        return images.double()
    if isinstance(images[0], Image.Image):
        images = np.stack([np.atleast_3d(image) for image in images]) / 255
    return torch.tensor(images).double().permute(0, 3, 1, 2)


def block_shares(images, blocks=(4, 4)):
    x = to_tensor(images).mean(1)
    sums = x.unflatten(2, (blocks[1], -1)).unflatten(1, (blocks[0], -1)).sum((2, 4))
    return sums / sums.sum((1, 2), keepdim=True)


def worst_block(images, target):
    """The largest deviation over all images, in units of δ, on a grid that divides them."""
    targets = target if isinstance(target, list) else [target]
    w_ref = torch.stack([one.w_ref for one in targets])
    return (block_shares(images, targets[0].blocks) - w_ref).abs().max().item() / targets[0].delta


def gaussian_clean(x, alpha, sigma):
    """E[x_0 | x = α x_0 + σ ε] under a stationary Gaussian prior with a natural spectrum."""
    height, width = x.shape[-2:]
    rows, columns = torch.fft.fftfreq(height, 1 / height), torch.fft.fftfreq(width, 1 / width)
    power = (2 + rows[:, None] ** 2 + columns**2) ** -1.25
    power *= 0.35**2 / power.mean()
    gain = alpha * power / (alpha**2 * power + sigma**2)
    return torch.fft.ifft2(gain * torch.fft.fft2(x.float())).real


def prediction(kind, x, clean, alpha, sigma):
    """What a model of this prediction type outputs when its clean estimate is `clean`."""
    noise = (x - alpha * clean) / sigma
    return {
        "epsilon": noise,
        "sample": clean,
        "v_prediction": (alpha * noise - sigma * clean) / (alpha**2 + sigma**2) ** 0.5,
        "flow_prediction": noise - clean,
    }[kind]


class GaussianUNet(ModelMixin, ConfigMixin):
    """The exact denoiser, for the default betas of `DDPMScheduler`."""

    @register_to_config
    def __init__(self, sample_size=32, in_channels=3, kind="epsilon", learned_variance=False):
        super().__init__()
        self.anchor = torch.nn.Parameter(torch.zeros(1))  # gives the model a dtype and a device
        self.alphas = DDPMScheduler().alphas_cumprod

    def forward(self, x, t):
        alpha, sigma = self.alphas[t] ** 0.5, (1 - self.alphas[t]) ** 0.5
        out = prediction(self.config.kind, x, gaussian_clean(x, alpha, sigma), alpha, sigma)
        if self.config.learned_variance:
            out = torch.cat([out, torch.full_like(out, -0.5)], 1)
        return UNet2DOutput(out.to(x.dtype))


def quiet(pipe):
    pipe.set_progress_bar_config(disable=True)
    return pipe


def gaussian_pipeline(size=32, channels=3, pipeline=DDPMPipeline, **config):
    learned = config.get("variance_type", "").startswith("learned")
    unet = GaussianUNet(size, channels, config.get("prediction_type", "epsilon"), learned)
    return quiet(pipeline(unet, DDPMScheduler(**config)))
