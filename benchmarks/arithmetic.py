"""The arithmetic that the default adds to real models, counted on meta tensors with no weights."""

from collections.abc import Callable
from typing import Any

import diffusers as d
import torch
from torch import empty
from torch.utils.flop_counter import FlopCounterMode

from diffusers_vdelta._diffusers.surrogate import _REACH, Surrogate
from diffusers_vdelta._diffusers.vae import Codec
from diffusers_vdelta._steering.decoder import STRIDE, Budget


def teraflops(function: Callable[[], Any]) -> float:
    with FlopCounterMode(display=False) as counter:
        function()
    return counter.get_total_flops() / 1e12


def _vae(channels: int) -> Any:
    return d.AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        block_out_channels=(128, 256, 512, 512),
        layers_per_block=2,
        latent_channels=channels,
    )


def sd15() -> tuple[float, Any, tuple[int, ...]]:
    unet, z = d.UNet2DConditionModel(cross_attention_dim=768), empty(1, 4, 64, 64)
    return teraflops(lambda: unet(z, empty(1), empty(1, 77, 768))), _vae(4), z.shape


def sdxl() -> tuple[float, Any, tuple[int, ...]]:
    unet = d.UNet2DConditionModel(
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "CrossAttnUpBlock2D", "UpBlock2D"),
        block_out_channels=(320, 640, 1280),
        transformer_layers_per_block=(1, 2, 10),
        attention_head_dim=(5, 10, 20),
        cross_attention_dim=2048,
        use_linear_projection=True,
    )
    z = empty(1, 4, 128, 128)
    return teraflops(lambda: unet(z, empty(1), empty(1, 77, 2048))), _vae(4), z.shape


def flux() -> tuple[float, Any, tuple[int, ...]]:
    model = d.FluxTransformer2DModel()
    inputs = empty(1, 4096, 64), empty(1, 512, 4096), empty(1, 768), empty(1)
    call = teraflops(lambda: model(*inputs, empty(4096, 3), empty(512, 3)))
    return call, _vae(16), (1, 16, 128, 128)


def wan() -> tuple[float, Any, tuple[int, ...]]:
    model = d.WanTransformer3DModel(num_attention_heads=12, ffn_dim=8960, num_layers=30)
    z = empty(1, 16, 21, 60, 104)
    return teraflops(lambda: model(z, empty(1), empty(1, 512, 4096))), d.AutoencoderKLWan(), z.shape


def stand_ins(channels: int, frames: int, height: int, width: int) -> float:
    """One step's linear decode and encode."""
    k = 2 * _REACH + 1
    weights = (12, channels, k, k), (12,), (12, channels, 1, 1)
    weights += ((channels, 3),)
    linear, z = Surrogate(2, 8, *map(empty, weights)), empty(frames, channels, height, width)
    return teraflops(lambda: linear.encode_change(z, x := linear.decode(z), x, 1.0))


# Each run with its steps, and its denoiser calls in a step.
RUNS = {
    sd15: [("SD 1.5, 512²", 25, 2)],
    sdxl: [("SDXL, 1024²", 30, 2), ("SDXL, 1024², no guidance", 4, 1)],
    flux: [("Flux, 1024²", 28, 1), ("Flux, 1024²", 4, 1)],
    wan: [("Wan 2.1 1.3B, 81 frames of 480×832", 50, 2)],
}


@torch.no_grad()
def main() -> None:
    print("| Model | Steps | Plain run, TFLOP | Added |\n|---|---|---|---|")
    for build, runs in RUNS.items():
        with torch.device("meta"):
            call, vae, shape = build()
            decode = teraflops(lambda: vae.decode(empty(shape)))  # noqa: B023
            frames = shape[2] if len(shape) == 5 else 1
            small = empty(*shape[:-2], *(n // STRIDE for n in shape[-2:]))
            ninth = teraflops(lambda: vae.decode(small))  # noqa: B023
            step = stand_ins(shape[1], frames, *shape[-2:])
        budget = Budget.of(
            Codec(vae), None, frames, 64 * shape[-2] * shape[-1], has_pixel_pass=True
        )
        for name, steps, calls in runs:
            plain = steps * calls * call + decode
            added = (budget.during + budget.last) * (
                decode if budget.stride == 1 else ninth
            ) + steps * step
            print(f"| {name} | {steps} | {plain:,.0f} | {added / plain:.1%} |", flush=True)


if __name__ == "__main__":
    main()
