"""Training the small Fashion-MNIST models, with a loop that is limited by time.

python -m benchmarks.training    the model that ships in diffusers_vdelta/_model

The classifier and the latent model are trained when a benchmark first needs them.
"""

import copy
import gzip
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from accelerate import Accelerator
from diffusers import (
    AutoencoderKL,
    DDIMScheduler,
    DDPMPipeline,
    DDPMScheduler,
    LDMPipeline,
    UNet2DModel,
)
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss, pad

from .shared import FAST_BFLOAT16, model_path, run

CLASSIFIER, LATENT = model_path("classifier", "training.py"), model_path("latent", "training.py")

Model = TypeVar("Model", bound=nn.Module)


def embedded(minutes: float = 46, out: Path = Path("diffusers_vdelta/_model")) -> None:
    """Train the embedded model, which draws pixels directly."""
    torch.manual_seed(0)
    images, _ = fashion_mnist("train")
    unet = small_unet(28, 1, (16, 32, 64))
    print(f"{unet.num_parameters():,} parameters")
    DDPMPipeline(*fit_denoiser(unet, 2 * images - 1, minutes)).save_pretrained(out)


def classifier() -> nn.Sequential:
    """All but its last layer give the 128 features of the Fréchet distance."""
    if not CLASSIFIER.exists():
        _train_classifier()
    network = _classifier_network().requires_grad_(False)
    network.load_state_dict(load_file(CLASSIFIER))
    return network


def _classifier_network() -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(1, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(32, 64, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(64 * 7 * 7, 128), nn.ReLU(), nn.Linear(128, 10)),
    )


@torch.enable_grad()
def _train_classifier() -> None:
    torch.manual_seed(0)
    images, labels = fashion_mnist("train")

    def loss(model: nn.Module, index: Tensor) -> Tensor:
        logits = model(images[index].to(next(model.parameters()).device))
        return cross_entropy(logits.cpu(), labels[index])

    network = fit(_classifier_network(), loss, len(images), minutes=1)
    CLASSIFIER.parent.mkdir(exist_ok=True)
    save_file(network.state_dict(), CLASSIFIER)
    images, labels = fashion_mnist("t10k")
    guesses = torch.cat([network(x).argmax(1) for x in images.split(500)])
    print(f"The classifier's test accuracy is {(guesses == labels).float().mean():.1%}.")


def latent_pipeline() -> LDMPipeline:
    """A small `AutoencoderKL` and a UNet for its latents. The images are padded to 32×32."""
    if not LATENT.exists():
        _train_latent()
    return LDMPipeline.from_pretrained(LATENT)


@torch.enable_grad()
def _train_latent() -> None:
    torch.manual_seed(0)
    images = 2 * pad(fashion_mnist("train")[0], (2, 2, 2, 2)) - 1
    vae = AutoencoderKL(
        in_channels=1,
        out_channels=1,
        down_block_types=("DownEncoderBlock2D",) * 3,
        up_block_types=("UpDecoderBlock2D",) * 3,
        block_out_channels=(16, 32, 32),
        norm_num_groups=8,
        mid_block_add_attention=False,
        sample_size=32,
    )

    def loss(model: AutoencoderKL, index: Tensor) -> Tensor:
        x = images[index].to(model.device)
        posterior = model.encode(x).latent_dist
        decoded = model.decode(posterior.sample()).sample
        return mse_loss(decoded.float(), x) + 1e-6 * posterior.kl().float().mean()

    vae = fit(vae, loss, len(images), minutes=3, batch=16)
    with torch.no_grad():
        latents = torch.cat(
            [vae.encode(x).latent_dist.sample() for x in images[:10_000].split(100)]
        )
    vae.register_to_config(scaling_factor=1 / latents.std().item())
    latents *= vae.config.scaling_factor
    unet, scheduler = fit_denoiser(small_unet(8, 4, (48, 64)), latents, 3, clip_sample=False)
    pipe = LDMPipeline(vae, unet, DDIMScheduler.from_config(scheduler.config))
    pipe.save_pretrained(LATENT)


