"""Whether steering by learned segments changes the picture, or only fools the segmenter.

Each scene of the miniature gets three `LearnedSegments`. A target is their shares in a real view.
Two judges, which no method sees, give each cell of 8×8 pixels the segment of the nearest real
cells: one by the colours around it, and one by ResNet-50's features. Steering goes by colours too,
so the second is the more independent.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize, one_hot, pad, unfold
from transformers import AutoModel

from diffusers_vdelta import FeatureTarget, LearnedSegments, VDeltaWarning, constrain

from .data import MODELS
from .photos.pipeline import load_miniature
from .photos.realism import Bank
from .photos.scenes import SCENES, all_views, random_view
from .sheet import save_sheet

RESULTS = Path(__file__).parent / "results" / "segments"
SEGMENTS, DELTA, POOL = 3, 0.05, 32  # POOL plain pictures of each scene serve all its targets
METHODS = {
    "default": {},
    "guide=True": {"guide": True},
    "guide=True, tries=2": {"guide": True, "tries": 2},
}


def cached(path: Path, make):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(make(), path)
    return torch.load(path)


def colours(x: Tensor) -> Tensor:
    """(N, P, 27): the colours of 3×3 cells of 8×8 pixels, around every cell."""
    return unfold(pad(avg_pool2d(x, 8), (1, 1, 1, 1), "replicate"), 3).transpose(1, 2)


@functools.cache
def _resnet() -> torch.nn.Module:
    model = AutoModel.from_pretrained("microsoft/resnet-50")
    return torch.nn.Sequential(model.embedder, *model.encoder.stages[:2]).eval()


def features(x: Tensor) -> Tensor:
    """(N, P, 512): the second stage of ResNet-50 at every cell, as unit vectors."""
    return normalize(_resnet()((x - 0.45) / 0.225)).flatten(2).transpose(1, 2)


class Scores(NamedTuple):
    """Of N images."""

    own: Tensor  # (N, m): the shares by the segmenter that steers
    by_colours: Tensor  # and by each judge
    by_features: Tensor
    realism: Tensor  # (N, 2): `Bank.distances`, so lower is better


class Scene:
    def __init__(self, name: str, dino: torch.nn.Module, folder: Path):
        views, file = all_views(name, 24), folder / f"{name}.safetensors"
        if not file.exists():
            LearnedSegments.fit(views, SEGMENTS, dino).save(file)
        self.name, self.segments = name, LearnedSegments.load(file, dino)
        labels = cached(folder / f"{name} labels.pt", lambda: self.segments.segment(views).byte())
        votes = avg_pool2d(one_hot(labels.long(), SEGMENTS).movedim(3, 1).float(), 8)
        self._votes = votes.movedim(1, 3).flatten(0, 2)
        self._real = {describe: describe(views).flatten(0, 1) for describe in (colours, features)}
        self._bank = Bank(*cached(folder / f"{name} bank.pt", lambda: Bank.of_scene(name)))

    def judge(self, x: Tensor, describe: Callable[[Tensor], Tensor]) -> Tensor:
        distances = (torch.cdist(cells, self._real[describe]) for cells in describe(x))
        nearest = torch.stack([one.topk(5, largest=False).indices for one in distances])
        return one_hot(self._votes[nearest].mean(2).argmax(2), SEGMENTS).float().mean(1)

    def score(self, x: Tensor) -> Scores:
        realism = Bank.distances([self._bank] * len(x), x)
        return Scores(self.segments(x), self.judge(x, colours), self.judge(x, features), realism)


class Trial:
    """A seed decides the scene, the view that is the target, and the noise."""

    def __init__(self, vae: Path, miniature: Path, folder: Path, steps: int):
        self.pipe, self.folder, self.steps = load_miniature(vae, miniature), folder, steps
        dino = AutoModel.from_pretrained("facebook/dinov2-small").requires_grad_(False)
        self.scenes = [Scene(name, dino, folder) for name in SCENES]

    def scene(self, seed: int) -> Scene:
        return self.scenes[seed % len(self.scenes)]

    def reference(self, seed: int) -> Tensor:
        return random_view(self.scene(seed).name, np.random.default_rng(seed))

    def target(self, seed: int) -> FeatureTarget:
        return FeatureTarget.from_image(self.reference(seed), self.scene(seed).segments, DELTA)

    def sample(self, seeds: list[int]) -> Tensor:
        generators = [torch.Generator().manual_seed(seed) for seed in seeds]
        prompts = [self.scene(seed).name for seed in seeds]
        return self.pipe(
            prompts, num_inference_steps=self.steps, generator=generators, output_type="pt"
        ).images

    def steered(self, seeds: list[int], **options: object) -> dict:
        """One scene at a time. Seconds are for each image."""
        targets = {seed: self.target(seed) for seed in seeds}
        images, scores, seconds = {}, {}, 0.0
        for scene in self.scenes:
            own = [seed for seed in seeds if self.scene(seed) is scene]
            start = time.process_time()
            with constrain(self.pipe, [targets[seed] for seed in own], **options):
                x = self.sample(own)
            seconds += time.process_time() - start
            images |= zip(own, x, strict=True)
            scores |= zip(own, zip(*scene.score(x), strict=True), strict=True)
        columns = zip(*(scores[seed] for seed in seeds), strict=True)
        return {
            "images": torch.stack([images[seed] for seed in seeds]),
            "scores": [torch.stack(column) for column in columns],
            "seconds": seconds / len(seeds),
        }

    def pool(self, index: int) -> dict:
        """Plain pictures of a scene. Their seconds include one call of the segmenter."""

        def make() -> dict:
            start, scene = time.process_time(), self.scenes[index]
            x = self.sample([(10**6 + i) * len(self.scenes) + index for i in range(POOL)])
            scene.segments(x)
            seconds = (time.process_time() - start) / POOL
            return {"images": x, "scores": list(scene.score(x)), "seconds": seconds}

        return cached(self.folder / f"{SCENES[index]} plain {self.steps}.pt", make)

    def best_of(self, n: int, seeds: list[int], w_ref: Tensor, draws: int = 200) -> Scores:
        """(draws, N, ...): of n plain pictures from the pool, the nearest by the segmenter."""
        pools = [self.pool(index)["scores"] for index in range(len(self.scenes))]
        generator, rows = torch.Generator().manual_seed(0), []
        for seed, w in zip(seeds, w_ref, strict=True):
            pool = Scores(*pools[seed % len(pools)])
            picks = torch.rand(draws, POOL, generator=generator).argsort(1)[:, :n]
            best = picks.gather(1, error(pool.own, w)[picks].argmin(1, keepdim=True))[:, 0]
            rows.append([column[best] for column in pool])
        return Scores(*(torch.stack(column, 1) for column in zip(*rows, strict=True)))


def error(shares: Tensor, w_ref: Tensor) -> Tensor:
    return (shares - w_ref).abs().amax(-1)


def row(name: str, scores: Scores, plain: Scores, w_ref: Tensor, cost: float) -> str:
    """Judges' errors and distances are over plain pictures'. Intervals are bootstrapped, 95%."""
    own, count = error(scores.own, w_ref), len(w_ref)
    cells = [name, f"{cost:.0f}", f"{own.mean():.2f}", f"{(own <= DELTA).float().mean():.0%}"]
    picks = torch.randint(count, (2000, count), generator=torch.Generator().manual_seed(0))
    for judge in ("by_colours", "by_features"):
        ours, base = (
            error(getattr(s, judge), w_ref).view(-1, count).mean(0) for s in (scores, plain)
        )
        ratios = ours[picks].mean(1) / base[picks].mean(1)
        low, high = ratios.quantile(torch.tensor([0.025, 0.975]))
        cells.append(
            f"{ours.mean():.2f}: {ours.mean() / base.mean():.2f} ({low:.2f} to {high:.2f})"
        )
    distances = scores.realism.view(-1, 2).mean(0) / plain.realism.view(-1, 2).mean(0)
    return f"| {' | '.join(cells)} | {distances[0]:.2f}, {distances[1]:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--vae", type=Path, required=True, help="the folder of TAEF2's weights")
    add("--miniature", type=Path, default=MODELS / "miniature", help="what photos.train wrote")
    add("--count", type=int, default=48, help="targets, a multiple of 6")
    add("--steps", type=int, default=20)
    add("--methods", nargs="+", choices=METHODS, default=METHODS)
    add("--no-colours", action="store_true", help="steer by the segmenter's own gradient")
    add("--tuning", action="store_true", help="use the targets that are not reported")
    add("--out", type=Path, default=RESULTS, help="a rerun reuses the images that are there")
    args = parser.parse_args()
    warnings.simplefilter("ignore", VDeltaWarning)
    torch.set_grad_enabled(False)
    trial = Trial(args.vae, args.miniature, args.out, args.steps)
    for scene in trial.scenes if args.no_colours else ():
        scene.segments.colours = None
    seeds = [6000 * args.tuning + i for i in range(args.count)]
    w_ref = torch.stack([trial.target(seed).w_ref for seed in seeds]).float()
    plain = trial.best_of(1, seeds, w_ref)
    unit = np.mean([trial.pool(index)["seconds"] for index in range(len(SCENES))])
    print("| Method | Cost | Own error | In band | By colours | By features | Distances |")
    print(row("plain", plain, plain, w_ref, 1))
    shown, costs = {"reference": torch.stack([trial.reference(seed) for seed in seeds])}, {2, 4}
    shown["plain"] = trial.sample(seeds[:12])
    for name in args.methods:
        file = args.out / f"{name} {args.steps} {args.no_colours} {seeds[0]}-{seeds[-1]}.pt"
        result = cached(file, lambda name=name: trial.steered(seeds, **METHODS[name]))
        print(row(name, Scores(*result["scores"]), plain, w_ref, result["seconds"] / unit))
        shown[name] = result["images"]
        costs.add(min(round(result["seconds"] / unit), POOL))
    for n in sorted(costs):
        print(row(f"best of {n}", trial.best_of(n, seeds, w_ref), plain, w_ref, n))
    trial.scenes[0].segments.draw(shown["reference"][:18:6]).save(args.out / "segments.png")
    save_sheet(shown, args.out / "sheet.png", min(12, args.count))


if __name__ == "__main__":
    main()
