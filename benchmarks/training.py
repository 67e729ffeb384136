"""One time-boxed training loop for all the small models."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from accelerate import Accelerator
from diffusers import DDPMScheduler, UNet2DModel
from torch import Tensor, nn

from .data import FAST_BFLOAT16

Model = TypeVar("Model", bound=nn.Module)


def fit(
    model: Model,
    loss: Callable[[Any, Tensor], Tensor],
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


def small_unet(size: int, channels: int, widths: tuple[int, ...]) -> UNet2DModel:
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
        t: Any = torch.randint(len(scheduler), (len(index),), device=x_0.device)
        v = model(scheduler.add_noise(x_0, noise, t), t).sample
        return nn.functional.mse_loss(v.float(), scheduler.get_velocity(x_0, noise, t))

    return fit(unet, loss, len(data), minutes), scheduler
