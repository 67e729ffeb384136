"""Running one method on one case, and scoring the 8-bit images that it gives."""

import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from diffusers import DDIMScheduler, DDPMPipeline, DDPMScheduler, DPMSolverMultistepScheduler
from torch import Tensor
from torch.nn.functional import interpolate

from diffusers_vdelta import BlockTarget, VDeltaWarning, embedded_pipeline, measure

from .data import FAST_BFLOAT16, MODELS, fashion_mnist, photo_crops
from .frechet import frechet
from .methods import METHODS, Problem
from .seams import seam_ratio
from .train_classifier import classifier

SCHEDULERS = {
    "DDPM": DDPMScheduler,
    "DDIM": DDIMScheduler,
    "DPM-Solver": DPMSolverMultistepScheduler,
}
REPORTED, TUNING = 1000, 250
_GROUPS, _GROUP = 10, 5  # diversity: so many targets, with so many samples each
_BATCH = 50


@dataclass(frozen=True)
class Case:
    scheduler: str = "DDPM"
    steps: int = 25
    grid: int = 4
    delta: float = 0.002
    colour: bool = False
    tuning: bool = False
    renoise: float = 0.0
    count: int = REPORTED

    def references(self) -> Tensor:
        """Tuning has its own. Reported runs end with repeated ones, for the diversity."""
        pool = photo_crops(2000, held_out=True) if self.colour else fashion_mnist("t10k")[0]
        if self.tuning:
            return pool[REPORTED : REPORTED + TUNING]
        return torch.cat([pool[: self.count], pool[:_GROUPS].repeat_interleave(_GROUP, 0)])

    def targets(self, references: Tensor) -> list[BlockTarget]:
        channels = "each" if self.colour else "mean"
        return [
            BlockTarget.from_image(x, (self.grid,) * 2, self.delta, channels) for x in references
        ]


@functools.cache
def pipeline(colour: bool) -> Any:
    pipe = DDPMPipeline.from_pretrained(MODELS / "colour") if colour else embedded_pipeline()
    pipe.unet.requires_grad_(False)
    return pipe


@torch.no_grad()
def generate(case: Case, method: str, setting: tuple[Any, ...]) -> tuple[Tensor, float]:
    """The images as uint8, and the CPU time that they took."""
    pipe, batches, seconds = pipeline(case.colour), [], 0.0

    def model(x: Tensor, t: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=FAST_BFLOAT16):
            return pipe.unet(x, t).sample.float()

    for i, references in enumerate(case.references().split(_BATCH)):
        scheduler = SCHEDULERS[case.scheduler].from_config(pipe.scheduler.config)
        generator = torch.Generator().manual_seed(i + 1000 * case.tuning)
        targets = case.targets(references)
        problem = Problem(
            model, scheduler, case.steps, references, targets, generator, case.renoise
        )
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VDeltaWarning)  # images outside the band are counted
            batches.append(METHODS[method][0](problem, *setting))
        seconds += time.process_time() - start
    return (torch.cat(batches) * 255).round().byte(), seconds


@functools.cache
def _features_and_real(colour: bool) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    if colour:
        from transformers import ResNetModel

        resnet = ResNetModel.from_pretrained("microsoft/resnet-50")
        first_stage = torch.nn.Sequential(resnet.embedder, resnet.encoder.stages[0])

        def network(x: Tensor) -> Tensor:
            return first_stage((interpolate(x, 64, mode="bilinear") - 0.45) / 0.225).mean((2, 3))

        real = photo_crops(5000, held_out=True, seed=1)
    else:
        network, real = classifier()[:-1], fashion_mnist("t10k")[0][5000:]

    @torch.no_grad()
    def features(x: Tensor) -> Tensor:
        return torch.cat([network(batch) for batch in x.split(250)])

    return features, features(real)


def frechet_draws(x: Tensor, colour: bool = False, draws: int = 100) -> tuple[float, Tensor]:
    """The distance to 5,000 held-out real images, and its value in each bootstrap draw.

    The draws pick the same indices for every method, so that ratios are paired.
    """
    features, real = _features_and_real(colour)
    ours = features(x)
    picks = torch.randint(len(x), (draws, len(x)), generator=torch.Generator().manual_seed(0))
    return frechet(ours, real), torch.tensor([frechet(ours[pick], real) for pick in picks])


def score(case: Case, images: Tensor) -> dict[str, Any]:
    count = TUNING if case.tuning else case.count
    x, groups = images[:count] / 255, images[count:] / 255
    metrics = measure(x, case.targets(case.references()[: len(x)]))
    distance, draws = frechet_draws(x, case.colour, 2 if case.tuning else 100)
    pairs = [torch.pdist(group.flatten(1)) for group in groups.split(_GROUP) if len(group)]
    return {
        "in_band": metrics.in_band.float().mean().item(),
        "worst": metrics.max_deviation.median().item(),
        "E_block": metrics.E_block.mean().item(),
        "seam": seam_ratio(x, (case.grid,) * 2),
        "frechet": distance,
        "draws": draws,
        "diversity": torch.cat(pairs).mean().item() / x[0].numel() ** 0.5 if pairs else None,
    }
