"""Does a steered photograph look like the model's own work, in few steps and in many?

python -m benchmarks.photos --vae FOLDER [--distilled]

The answer is in docs/benchmarks.md. The sheet of the first images is the README's photos.png.
"""

import contextlib
import functools
import itertools
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from diffusers import DiffusionPipeline
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, interpolate, normalize, unfold
from transformers import AutoModel

from diffusers_vdelta import BlockTarget, VDeltaWarning, constrain, enforce, measure
from diffusers_vdelta._diffusers.step import Step
from diffusers_vdelta._steering.steer import _RENOISE, _RENOISE_UNTIL, fresh_angle, shuffled, turn

from .miniature import (
    DISTILLED,
    MINIATURE,
    SCENES,
    SIDE,
    MiniaturePipeline,
    all_views,
    load_miniature,
    photograph,
    random_view,
    trained,
)
from .shared import Row, cached, interval, resamples, run, save_sheet, to_levels, uncorrected

BLOCKS, DELTA = (4, 4), 0.004
OPTIONS = {  # of `constrain`, for each method that steers
    "default": {},
    "guide=True": {"guide": True},
    "projection alone": {"renoise": 0},
    "best of 8": {"guide": True},  # with no gradient, it spends its 7 more calls on choosing
}
_TUNING = 60_000  # the first seed of the references that settings are chosen on
_KEPT = 256  # the largest side at which images are stored
# Of ImageNet's channels, which DINOv2 expects to be taken out.
_MEAN, _STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]).view(2, 3, 1, 1)
_PROMPTS = [
    "a photograph of a lighthouse on a cliff",
    "a photograph of a cat on a sofa",
    "a photograph of a cup of coffee",
    "a photograph of a city street at dusk",
    "a photograph of a forest lake",
    "a portrait photograph of an astronaut",
]

Call = dict[str, object]  # the arguments of a pipeline


@torch.no_grad()
def gap(
    vae: Path | None = None,
    distilled: bool = False,
    model: str | None = None,
    bank: int = 48,
    steps: Sequence[int] = (),
    methods: Sequence[str] = (*OPTIONS, "exchanged"),
    another_scene: bool = False,
    count: int = 216,
    tuning: bool = False,
) -> Iterator[Row]:
    """How much of the gap between a retouched and a plain picture each method closes.

    --vae is the folder of TAEF2's weights, for the miniature. --model is a text-to-image pipeline
    in its place, with --bank plain pictures of each prompt; the cache knows it by its name alone.
    --steps is 20, or with --distilled 4, 2 and 1. --another-scene takes each layout from another
    photograph than the prompt's. --tuning takes references that are not reported.
    """
    if (vae is None) == (model is None):
        raise SystemExit("Give either --vae or --model.")
    warnings.simplefilter("ignore", VDeltaWarning)  # images outside the band are counted
    if model:
        subject = Checkpoint(model, bank)
        methods = [name for name in methods if name != "exchanged"]  # it needs the miniature
    else:
        subject = Miniature(vae, trained(DISTILLED if distilled else MINIATURE), distilled)
    seeds = range(_TUNING * tuning, _TUNING * tuning + count)
    for length in steps or ((4, 2, 1) if distilled else (20,)):
        trial = Trial(subject, length, another_scene, seeds)
        yield from map(trial.row, methods)
        if "default" in methods:
            trial.draw(f"photos_{length}" + "_distilled" * distilled + "_another" * another_scene)


