"""The miniature: a small flow model of six photographs, in FLUX.2's latent space, and its training.

python -m benchmarks.miniature train --vae FOLDER
python -m benchmarks.miniature distil --vae FOLDER

FOLDER has taef2_encoder.pth and taef2_decoder.pth, from github.com/madebyollin/taesd. The
photographs ship with scikit-image. docs/benchmarks.md describes the model and credits them.
"""

import copy
import functools
import time
from pathlib import Path

import numpy as np
import torch
from diffusers import (
    AutoencoderTiny,
    ConfigMixin,
    DiffusionPipeline,
    FlowMatchEulerDiscreteScheduler,
    ImagePipelineOutput,
    ModelMixin,
    SchedulerMixin,
    UNet2DModel,
)
from diffusers.configuration_utils import register_to_config
from diffusers.image_processor import PipelineImageInput, VaeImageProcessor
from diffusers.models.autoencoders.autoencoder_tiny import AutoencoderTinyOutput
from diffusers.models.autoencoders.vae import DecoderOutput
from diffusers.utils.torch_utils import randn_tensor
from PIL import Image
from skimage import data
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from .shared import model_path, run
from .training import fit, small_unet

MINIATURE = model_path("miniature", "miniature.py", "training.py")
DISTILLED = model_path("distilled", "miniature.py", "training.py")

SIDE = 96  # of a view, in pixels
_CROP = SIDE // 8  # and in latents
_PHOTOGRAPHS = {
    "astronaut": data.astronaut,
    "cat": data.chelsea,
    "coffee": data.coffee,
    "rocket": data.rocket,
    "tissue": data.immunohistochemistry,
    "camera": data.camera,
}
SCENES = list(_PHOTOGRAPHS)  # the model's prompts

_EXAMPLES = 100_000
_STEPS, _BATCH = 8, 48  # of the teacher, whose every second noise level is one of the student's
_STARTS = (0, 2, 0, 4, 0, 2, 0, 6)  # the first call decides the picture, so it gets most examples


# The photographs, and square views of them


@functools.cache
def photograph(scene: str) -> Tensor:
    """(3, H, W) in [0, 1]. Its shorter side is that of two views."""
    image = Image.fromarray(_PHOTOGRAPHS[scene]()).convert("RGB")
    size = [round(n * 2 * SIDE / min(image.size)) for n in image.size]
    return torch.tensor(np.array(image.resize(size, Image.LANCZOS))).permute(2, 0, 1) / 255


def random_view(scene: str, rng: np.random.Generator) -> Tensor:
    photo = photograph(scene)
    top, left = (rng.integers(n - SIDE + 1) for n in photo.shape[1:])
    return photo[:, top : top + SIDE, left : left + SIDE]


def all_views(scene: str, stride: int) -> Tensor:
    """(N, 3, SIDE, SIDE)."""
    views = photograph(scene).unfold(1, SIDE, stride).unfold(2, SIDE, stride)
    return views.flatten(1, 2).transpose(0, 1)


# The model


class _PooledBlock(nn.Module):
    """diffusers' residual block, after the normalised 1×1 branch that TAEF2 adds to it."""

    def __init__(self, block: nn.Module):
        super().__init__()
        self.conv, widen, narrow = block.conv, (64, 256, 1), (256, 64, 1)
        self.pool = nn.Sequential(
            nn.Conv2d(*widen, bias=False),
            nn.GroupNorm(4, 256),
            nn.ReLU(),
            nn.Conv2d(*narrow, bias=False),
        )

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.pool(x)
        return (self.conv(x) + x).relu()


class Taef2(ModelMixin, ConfigMixin):
    """Ollin Boer Bohan's small autoencoder for FLUX.2's latents (MIT).

    It is not an `AutoencoderTiny`, so that the plugin rations its calls as for a full-size VAE.
    """

    @register_to_config
    def __init__(self, latent_channels: int = 32, scaling_factor: float = 1.0):
        super().__init__()
        tiny = AutoencoderTiny(latent_channels=latent_channels)
        self.encoder, self.decoder = tiny.encoder, tiny.decoder
        for layers, first in ((self.encoder.layers, 11), (self.decoder.layers, 2)):
            for i in range(first, first + 3):
                layers[i] = _PooledBlock(layers[i])

    @classmethod
    def from_folder(cls, folder: Path) -> "Taef2":
        vae = cls()
        encoder, decoder = (
            torch.load(folder / f"taef2_{part}.pth", weights_only=True)
            for part in ("encoder", "decoder")
        )
        vae.encoder.layers.load_state_dict(encoder)
        # The published decoder starts with a layer that has no weights, and diffusers' does not.
        parts = ((*key.split(".", 1), value) for key, value in decoder.items())
        vae.decoder.layers.load_state_dict({f"{int(i) - 1}.{name}": v for i, name, v in parts})
        return vae.eval().requires_grad_(False).to(memory_format=torch.channels_last)

    def encode(self, x: Tensor, return_dict: bool = True) -> AutoencoderTinyOutput | tuple[Tensor]:
        z = self.encoder(x)
        return AutoencoderTinyOutput(z) if return_dict else (z,)

    def decode(self, z: Tensor, return_dict: bool = True) -> DecoderOutput | tuple[Tensor]:
        x = self.decoder(z)
        return DecoderOutput(x) if return_dict else (x,)