def fashion_mnist(split: str) -> tuple[Tensor, Tensor]:
    """Zalando Research's images, in [0, 1], and their labels. `split` is "train" or "t10k"."""
    folder = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))

    def read(name: str, header: int) -> Tensor:
        path = folder / f"{split}-{name}-ubyte.gz"
        if not path.exists():
            raise SystemExit(
                f"{path} is missing. Run `apt-get install dataset-fashion-mnist`, "
                "or set FASHION_MNIST to the folder that holds its four .gz files."
            )
        data = gzip.decompress(path.read_bytes())
        return torch.from_numpy(np.frombuffer(data, np.uint8, offset=header).copy())

    return read("images-idx3", 16).view(-1, 1, 28, 28) / 255, read("labels-idx1", 8).long()


def small_unet(
    size: int, channels: int, widths: tuple[int, ...], classes: int | None = None
) -> UNet2DModel:
    """A convolutional UNet with attention at its coarsest level only."""
    return UNet2DModel(
        sample_size=size,
        in_channels=channels,
        out_channels=channels,
        block_out_channels=widths,
        down_block_types=("DownBlock2D",) * len(widths),
        up_block_types=("UpBlock2D",) * len(widths),
        layers_per_block=1,
        norm_num_groups=8,
        attention_head_dim=32,
        num_class_embeds=classes,
    )


def fit_denoiser(
    unet: UNet2DModel, data: Tensor, minutes: float, clip_sample: bool = True
) -> tuple[UNet2DModel, DDPMScheduler]:
    """Train `unet` to predict v on `data`, which is in the model's own range."""
    scheduler = DDPMScheduler(
        beta_schedule="squaredcos_cap_v2",
        prediction_type="v_prediction",
        timestep_spacing="trailing",
        clip_sample=clip_sample,
    )

    def loss(model: UNet2DModel, index: Tensor) -> Tensor:
        x_0 = data[index].to(next(model.parameters()).device)
        noise = torch.randn_like(x_0)
        t = torch.randint(len(scheduler), (len(index),), device=x_0.device)
        v = model(scheduler.add_noise(x_0, noise, t), t).sample
        return mse_loss(v.float(), scheduler.get_velocity(x_0, noise, t))

    return fit(unet, loss, len(data), minutes), scheduler


def fit(
    model: Model,
    loss: Callable[[Model, Tensor], Tensor],
    size: int,
    minutes: float,
    batch: int = 64,
    rate: float = 2e-3,
) -> Model:
    """Minimise `loss(model, indices)` over `size` examples; return the weights' moving average."""
    accelerator = Accelerator(mixed_precision="bf16" if FAST_BFLOAT16 else "no")
    average = copy.deepcopy(model).requires_grad_(False).to(accelerator.device)
    optimizer = torch.optim.AdamW(model.parameters(), rate, (0.9, 0.99), fused=True)
    model, optimizer = accelerator.prepare(model, optimizer)
    start, step, running = time.monotonic(), 0, 0.0
    while (progress := (time.monotonic() - start) / (60 * minutes)) < 1:
        step += 1
        for group in optimizer.param_groups:
            group["lr"] = rate * min(step / 100, 1) * (1 + math.cos(math.pi * progress)) / 2
        with accelerator.autocast():
            value = loss(model, torch.randint(size, (batch,)))
        accelerator.backward(value)
        accelerator.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        for slow, fast in zip(average.parameters(), model.parameters(), strict=True):
            slow.lerp_(fast.detach(), max(9 / (9 + step), 0.002))
        running += value.item()
        if step % 200 == 0:
            accelerator.print(f"{progress:4.0%} step {step} loss {running / 200:.4f}", flush=True)
            running = 0.0
    return average.cpu().eval()


if __name__ == "__main__":
    run(embedded)
