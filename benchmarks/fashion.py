"""How good are the pictures of the small Fashion-MNIST models, under each kind of target?

python -m benchmarks.fashion quality     the embedded model under blocks, beside plain runs
python -m benchmarks.fashion latent      a latent model, with `wrap(..., vae=)` alone
python -m benchmarks.fashion regions     the band and the seams, on a grid and on regions
python -m benchmarks.fashion classes     class proportions, beside rejection sampling
python -m benchmarks.fashion choosing    the picture of docs/choosing.md

The answers are in docs/benchmarks.md.
"""

import functools
import time
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from diffusers import DDIMScheduler, DDPMScheduler, DiffusionPipeline, SchedulerMixin, UNet2DModel
from torch import Tensor
from torch.nn.functional import one_hot, pad

from diffusers_vdelta import (
    BlockTarget,
    ClassTarget,
    VDeltaScheduler,
    VDeltaWarning,
    constrain,
    embedded_pipeline,
    measure,
)

from .shared import FAST_BFLOAT16, Row, resamples, run, save_sheet, to_levels
from .training import classifier, fashion_mnist, latent_pipeline

STEPS, DELTA = 25, 0.002
_BATCH = 50
_TARGETS, _SAMPLES = 10, 5  # diversity: so many targets, with so many samples each

_GROUP = torch.tensor([1, 2, 1, 2, 1, 0, 1, 0, 2, 0])  # of each label: shoes, tops, other
_PROPORTIONS, _CLASS_DELTA, _IMAGES = (0.5, 0.3, 0.2), 0.03, 100
_NEAR = 0.05  # the RMS difference, on [0, 1], below which an image is a near-duplicate


@torch.no_grad()
def quality(count: int = 1000) -> Iterator[Row]:
    """The first --count test images are the references."""
    warnings.simplefilter("ignore", VDeltaWarning)  # images outside the band are counted
    pipe, images = embedded_pipeline(), fashion_mnist("t10k")[0]
    references = torch.cat([images[:count], images[:_TARGETS].repeat_interleave(_SAMPLES, 0)])
    targets = [BlockTarget.from_image(x, (4, 4), DELTA) for x in references]
    sheet = {"reference": references}
    for name, sampler in (("DDPM", DDPMScheduler), ("DDIM", DDIMScheduler)):
        for method in ("ours", "no control"):
            batches, start = [], time.process_time()
            for seed, first in enumerate(range(0, len(targets), _BATCH)):
                scheduler = sampler.from_config(pipe.scheduler.config)
                own = targets[first : first + _BATCH]
                scheduler = VDeltaScheduler.wrap(scheduler, own) if method == "ours" else scheduler
                batches.append(_sample_quickly(pipe.unet, scheduler, len(own), seed))
            seconds = time.process_time() - start
            sheet[f"{name},\n{method}"] = drawn = to_levels(torch.cat(batches)) / 255
            x, repeats = drawn[:count], drawn[count:].flatten(1).split(_SAMPLES)
            metrics, (distance, error) = measure(x, targets[:count]), frechet_and_error(x)
            yield {
                "scheduler": name,
                "method": method,
                "in_band": metrics.in_band.float().mean().item(),
                "worst": metrics.max_deviation.median().item(),
                "E_block": metrics.E_block.mean().item(),
                "seam": seam_ratio(x),
                "frechet": distance,
                "diversity": torch.cat([*map(torch.pdist, repeats)]).mean().item() / 28,
                "ms": 1000 * seconds / len(drawn),
                "frechet_error": error,
            }
    save_sheet(sheet, "fashion", 14)


def latent(count: int = 500) -> Iterator[Row]:
    """There is no pixel pass here. The model is trained on the first run, in six minutes."""
    warnings.simplefilter("ignore", VDeltaWarning)  # that there is no pixel pass
    pipe, references = latent_pipeline(), pad(fashion_mnist("t10k")[0][:count], (2, 2, 2, 2))
    stock, targets = pipe.scheduler, [BlockTarget.from_image(x, delta=DELTA) for x in references]
    for name, options in {"Plain": None, "Default": {}, "`vae_calls=6`": {"vae_calls": 6}}.items():
        if options is not None:
            pipe.scheduler = VDeltaScheduler.wrap(stock, targets, vae=pipe.vqvae, **options)
        x = _sample(pipe, count, torch.manual_seed(0))
        distance, error = frechet_and_error(x[..., 2:-2, 2:-2])
        worst = measure(x, targets).max_deviation.median() / DELTA
        yield {
            "Run": name,
            "Fréchet": f"{distance:.1f} ± {error:.1f}",
            "Worst block": f"{worst:.1f} δ",
        }


def regions(count: int = 256) -> Iterator[Row]:
    """The stock pipeline, with `wrap` alone."""
    pipe, references = embedded_pipeline(), fashion_mnist("t10k")[0][:count]
    rows, columns = np.indices((56, 56)) - 27.5
    rings = np.digitize(np.hypot(rows, columns), [12, 22])
    quadrants = 2 * (rows > 0) + (columns > 0)
    partitions = {
        "4×4 grid": (4, 4),
        "4×4 as a label map": np.arange(16).reshape(4, 4),
        "3 rings × 4 quadrants": 4 * rings + quadrants,
    }
    for name, blocks in partitions.items():
        targets = [BlockTarget.from_image(x, blocks, DELTA) for x in references]
        pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, targets)
        x = _sample(pipe, count, torch.manual_seed(0))
        yield {
            "Blocks": name,
            "Floats in the band": int((measure(x, targets).max_deviation <= DELTA).sum()),
            "In 8 bits": int((measure(to_levels(x), targets).max_deviation <= DELTA).sum()),
            "Seam": f"{seam_ratio(to_levels(x)):.2f}",
        }


