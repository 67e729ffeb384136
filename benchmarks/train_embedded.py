"""Train the Fashion-MNIST model that ships in the package."""

import argparse

import torch
from diffusers import DDPMPipeline

from .data import fashion_mnist
from .training import fit_denoiser, small_unet


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=46)
    parser.add_argument("--out", default="diffusers_vdelta/_model")
    args = parser.parse_args()
    torch.manual_seed(0)
    images, _ = fashion_mnist("train")
    unet = small_unet(28, 1, (16, 32, 64))
    print(f"{unet.num_parameters():,} parameters")
    unet, scheduler = fit_denoiser(unet, 2 * images - 1, args.minutes)
    DDPMPipeline(unet, scheduler).save_pretrained(args.out)


if __name__ == "__main__":
    main()