class MiniaturePipeline(DiffusionPipeline):
    vae_scale_factor = 8

    def __init__(self, unet: UNet2DModel, vae: Taef2, scheduler: SchedulerMixin):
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
        image: PipelineImageInput | None = None,
        strength: float = 0.5,
        height: int = SIDE,
        width: int = SIDE,
        num_inference_steps: int = 20,
        guidance_scale: float = 2.0,
        generator: torch.Generator | list[torch.Generator] | None = None,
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


def trained(folder: Path) -> Path:
    """`folder`, if the model is there."""
    if not folder.exists():
        raise SystemExit(
            f"{folder} is missing: this model is not trained yet, or its training code has "
            "changed. See `python -m benchmarks.miniature --help`."
        )
    return folder


def load_miniature(vae_folder: Path, folder: Path = MINIATURE) -> MiniaturePipeline:
    unet = UNet2DModel.from_pretrained(trained(folder)).requires_grad_(False)
    scheduler = FlowMatchEulerDiscreteScheduler(shift=3.0)
    pipe = MiniaturePipeline(unet, Taef2.from_folder(vae_folder), scheduler)
    pipe.set_progress_bar_config(disable=True)
    return pipe


# Its training


def train(vae: Path, minutes: float = 24) -> None:
    """Train a UNet to predict the clean latents of a view, given its scene."""
    autoencoder = Taef2.from_folder(vae)
    torch.manual_seed(0)
    latents = _latents(autoencoder)
    unet = small_unet(_CROP, 32, (64, 96, 128), len(SCENES) + 1)  # the last stands for no scene

    def loss(model: UNet2DModel, index: Tensor) -> Tensor:
        x_0 = torch.stack([_crop(latents, i) for i in index.tolist()])
        labels = (index % len(SCENES)).masked_fill(torch.rand(len(index)) < 0.1, len(SCENES))
        sigma = _shifted(torch.rand(len(index)))
        x_t = torch.lerp(x_0, torch.randn_like(x_0), sigma.view(-1, 1, 1, 1))
        return mse_loss(model(x_t, 1000 * sigma, labels).sample.float(), x_0)

    unet = fit(unet.to(memory_format=torch.channels_last), loss, _EXAMPLES, minutes, batch=16)
    unet.to(memory_format=torch.contiguous_format).save_pretrained(MINIATURE)


def distil(vae: Path, minutes: float = 11) -> None:
    """From each of four noise levels, teach a copy to predict where the miniature's run ends."""
    pipe = load_miniature(vae)
    torch.manual_seed(0)
    z, sigmas, labels, ends = _examples(pipe, 0.4 * minutes)

    def loss(model: UNet2DModel, index: Tensor) -> Tensor:
        estimate = model(z[index], 1000 * sigmas[index], labels[index]).sample
        return mse_loss(estimate.float(), ends[index])

    student = copy.deepcopy(pipe.unet).requires_grad_().to(memory_format=torch.channels_last)
    student = fit(student, loss, len(z), 0.6 * minutes, batch=16, rate=5e-4)
    student.to(memory_format=torch.contiguous_format).save_pretrained(DISTILLED)


@torch.no_grad()
def _examples(pipe: MiniaturePipeline, minutes: float) -> list[Tensor]:
    """Noisy latents, their noise levels and scenes, and the teacher's results from there."""
    latents = _latents(pipe.vae)
    sigmas, labels = _shifted(torch.linspace(1, 0, _STEPS + 1)), torch.arange(_BATCH) % len(SCENES)
    rows, end, runs = [], time.monotonic() + 60 * minutes, 0
    while time.monotonic() < end:
        first, runs = _STARTS[runs % len(_STARTS)], runs + 1
        z = torch.stack([_crop(latents, i) for i in range(_BATCH)])
        z, seen = torch.lerp(z, torch.randn_like(z), sigmas[first]), []
        for i in range(first, _STEPS):
            if i in (first, first + 2):
                seen.append((z, sigmas[i].expand(_BATCH), labels))
            z = z + (sigmas[i + 1] - sigmas[i]) * pipe.velocity(z, 1000 * sigmas[i], labels, 2.0)
        rows += [(*inputs, z) for inputs in seen]
    return [torch.cat(column) for column in zip(*rows, strict=True)]


@torch.no_grad()
def _latents(vae: Taef2) -> list[Tensor]:
    """Of each whole photograph, at four offsets within a latent's 8×8 pixels."""
    latents = []
    for scene in SCENES:
        x = 2 * photograph(scene) - 1
        height, width = ((n - 4) // 8 * 8 for n in x.shape[1:])
        moved = [x[:, i : i + height, j : j + width] for i in (0, 4) for j in (0, 4)]
        latents.append(vae.encode(torch.stack(moved)).latents)
    return latents


def _crop(latents: list[Tensor], i: int) -> Tensor:
    """A random view of scene i modulo their number."""
    z = latents[i % len(SCENES)][i // len(SCENES) % 4]
    top, left = (int(torch.randint(n - _CROP + 1, ())) for n in z.shape[1:])
    return z[:, top : top + _CROP, left : left + _CROP]


def _shifted(even: Tensor) -> Tensor:
    """Noise levels, as the scheduler spaces them."""
    return 3 * even / (1 + 2 * even)


if __name__ == "__main__":
    run(train, distil)
