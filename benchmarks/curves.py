"""Whether V_δ falls along a run of google/ddpm-cifar10-32, with the default options."""

import torch
from diffusers import DDIMScheduler, DDPMScheduler

from diffusers_vdelta import BlockTarget, HistogramTarget, VDeltaScheduler

from .cifar import BATCH, NAME, predict_noise
from .data import photo_crops

_STEPS = 25
_TARGETS = {
    "bright sky": BlockTarget.from_masses([[5], [4], [2], [2]], brightness=0.55),
    "bright centre": BlockTarget.from_masses([[1, 1, 1], [1, 3, 1], [1, 1, 1]], brightness=0.35),
    "checkerboard": BlockTarget.from_masses([[3, 1, 3, 1], [1, 3, 1, 3]] * 2, brightness=0.45),
    "histogram": HistogramTarget.from_image(photo_crops(1, held_out=False, seed=3)[0]),
}


@torch.no_grad()
def main() -> None:
    """Prints the batch's mean at each step, and the sum of its rises over its first value."""
    for sampler in (DDIMScheduler, DDPMScheduler):
        for name, target in _TARGETS.items():
            scheduler = VDeltaScheduler.wrap(sampler.from_pretrained(NAME), target)
            scheduler.set_timesteps(_STEPS)
            generator = torch.Generator().manual_seed(0)
            x = torch.randn(BATCH, 3, 32, 32, generator=generator)
            for t in scheduler.timesteps:
                x = scheduler.step(predict_noise(x, t), t, x, generator=generator)[0]
            rows = torch.tensor([row["V_delta_before"] for row in scheduler.log])
            curve = rows.view(_STEPS, BATCH).mean(1)
            rises = curve.diff().clamp_min(0).sum() / curve[0]
            values = " ".join(f"{value:.3f}" for value in curve)
            print(f"{sampler.__name__}, {name}: rises {rises:.0%}; {values}", flush=True)


if __name__ == "__main__":
    main()
