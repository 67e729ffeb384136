"""A real checkpoint, google/ddpm-cifar10-32, under targets taken from its own plain pictures.

A perfect sampler would then draw pictures that cannot be told from plain ones.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from diffusers import DDIMScheduler, UNet2DModel
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, interpolate

from diffusers_vdelta import (
    BlockTarget,
    HistogramTarget,
    VDeltaScheduler,
    VDeltaWarning,
    enforce,
    measure,
)
from diffusers_vdelta._files.writing import write_csv

from .data import FAST_BFLOAT16, photo_crops
from .photos.realism import features
from .sheet import save_sheet
from .two_sample import mmd_test

NAME, STEPS, BATCH = "google/ddpm-cifar10-32", 20, 8
RESULTS = Path(__file__).parent / "results" / "cifar"
_SOURCES, _TUNING = 10_000, 60_000  # added to the seeds of the references, and of tuning runs
_ZETA = {"blocks": 8.0, "histogram": 0.6}  # DPS's steps, chosen with --tuning

Update = Callable[[Tensor, Tensor], Tensor]


@functools.cache
def _unet() -> Any:
    unet = UNet2DModel.from_pretrained(NAME).requires_grad_(False)
    return unet.to(memory_format=torch.channels_last)


def predict_noise(x: Tensor, t: Tensor) -> Tensor:
    """What the model predicts. Only the model runs in bfloat16, and only where that is fast."""
    with torch.autocast("cpu", enabled=FAST_BFLOAT16):
        return _unet()(x, t).sample.float()


def _scheduler() -> DDIMScheduler:
    return DDIMScheduler.from_pretrained(NAME)


def targets_of(kind: str, references: Tensor) -> list[Any]:
    if kind == "blocks":
        return [BlockTarget.from_image(x, (4, 4), 0.004) for x in references]
    return [HistogramTarget.from_image(x) for x in references]


def _sample(scheduler: Any, seeds: range, update: Update | None = None) -> Tensor:
    """Run `update(x, t)`, by default a plain step, over the schedule."""
    x = randn_tensor((len(seeds), 3, 32, 32), [torch.Generator().manual_seed(i) for i in seeds])
    scheduler.set_timesteps(STEPS)
    for t in scheduler.timesteps:
        x = update(x, t) if update else scheduler.step(predict_noise(x, t), t, x)[0]
    return (x / 2 + 0.5).clamp(0, 1)


def plain(seeds: range, *_: Any) -> Tensor:
    return _sample(_scheduler(), seeds)


def ours(seeds: range, kind: str, references: Tensor, **options: Any) -> Tensor:
    """The last step is left to the stock scheduler, so that its correction can be measured."""
    targets = targets_of(kind, references)
    scheduler = VDeltaScheduler.wrap(_scheduler(), targets, steps=(0, STEPS - 1), **options)
    return _sample(scheduler, seeds)


def _error(kind: str, x: Tensor, references: Tensor) -> Tensor:
    """From `x` in [-1, 1] to the reference: by block, or by pixel at the same rank."""
    if kind == "blocks":
        return adaptive_avg_pool2d((2 * references - 1 - x).mean(1, keepdim=True), 4)
    wanted = (2 * references - 1).flatten(2).sort().values
    return wanted.gather(2, x.flatten(2).argsort().argsort()).view(x.shape) - x


def ddnm(seeds: range, kind: str, references: Tensor) -> Tensor:
    """Wang et al. 2023: x̂_0 ← x̂_0 + A⁺(y - A x̂_0). For a histogram, x̂_0 is matched by rank."""
    scheduler = _scheduler()

    def update(x: Tensor, t: Tensor) -> Tensor:
        x, clean = scheduler.step(predict_noise(x, t), t, x, return_dict=False)
        later = t - len(scheduler) // STEPS
        alpha = scheduler.alphas_cumprod[later].sqrt() if later >= 0 else 1
        return x + alpha * interpolate(_error(kind, clean, references), 32)

    return _sample(scheduler, seeds, update)


def dps(seeds: range, kind: str, references: Tensor, zeta: float | None = None) -> Tensor:
    """Chung et al. 2023: x ← x - ζ ∇‖y - A x̂_0(x)‖, with the gradient through the model."""
    scheduler = _scheduler()

    def update(x: Tensor, t: Tensor) -> Tensor:
        with torch.enable_grad():
            noise = predict_noise(x := x.detach().requires_grad_(), t)
            then, clean = scheduler.step(noise, t, x, return_dict=False)
            distance = _error(kind, clean, references).flatten(1).norm(dim=1)
            (gradient,) = torch.autograd.grad(distance.sum(), x)
        return then.detach() - (zeta or _ZETA[kind]) * gradient

    return _sample(scheduler, seeds, update)


METHODS = {
    "plain": plain,
    "default": ours,
    "renoise=0": functools.partial(ours, renoise=0),
    "retouched": plain,
    "DDNM": ddnm,
    "DPS": dps,
}


def _kept(name: str, seeds: range, draw: Callable[[range], Tensor]) -> Tensor:
    """In 8 bits, batch by batch, from disk where an earlier run has left them."""
    parts = []
    for own in (seeds[i : i + BATCH] for i in range(0, len(seeds), BATCH)):
        if not (path := RESULTS / f"{name} {own.start} {len(own)}.pt").exists():
            torch.save((draw(own) * 255).round().byte(), path)
        parts.append(torch.load(path, weights_only=True))
    return torch.cat(parts) / 255


def references_of(source: str, seeds: range) -> Tensor:
    if source == "photographs":
        return torch.cat([photo_crops(1, held_out=False, seed=seed) for seed in seeds])
    return _kept("plain", range(seeds.start + _SOURCES, seeds.stop + _SOURCES), plain)


def results(method: str, kind: str, source: str, seeds: range) -> tuple[Tensor, Tensor]:
    """The pictures before and after the last correction, which "plain" does not get."""
    name = "plain" if METHODS[method] is plain else f"{method} {kind} {source}"
    x = _kept(name, seeds, lambda own: METHODS[method](own, kind, references_of(source, own)))
    if method == "plain":
        return x, x
    targets = targets_of(kind, references_of(source, seeds))
    return x, enforce((255 * x).round().byte(), targets, exact=True) / 255


def saturation(x: Tensor) -> Tensor:
    return (x.amax(1) - x.amin(1)).mean()


def detail(x: Tensor) -> Tensor:
    """The mean distance of a pixel from the mean of the 3×3 around it."""
    return (x[..., 1:-1, 1:-1] - avg_pool2d(x, 3, 1)).abs().mean()


def row(method: str, kind: str, source: str, seeds: range) -> dict[str, Any]:
    references, (x, y) = references_of(source, seeds), results(method, kind, source, seeds)
    mmd, p = mmd_test(*(features(interpolate(one, 112, mode="bicubic")) for one in (y, references)))
    values = {
        "mmd": 1000 * mmd,
        "p": p,
        "saturation": saturation(y) / saturation(references),
        "detail": detail(y) / detail(references),
        "last_correction": 255 * (y - x).abs().mean(),
        "in_band": measure(y, targets_of(kind, references)).in_band.float().mean(),
    }
    case = {"target": kind, "from": source, "method": method, "images": len(seeds)}
    return case | {key: round(float(value), 3) for key, value in values.items()}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--count", type=int, default=240, help="images in each row")
    add("--kinds", nargs="+", choices=_ZETA, default=list(_ZETA))
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--source", choices=["own", "photographs"], default="own", help="of the targets")
    add("--tuning", action="store_true", help="use the seeds that are not reported")
    args = parser.parse_args()
    warnings.simplefilter("ignore", VDeltaWarning)  # images outside the band are counted
    RESULTS.mkdir(parents=True, exist_ok=True)
    seeds, rows = range(_TUNING * args.tuning, _TUNING * args.tuning + args.count), []
    sheet = {"reference": references_of(args.source, seeds)}
    for kind in args.kinds:
        for method in args.methods:
            rows.append(row(method, kind, args.source, seeds))
            print(rows[-1], flush=True)
            label = method if method == "plain" else f"{kind},\n{method}"
            sheet[label] = results(method, kind, args.source, seeds)[1]
    write_csv(RESULTS / f"{args.source}.csv", list(rows[0]), rows)
    save_sheet(sheet, RESULTS / f"{args.source}.png", 12)


if __name__ == "__main__":
    main()