def classes(seeds: int = 5) -> Iterator[Row]:
    """Shoes, tops and others in a batch of 100, and the calls of the denoiser on one image."""
    pipe, network = embedded_pipeline(), classifier()

    def classify(x: Tensor) -> Tensor:
        return _GROUP[network(x).argmax(1)]

    def sample(generator: torch.Generator) -> Tensor:
        return to_levels(_sample(pipe, _IMAGES, generator)) / 255

    for seed in range(seeds):
        with constrain(pipe, ClassTarget(_PROPORTIONS, classify, _CLASS_DELTA)):
            held = sample(torch.Generator().manual_seed(seed))
        generator = torch.Generator().manual_seed(seed)
        plain = sample(generator)
        labels = classify(plain)
        while not (draws := draws_until_in_band(labels)):
            labels = torch.cat([labels, classify(sample(generator))])
        yield {
            "Seed": seed,
            "Plain": classify(plain).bincount().tolist(),
            "Held": classify(held).bincount().tolist(),
            "Near-duplicates in each": [near_duplicates(plain), near_duplicates(held)],
            "Calls": _IMAGES * STEPS,
            "Calls by rejection": draws * STEPS,
        }


def choosing() -> None:
    """The same references under several grids and tolerances."""
    pipe, references = embedded_pipeline(), fashion_mnist("t10k")[0][:12]
    rows = {"reference": references}
    for grid, delta in [(2, 0.04), (4, 0.04), (4, 0.01), (4, 0.002), (7, 0.003), (14, 0.0008)]:
        with constrain(pipe, [BlockTarget.from_image(x, (grid, grid), delta) for x in references]):
            rows[f"{grid}×{grid}, δ = {delta}"] = _sample(pipe, 12, torch.manual_seed(0))
    save_sheet(rows, "choosing")


def _sample(pipe: DiffusionPipeline, count: int, generator: torch.Generator) -> Tensor:
    pipe.set_progress_bar_config(disable=True)
    images = pipe(count, generator, num_inference_steps=STEPS, output_type="np").images
    return torch.tensor(images).permute(0, 3, 1, 2)


def _sample_quickly(unet: UNet2DModel, scheduler: SchedulerMixin, count: int, seed: int) -> Tensor:
    """A pipeline's loop, with the model alone in bfloat16 where that is fast."""
    generator = torch.Generator().manual_seed(seed)
    scheduler.set_timesteps(STEPS)
    x = torch.randn(count, 1, 28, 28, generator=generator)
    for t in scheduler.timesteps:
        with torch.autocast("cpu", torch.bfloat16, enabled=FAST_BFLOAT16):
            v = unet(x, t).sample.float()
        x = scheduler.step(v, t, x, generator=generator).prev_sample
    return (x / 2 + 0.5).clamp(0, 1)


# The measures


def seam_ratio(x: Tensor, blocks: tuple[int, int] = (4, 4)) -> float:
    """The mean absolute difference across block borders, over that one pixel to either side.

    `x` is (B, C, H, W). Images without seams score about 1.
    """
    across = beside = 0.0
    for axis, count in zip((2, 3), blocks, strict=True):
        steps = x.float().diff(dim=axis).abs()
        borders = torch.arange(1, count) * x.shape[axis] // count - 1
        across += steps.index_select(axis, borders).sum().item()
        beside += steps.index_select(axis, torch.cat([borders - 1, borders + 1])).sum().item() / 2
    return across / beside


def frechet_and_error(x: Tensor) -> tuple[float, float]:
    """The distance to 5,000 held-out real images, and 1.96 standard deviations of 100 draws."""
    ours, real = _features(x), _real_features()
    draws = torch.tensor([frechet(ours[picks], real) for picks in resamples(len(x), 100)])
    return frechet(ours, real), 1.96 * draws.std().item()


def _features(x: Tensor) -> Tensor:
    network = classifier()[:-1]
    return torch.cat([network(batch) for batch in x.split(250)])


@functools.cache
def _real_features() -> Tensor:
    return _features(fashion_mnist("t10k")[0][5000:])


def frechet(a: Tensor, b: Tensor) -> float:
    """|μ_a - μ_b|² + tr(Σ_a + Σ_b - 2 (Σ_a Σ_b)^½), for features (N, D)."""
    a, b = a.double(), b.double()
    cov_a, cov_b = a.T.cov(), b.T.cov()
    values, vectors = torch.linalg.eigh(cov_a)
    root = vectors * values.clamp_min(0).sqrt()
    cross = torch.linalg.eigvalsh(root.T @ cov_b @ root).clamp_min(0).sqrt().sum()
    return ((a.mean(0) - b.mean(0)).square().sum() + (cov_a + cov_b).trace() - 2 * cross).item()


def near_duplicates(x: Tensor) -> int:
    """How many images are near an earlier one."""
    distances = torch.cdist(x.flatten(1), x.flatten(1)) / x[0].numel() ** 0.5
    return int((distances < _NEAR).tril(-1).any(1).sum())


def draws_until_in_band(labels: Tensor) -> int:
    """How many samples rejection needs until 100 of them can be picked within the band, or 0."""
    counts, wanted = one_hot(labels, 3).cumsum(0), torch.tensor(_PROPORTIONS)
    lower, upper = (((wanted + d) * _IMAGES).round() for d in (-_CLASS_DELTA, _CLASS_DELTA))
    enough = (counts >= lower).all(1) & (torch.minimum(counts, upper).sum(1) >= _IMAGES)
    return int(enough.nonzero()[0]) + 1 if enough.any() else 0


if __name__ == "__main__":
    run(quality, latent, regions, classes, choosing)