@dataclass(frozen=True)
class Trial:
    """What all methods are given. A method may also be "plain" or "retouched"."""

    subject: "Miniature | Checkpoint"
    steps: int
    another_scene: bool  # whether a reference is of another scene than its prompt
    seeds: range

    def row(self, method: str) -> Row:
        own, plain, retouched = map(self.results, (method, "plain", "retouched"))
        three = [one["distances"] for one in (own, plain, retouched)]
        gaps, picks = gap_closed(*three), resamples(len(self.seeds), 2000)
        low, high = interval(gap_closed(*(one[picks] for one in three)).mean(-1))
        return {
            "target": "another scene" if self.another_scene else "same scene",
            "steps": self.steps,
            "method": method,
            "images": len(self.seeds),
            "gap_closed": gaps.mean().item(),
            "low": low,
            "high": high,
            "gap_features": gaps[0].item(),
            "gap_colour": gaps[1].item(),
            "distance_features": own["distances"][:, 0].mean().item(),
            "distance_colour": own["distances"][:, 1].mean().item(),
            "worst_block_before_pixel_pass": own["steered"].median().item(),
            "in_band": own["in_band"].float().mean().item(),
            "time": (own["seconds"].median() / plain["seconds"].median()).item(),
        }

    def draw(self, name: str) -> None:
        """The first images, unpicked."""
        references = self.references(self.seeds[:12])
        blocks = adaptive_avg_pool2d(references.mean(1, keepdim=True), BLOCKS)
        rows = {"reference": references, "its blocks": interpolate(blocks, 96)}
        for label, method in (("plain", "plain"), ("retouched", "retouched"), ("ours", "default")):
            rows[label] = self.results(method)["images"] / 255
        save_sheet(rows, name)

    def references(self, seeds: range) -> Tensor:
        views, count = [], len(self.subject.banks)
        for seed in seeds:
            rng = np.random.default_rng(seed)
            other = int(rng.integers(1, count)) if self.another_scene else 0
            views.append(self.subject.view((seed + other) % count, rng))
        return torch.stack(views)

    def results(self, method: str) -> dict[str, Tensor]:
        """The measures of each image."""
        size = self.subject.batch
        batches = (self.seeds[i : i + size] for i in range(0, len(self.seeds), size))
        parts = [self._batch(method, seeds) for seeds in batches]
        return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}

    @cached
    def _batch(self, method: str, seeds: range) -> dict[str, Tensor]:
        """All that have a target end with `enforce`, and "retouched" is that alone."""
        targets = [BlockTarget.from_image(x, BLOCKS, DELTA) for x in self.references(seeds)]
        if method in ("plain", "retouched"):
            x, seconds = _sample_plain(self.subject, self.steps, seeds)
        else:
            x, seconds = _sample(method, self.subject, self.steps, seeds, targets)
        y = (x if method in ("plain", "exchanged") else enforce(x, targets)) / 255
        banks = self.subject.banks
        return {
            "distances": distances([banks[seed % len(banks)] for seed in seeds], y),
            "steered": measure(x, targets).max_deviation / DELTA,
            "in_band": measure(y, targets).in_band,
            "seconds": torch.full((len(y),), seconds),
            "images": to_levels(interpolate(y, min(y.shape[2], _KEPT), mode="area")),
        }


# The methods


def _sample(
    method: str,
    subject: "Miniature | Checkpoint",
    steps: int,
    seeds: range,
    targets: Sequence[BlockTarget] = (),
) -> tuple[Tensor, float]:
    """The images (B, 3, H, W) in 8 bits, before any pixel pass, and the CPU time of each."""
    pipe, call = subject.pipe, subject.call(seeds, steps)
    start = time.process_time()
    if method == "plain":
        x = pipe(**call)[0]
    elif method == "exchanged":
        x = exchanged(pipe, call)
    else:
        x = steered(pipe, call, targets, method)
    return to_levels(x.float().cpu()), (time.process_time() - start) / len(x)


@cached
def _sample_plain(
    subject: "Miniature | Checkpoint", steps: int, seeds: range
) -> tuple[Tensor, float]:
    return _sample("plain", subject, steps, seeds)


def steered(
    pipe: DiffusionPipeline, call: Call, targets: Sequence[BlockTarget], method: str
) -> Tensor:
    """What steering did alone."""
    gradients = torch.inference_mode() if method == "best of 8" else contextlib.nullcontext()
    with gradients, uncorrected(pipe) as drawn, constrain(pipe, targets, **OPTIONS[method]):
        pipe(**call)
    return drawn[-1]


