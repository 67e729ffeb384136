"""Distil the miniature: from each of four noise levels, predict where its guided run ends."""

import argparse
import copy
import time
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from ..data import MODELS
from ..training import fit
from .pipeline import MiniaturePipeline, load_miniature
from .scenes import SCENES, SIDE
from .train import crop, latents_of

_STEPS, _BATCH = 8, 48  # of the teacher, whose every second noise level is one of the student's
_STARTS = (0, 2, 0, 4, 0, 2, 0, 6)  # the first call decides the picture, so it gets most examples


@torch.no_grad()
def _examples(pipe: MiniaturePipeline, minutes: float) -> list[Tensor]:
    """Noisy latents, their noise levels and scenes, and the teacher's results from there."""
    latents = [latents_of(pipe.vae, scene, 2 * SIDE) for scene in SCENES]
    even = torch.linspace(1, 0, _STEPS + 1)
    sigmas, labels = 3 * even / (1 + 2 * even), torch.arange(_BATCH) % len(SCENES)
    rows, end, runs = [], time.monotonic() + 60 * minutes, 0
    while time.monotonic() < end:
        first, runs = _STARTS[runs % len(_STARTS)], runs + 1
        z = torch.stack([crop(latents, i) for i in range(_BATCH)])
        z, seen = torch.lerp(z, torch.randn_like(z), sigmas[first]), []
        for i in range(first, _STEPS):
            if i in (first, first + 2):
                seen.append((z, sigmas[i].expand(_BATCH), labels))
            z = z + (sigmas[i + 1] - sigmas[i]) * pipe.velocity(z, 1000 * sigmas[i], labels, 2.0)
        rows += [(*inputs, z) for inputs in seen]
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def distil(pipe: MiniaturePipeline, folder: Path, minutes: float) -> None:
    torch.manual_seed(0)
    z, sigmas, labels, ends = _examples(pipe, 0.4 * minutes)

    def loss(model: torch.nn.Module, index: Tensor) -> Tensor:
        estimate = model(z[index], 1000 * sigmas[index], labels[index]).sample
        return mse_loss(estimate.float(), ends[index])

    student = copy.deepcopy(pipe.unet).requires_grad_().to(memory_format=torch.channels_last)
    student = fit(student, loss, len(z), 0.6 * minutes, batch=16, rate=5e-4)
    student.to(memory_format=torch.contiguous_format).save_pretrained(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vae", type=Path, required=True, help="the folder of TAEF2's weights")
    parser.add_argument("--miniature", type=Path, default=MODELS / "miniature")
    parser.add_argument("--minutes", type=float, default=12)
    parser.add_argument("--out", type=Path, default=MODELS / "distilled")
    args = parser.parse_args()
    distil(load_miniature(args.vae, args.miniature), args.out, args.minutes)


if __name__ == "__main__":
    main()
