"""Train a small `AutoencoderKL` and a latent UNet on Fashion-MNIST, padded to 32×32."""

import torch
from diffusers import AutoencoderKL, DDIMScheduler, LDMPipeline
from torch import Tensor
from torch.nn.functional import mse_loss, pad

from .data import MODELS, fashion_mnist
from .training import fit, fit_denoiser, small_unet


def main() -> None:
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
    pipe.save_pretrained(MODELS / "latent")


if __name__ == "__main__":
    main()