def exchanged(pipe: MiniaturePipeline, call: Call) -> Tensor:
    """No target, and the noise exchanged as in a long run with `guide=True`: its fair baseline."""
    labels = torch.tensor([SCENES.index(name) for name in call["prompt"]])
    pipe.scheduler.set_timesteps(call["num_inference_steps"], sigmas=call.get("sigmas"))
    sigmas = pipe.scheduler.sigmas
    z = randn_tensor((len(labels), 32, SIDE // 8, SIDE // 8), call["generator"])
    for index, (sigma, then) in enumerate(itertools.pairwise(sigmas)):
        clean = z - sigma * pipe.velocity(z, 1000 * sigma, labels, call["guidance_scale"])
        noise = (z - (1 - sigma) * clean) / sigma
        step = Step(clean, 1 - sigma, sigma, 1 - then, then, 1)
        angle = fresh_angle(step, _RENOISE) * (_RENOISE_UNTIL < sigma < 1)
        z = torch.lerp(clean, noise + turn(noise, shuffled(noise, index), angle), then)
    return (pipe.vae.decode(z).sample / 2 + 0.5).clamp(0, 1)


# What is sampled. A seed decides the scene, the reference and the noise.


def seeded(prompts: list[str], seeds: Sequence[int]) -> Call:
    return {
        "prompt": [prompts[seed % len(prompts)] for seed in seeds],
        "generator": [torch.Generator().manual_seed(seed) for seed in seeds],
        "output_type": "pt",
    }


@dataclass(frozen=True)
class Miniature:
    """Real views of each photograph are its references, and its `Bank`."""

    vae: Path
    folder: Path
    is_distilled: bool
    batch = 24

    @functools.cached_property
    def pipe(self) -> MiniaturePipeline:
        return load_miniature(self.vae, self.folder)

    def call(self, seeds: range, steps: int) -> Call:
        call = seeded(SCENES, seeds) | {"num_inference_steps": steps, "guidance_scale": 2.0}
        if self.is_distilled:  # as FLUX.2 klein: no guidance, and even levels before the shift
            call |= {"guidance_scale": 1.0, "sigmas": [1 - i / steps for i in range(steps)]}
        return call

    def view(self, scene: int, rng: np.random.Generator) -> Tensor:
        return random_view(SCENES[scene], rng)

    @functools.cached_property
    def banks(self) -> list["Bank"]:
        return [Bank(*real_views(scene)) for scene in SCENES]


@dataclass(frozen=True)
class Checkpoint:
    """A text-to-image pipeline. Its own plain pictures stand in for real views."""

    name: str
    pictures: int  # of each prompt
    batch = 1

    @functools.cached_property
    def pipe(self) -> DiffusionPipeline:
        device = "cuda" if torch.cuda.is_available() else "cpu"
        pipe = DiffusionPipeline.from_pretrained(self.name)
        pipe.set_progress_bar_config(disable=True)
        return pipe.to(device, torch.bfloat16 if device == "cuda" else torch.float32)

    def call(self, seeds: range, steps: int) -> Call:
        return seeded(_PROMPTS, seeds) | {"num_inference_steps": steps}

    @cached
    def _picture(self, scene: int, index: int) -> Tensor:
        seed = (10**6 + index) * len(_PROMPTS) + scene
        return self.pipe(**seeded(_PROMPTS, [seed]))[0][0].float().cpu()

    def view(self, scene: int, rng: np.random.Generator) -> Tensor:
        return self._picture(scene, int(rng.integers(self.pictures)))

    @functools.cached_property
    def banks(self) -> list["Bank"]:
        scenes, indices = range(len(_PROMPTS)), range(self.pictures)
        views = (torch.stack([self._picture(scene, i) for i in indices]) for scene in scenes)
        return [Bank(features(x), patches(x).flatten(0, 1)) for x in views]


# How real an image is


@functools.cache
def dino() -> torch.nn.Module:
    return AutoModel.from_pretrained("facebook/dinov2-small").requires_grad_(False)


@torch.no_grad()
def features(x: Tensor) -> Tensor:
    """Unit vectors, from images (N, 3, H, W) in [0, 1], at about their own size."""
    side = min(round(x.shape[2] / 14) * 14, 224)
    x = (interpolate(x, (side, side), mode="bilinear", antialias=True) - _MEAN) / _STD
    return normalize(torch.cat([dino()(part).pooler_output for part in x.split(16)]))


def patches(x: Tensor) -> Tensor:
    """(N, P, 27): each 3×3 patch of the means of 8×8 pixels, or of 1/16 of a larger image."""
    return unfold(avg_pool2d(x, max(8, x.shape[2] // 16)), 3).transpose(1, 2)


class Bank(NamedTuple):
    """The real views of one scene, which results are compared with."""

    features: Tensor
    patches: Tensor


def distances(banks: list[Bank], x: Tensor) -> Tensor:
    """(N, 2), each image by its own bank: to the nearest view in features, and of its patches
    to their nearest, on average."""
    rows = [
        (1 - (bank.features @ own).max(), torch.cdist(cells, bank.patches).amin(1).mean())
        for bank, own, cells in zip(banks, features(x), patches(x), strict=True)
    ]
    return torch.tensor(rows)


@cached
def real_views(scene: str) -> tuple[Tensor, Tensor]:
    """The `Bank` of a photograph. Its patches are taken at 16 offsets."""
    photo = photograph(scene)[None]
    moved = [patches(photo[..., i:, j:])[0] for i in range(0, 8, 2) for j in range(0, 8, 2)]
    return features(all_views(scene, SIDE // 8)), torch.cat(moved)


def gap_closed(ours: Tensor, plain: Tensor, retouched: Tensor) -> Tensor:
    """(..., 2) from distances (..., N, 2): 0 is as real as `retouched`, and 1 as `plain`."""
    return (retouched - ours).mean(-2) / (retouched - plain).mean(-2)


if __name__ == "__main__":
    run(gap)
