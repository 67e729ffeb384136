"""Error, quality and time against the number of VAE calls, on the small latent model."""

import time
import warnings
from typing import Any

import torch
from diffusers import DDPMScheduler, LDMPipeline
from torch import Tensor
from torch.nn.functional import pad

from diffusers_vdelta import BlockTarget, VDeltaScheduler, VDeltaWarning, enforce, measure

from . import train_classifier, train_latent
from .data import MODELS, fashion_mnist
from .methods import RENOISE
from .quality import RESULTS
from .runs import REPORTED, frechet_draws
from .seams import seam_ratio
from .sheet import save_sheet

_DELTA, _STEPS, _BATCH = 0.002, 25, 100


def main() -> None:
    train_classifier.train_if_missing()
    if not (MODELS / "latent").exists():
        train_latent.main()
    warnings.simplefilter("ignore", VDeltaWarning)  # the pixel pass is run apart, to measure it
    pipe = LDMPipeline.from_pretrained(MODELS / "latent")
    pipe.set_progress_bar_config(disable=True)
    ddim, ddpm = pipe.scheduler, DDPMScheduler.from_config(pipe.scheduler.config)
    references = pad(fashion_mnist("t10k")[0][:REPORTED], (2, 2, 2, 2))
    targets = [BlockTarget.from_image(x, delta=_DELTA) for x in references]

    def sample(stock: Any, start: int, calls: int, renoise: float | None = None) -> Tensor:
        own = targets[start : start + _BATCH]
        options = {"vae": pipe.vqvae, "vae_calls": calls, "renoise": renoise}
        pipe.scheduler = VDeltaScheduler.wrap(stock, own, **options) if calls else stock
        images = pipe(_BATCH, torch.manual_seed(start), 0.0, _STEPS, output_type="np").images
        return (torch.tensor(images).permute(0, 3, 1, 2) * 255).round().byte()

    sample(ddim, 0, 1)  # the one-time calibration
    print("| Run | Worst before the pixel pass, in δ | In band | Seam | Fréchet | ms |")
    print("|---|---|---|---|---|---|")
    rows = {"reference": references}
    runs = [(ddim, calls, None) for calls in (0, 2, 4, 6, 12, 28)]
    for stock, calls, renoise in [*runs, (ddim, 6, RENOISE), (ddpm, 0, None), (ddpm, 6, None)]:
        start = time.process_time()
        decoded = torch.cat([sample(stock, i, calls, renoise) for i in range(0, REPORTED, _BATCH)])
        x = (enforce(decoded, targets) if calls else decoded) / 255
        ms = 1000 * (time.process_time() - start) / len(x)
        distance, draws = frechet_draws(x[..., 2:-2, 2:-2])
        name = f"{type(stock).__name__[:4]}, " + (f"{calls} calls" if calls else "no control")
        name += ", renoised" * bool(renoise)
        print(
            f"| {name} | {measure(decoded, targets).max_deviation.median() / _DELTA:.1f} "
            f"| {measure(x, targets).in_band.float().mean():.1%} | {seam_ratio(x):.2f} "
            f"| {distance:.1f} ± {1.96 * draws.std():.1f} | {ms:.0f} |",
            flush=True,
        )
        rows[name.replace(", ", ",\n", 1)] = x
    save_sheet(rows, RESULTS / "latent.png")


if __name__ == "__main__":
    main()
