"""`wrap(..., vae=)` with no pixel pass, on a small latent model of Fashion-MNIST."""

import argparse
import warnings

import torch
from diffusers import LDMPipeline
from torch.nn.functional import pad

from diffusers_vdelta import BlockTarget, VDeltaScheduler, VDeltaWarning, measure

from . import train_classifier, train_latent
from .data import MODELS, fashion_mnist
from .runs import frechet_draws

_DELTA, _STEPS = 0.002, 25
_RUNS = {"Plain": None, "Default": {}, "`vae_calls=6`": {"vae_calls": 6}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="images in each row")
    count = parser.parse_args().count
    train_classifier.train_if_missing()
    if not (MODELS / "latent").exists():
        train_latent.main()
    warnings.simplefilter("ignore", VDeltaWarning)  # that there is no pixel pass
    pipe = LDMPipeline.from_pretrained(MODELS / "latent")
    pipe.set_progress_bar_config(disable=True)
    references = pad(fashion_mnist("t10k")[0][:count], (2, 2, 2, 2))
    stock, targets = pipe.scheduler, [BlockTarget.from_image(x, delta=_DELTA) for x in references]
    print("| Run | Fréchet | Worst block |\n|---|---|---|")
    for name, options in _RUNS.items():
        if options is not None:
            pipe.scheduler = VDeltaScheduler.wrap(stock, targets, vae=pipe.vqvae, **options)
        images = pipe(count, torch.manual_seed(0), 0.0, _STEPS, output_type="np").images
        x = torch.tensor(images).permute(0, 3, 1, 2)
        distance, draws = frechet_draws(x[..., 2:-2, 2:-2])
        worst = measure(x, targets).max_deviation.median() / _DELTA
        print(f"| {name} | {distance:.1f} ± {1.96 * draws.std():.1f} | {worst:.1f} δ |", flush=True)


if __name__ == "__main__":
    main()
