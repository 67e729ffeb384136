"""Train the miniature: a class-conditional flow model on 12×12 latents of the photographs."""

import argparse
from pathlib import Path

import torch
from diffusers import UNet2DModel
from torch import Tensor
from torch.nn.functional import mse_loss

from ..data import MODELS
from ..training import fit
from .scenes import SCENES, SIDE, photograph
from .taef2 import Taef2

_CROP = SIDE // 8
_EXAMPLES = 100_000


@torch.no_grad()
def latents_of(vae: Taef2, scene: str, short_side: int) -> list[Tensor]:
    """Of the whole photograph, at four offsets within a latent's 8×8 pixels."""
    x = 2 * photograph(scene, short_side) - 1
    height, width = ((n - 4) // 8 * 8 for n in x.shape[1:])
    shifted = [x[:, i : i + height, j : j + width] for i in (0, 4) for j in (0, 4)]
    return list(vae.encode(torch.stack(shifted)).latents)


def crop(latents: list[list[Tensor]], i: int) -> Tensor:
    """A random view of scene i modulo their number."""
    z = latents[i % len(SCENES)][i // len(SCENES) % 4]
    top, left = (int(torch.randint(n - _CROP + 1, ())) for n in z.shape[1:])
    return z[:, top : top + _CROP, left : left + _CROP]


def train(vae: Taef2, folder: Path, minutes: float, short_side: int, resume: bool) -> None:
    torch.manual_seed(int(resume))
    latents = [latents_of(vae, scene, short_side) for scene in SCENES]
    unet = UNet2DModel(
        sample_size=_CROP,
        in_channels=32,
        out_channels=32,
        block_out_channels=(64, 96, 128),
        down_block_types=("DownBlock2D",) * 3,
        up_block_types=("UpBlock2D",) * 3,
        layers_per_block=1,
        norm_num_groups=8,
        attention_head_dim=32,
        num_class_embeds=len(SCENES) + 1,  # the last stands for no class
    ).to(memory_format=torch.channels_last)
    if resume:
        unet.load_state_dict(UNet2DModel.from_pretrained(folder).state_dict())

    def loss(model: UNet2DModel, index: Tensor) -> Tensor:
        x_0 = torch.stack([crop(latents, i) for i in index.tolist()])
        labels = (index % len(SCENES)).masked_fill(torch.rand(len(index)) < 0.1, len(SCENES))
        u = torch.rand(len(index))
        sigma = 3 * u / (1 + 2 * u)  # as the scheduler spaces them
        x_t = torch.lerp(x_0, torch.randn_like(x_0), sigma.view(-1, 1, 1, 1))
        return mse_loss(model(x_t, 1000 * sigma, labels).sample.float(), x_0)

    unet = fit(unet, loss, _EXAMPLES, minutes, batch=16)
    unet.to(memory_format=torch.contiguous_format).save_pretrained(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vae", type=Path, required=True, help="the folder of TAEF2's weights")
    parser.add_argument("--minutes", type=float, default=24)
    parser.add_argument("--short-side", type=int, default=2 * SIDE, help="of each photograph")
    parser.add_argument("--out", type=Path, default=MODELS / "miniature")
    parser.add_argument("--resume", action="store_true", help="train the model in --out further")
    args = parser.parse_args()
    train(Taef2.from_folder(args.vae), args.out, args.minutes, args.short_side, args.resume)


if __name__ == "__main__":
    main()
