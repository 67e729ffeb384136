"""What does steering do to a real checkpoint, google/ddpm-cifar10-32?

python -m benchmarks.cifar compare    whether steered pictures can be told from plain ones
python -m benchmarks.cifar curves     whether V_δ falls along a run

The answers are in docs/benchmarks.md, with the picture cifar.png. DDNM and DPS are our own
implementations of their papers' rules.
"""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch
from diffusers import DDIMScheduler, DDPMScheduler, UNet2DModel
from diffusers.utils.torch_utils import randn_tensor
from skimage import data
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, interpolate

from diffusers_vdelta import (
    BlockTarget,
    HistogramTarget,
    Target,
    VDeltaScheduler,
    VDeltaWarning,
    enforce,
    measure,
)

from .photos import features
from .shared import FAST_BFLOAT16, Row, cached, run, save_sheet, to_levels

NAME, STEPS, BATCH = "google/ddpm-cifar10-32", 20, 8
KINDS = ("blocks", "histogram")
STEERED = ("default", "renoise=0", "DDNM", "DPS")
_SOURCES, _TUNING = 10_000, 60_000  # added to the seeds of the references, and of tuning runs
_ZETA = {"blocks": 8.0, "histogram": 0.6}  # DPS's steps, chosen with --tuning

Update = Callable[[Tensor, Tensor], Tensor]


@torch.no_grad()
def compare(
    count: int = 240,
    kinds: Sequence[str] = KINDS,
    methods: Sequence[str] = ("plain", *STEERED, "retouched"),
    tuning: bool = False,
) -> Iterator[Row]:
    """Each target is taken from another of the model's plain pictures.

    A perfect method would then draw pictures that cannot be told from those. --tuning takes seeds
    that are not reported.
    """
    warnings.simplefilter("ignore", VDeltaWarning)  # images outside the band are counted
    seeds = range(_TUNING * tuning, _TUNING * tuning + count)
    batches = [seeds[i : i + BATCH] for i in range(0, count, BATCH)]
    references = torch.cat([_references(batch) for batch in batches])
    real, sheet = _features(references), {"reference": references}
    for kind in kinds:
        targets = targets_of(kind, references)
        for method in methods:
            draw = functools.partial(_steered, method, kind) if method in STEERED else _plain
            x = torch.cat([draw(batch) for batch in batches])
            y = (x if method == "plain" else enforce(x, targets, exact=True)) / 255
            sheet[method if method == "plain" else f"{kind},\n{method}"] = y
            mmd, p = mmd_test(_features(y), real)
            yield {
                "target": kind,
                "method": method,
                "mmd": 1000 * mmd,
                "p": p,
                "saturation": (saturation(y) / saturation(references)).item(),
                "detail": (detail(y) / detail(references)).item(),
                "last_correction": 255 * (y - x / 255).abs().mean().item(),
                "in_band": measure(y, targets).in_band.float().mean().item(),
            }
    save_sheet(sheet, "cifar")


@torch.no_grad()
def curves(steps: int = 25) -> Iterator[Row]:
    """The batch's mean V_δ at each step, and the sum of its rises over its first value."""
    cat = avg_pool2d(torch.tensor(data.chelsea()).permute(2, 0, 1) / 255, 2)
    centre, checkerboard = [[1, 1, 1], [1, 3, 1], [1, 1, 1]], [[3, 1, 3, 1], [1, 3, 1, 3]] * 2
    targets = {
        "bright sky": BlockTarget.from_masses([[5], [4], [2], [2]], brightness=0.55),
        "bright centre": BlockTarget.from_masses(centre, brightness=0.35),
        "checkerboard": BlockTarget.from_masses(checkerboard, brightness=0.45),
        "histogram": HistogramTarget.from_image(cat[:, 21:53, 155:187]),
    }
    for sampler in (DDIMScheduler, DDPMScheduler):
        for name, target in targets.items():
            scheduler = VDeltaScheduler.wrap(sampler.from_pretrained(NAME), target)
            scheduler.set_timesteps(steps)
            generator = torch.Generator().manual_seed(0)
            x = torch.randn(BATCH, 3, 32, 32, generator=generator)
            for t in scheduler.timesteps:
                x = scheduler.step(predict_noise(x, t), t, x, generator=generator)[0]
            logged = torch.tensor([row["V_delta_before"] for row in scheduler.log])
            curve = logged.view(steps, BATCH).mean(1)
            yield {
                "Sampler": sampler.__name__,
                "Target": name,
                "Rises": f"{curve.diff().clamp_min(0).sum() / curve[0]:.0%}",
                "V_δ": " ".join(f"{value:.3f}" for value in curve),
            }


# The pictures of a batch, in 8 bits, and their targets


@cached
def _plain(seeds: range) -> Tensor:
    return to_levels(_sample(_scheduler(), seeds))


def _references(seeds: range) -> Tensor:
    """Plain pictures of other seeds, in [0, 1]."""
    return _plain(range(seeds.start + _SOURCES, seeds.stop + _SOURCES)) / 255


@cached
def _steered(method: str, kind: str, seeds: range) -> Tensor:
    draw = {
        "default": ours,
        "renoise=0": functools.partial(ours, renoise=0),
        "DDNM": ddnm,
        "DPS": dps,
    }[method]
    return to_levels(draw(seeds, kind, _references(seeds)))


