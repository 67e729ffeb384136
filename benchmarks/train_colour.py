"""Train a small colour DDPM on crops of scikit-image's sample photographs."""

import torch
from diffusers import DDPMPipeline

from .data import MODELS, photo_crops
from .training import fit_denoiser, small_unet


def main() -> None:
    torch.manual_seed(0)
    crops = photo_crops(30_000, held_out=False)
    unet, scheduler = fit_denoiser(small_unet(32, 3, (16, 32, 32)), 2 * crops - 1, minutes=9)
    DDPMPipeline(unet, scheduler).save_pretrained(MODELS / "colour")


if __name__ == "__main__":
    main()