def targets_of(kind: str, references: Tensor) -> list[Target]:
    if kind == "blocks":
        return [BlockTarget.from_image(x, (4, 4), 0.004) for x in references]
    return [HistogramTarget.from_image(x) for x in references]


# The methods. Each gives images (B, 3, 32, 32) in [0, 1], before the last correction.


def ours(seeds: range, kind: str, references: Tensor, **options: object) -> Tensor:
    """The last step is left to the stock scheduler, so that its correction can be measured."""
    targets = targets_of(kind, references)
    scheduler = VDeltaScheduler.wrap(_scheduler(), targets, steps=(0, STEPS - 1), **options)
    return _sample(scheduler, seeds)


def ddnm(seeds: range, kind: str, references: Tensor) -> Tensor:
    """Wang et al. 2023: x̂_0 ← x̂_0 + A⁺(y - A x̂_0). For a histogram, x̂_0 is matched by rank."""
    scheduler = _scheduler()

    def update(x: Tensor, t: Tensor) -> Tensor:
        x, clean = scheduler.step(predict_noise(x, t), t, x, return_dict=False)
        later = t - len(scheduler) // STEPS
        alpha = scheduler.alphas_cumprod[later].sqrt() if later >= 0 else 1
        return x + alpha * interpolate(_error(kind, clean, references), 32)

    return _sample(scheduler, seeds, update)


def dps(seeds: range, kind: str, references: Tensor) -> Tensor:
    """Chung et al. 2023: x ← x - ζ ∇‖y - A x̂_0(x)‖, with the gradient through the model."""
    scheduler = _scheduler()

    def update(x: Tensor, t: Tensor) -> Tensor:
        with torch.enable_grad():
            noise = predict_noise(x := x.detach().requires_grad_(), t)
            then, clean = scheduler.step(noise, t, x, return_dict=False)
            distance = _error(kind, clean, references).flatten(1).norm(dim=1)
            (gradient,) = torch.autograd.grad(distance.sum(), x)
        return then.detach() - _ZETA[kind] * gradient

    return _sample(scheduler, seeds, update)


def _error(kind: str, x: Tensor, references: Tensor) -> Tensor:
    """From `x` in [-1, 1] to the reference: by block, or by pixel at the same rank."""
    if kind == "blocks":
        return adaptive_avg_pool2d((2 * references - 1 - x).mean(1, keepdim=True), 4)
    wanted = (2 * references - 1).flatten(2).sort().values
    return wanted.gather(2, x.flatten(2).argsort().argsort()).view(x.shape) - x


# The model


@functools.cache
def _unet() -> UNet2DModel:
    unet = UNet2DModel.from_pretrained(NAME).requires_grad_(False)
    return unet.to(memory_format=torch.channels_last)


def predict_noise(x: Tensor, t: Tensor) -> Tensor:
    """What the model predicts. Only the model runs in bfloat16, and only where that is fast."""
    with torch.autocast("cpu", enabled=FAST_BFLOAT16):
        return _unet()(x, t).sample.float()


def _scheduler() -> DDIMScheduler:
    return DDIMScheduler.from_pretrained(NAME)


def _sample(scheduler: DDIMScheduler, seeds: range, update: Update | None = None) -> Tensor:
    """Run `update(x, t)`, by default a plain step, over the schedule."""
    x = randn_tensor((len(seeds), 3, 32, 32), [torch.Generator().manual_seed(i) for i in seeds])
    scheduler.set_timesteps(STEPS)
    for t in scheduler.timesteps:
        x = update(x, t) if update else scheduler.step(predict_noise(x, t), t, x)[0]
    return (x / 2 + 0.5).clamp(0, 1)


# The measures


def mmd_test(a: Tensor, b: Tensor, draws: int = 10_000) -> tuple[float, float]:
    """The squared maximum mean discrepancy of features (N, D), and its p-value.

    The kernel is a Gaussian as wide as the median distance. Row i of `a` may depend on row i of
    `b`: such pairs are left out of the sum, and the null distribution swaps them at random.
    """
    n, both = len(a), torch.cat([a, b]).double()
    kernel = (-torch.cdist(both, both).square() / (2 * torch.pdist(both).median() ** 2)).exp()
    terms = (kernel[:n, :n] + kernel[n:, n:] - kernel[:n, n:] - kernel[n:, :n]).fill_diagonal_(0)
    signs = torch.randn(draws, n, generator=torch.Generator().manual_seed(0)).sign().double()
    null = ((signs @ terms) * signs).sum(1)
    return terms.sum().item() / (n * (n - 1)), (null >= terms.sum()).double().mean().item()


def _features(x: Tensor) -> Tensor:
    return features(interpolate(x, 112, mode="bicubic"))


def saturation(x: Tensor) -> Tensor:
    return (x.amax(1) - x.amin(1)).mean()


def detail(x: Tensor) -> Tensor:
    """The mean distance of a pixel from the mean of the 3×3 around it."""
    return (x[..., 1:-1, 1:-1] - avg_pool2d(x, 3, 1)).abs().mean()


if __name__ == "__main__":
    run(compare, curves)
