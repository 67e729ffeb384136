"""Does steering by learned segments change the picture, or only fool the segmenter?

python -m benchmarks.segments --vae FOLDER

The answer is in docs/shares.md, with the picture segments.png. Each scene of the miniature gets
three `LearnedSegments`. A target is their shares in a real view. Two judges, which no method sees,
give each cell of 8×8 pixels the segment of the nearest real cells: one by the colours around it,
and one by ResNet-50's features. Steering goes by colours too, so the second is more independent.
"""

import functools
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize, one_hot, pad, unfold
from transformers import AutoModel

from diffusers_vdelta import FeatureTarget, LearnedSegments, VDeltaWarning, constrain

from .miniature import MINIATURE, SCENES, all_views, random_view, trained
from .photos import Bank, Miniature, dino, distances, real_views
from .shared import RESULTS, Row, cache_file, cached, interval, resamples, run, save_sheet

SEGMENTS, DELTA = 3, 0.05
POOL = 32  # so many plain pictures of each scene serve all its targets
_TUNING = 6000  # the first seed of the targets that settings are chosen on
METHODS = {
    "default": {},
    "guide=True": {"guide": True},
    "guide=True, tries=2": {"guide": True, "tries": 2},
}


class Scores(NamedTuple):
    """Of N images."""

    own: Tensor  # (N, m): the shares by the segmenter that steers
    by_colours: Tensor  # and by each judge
    by_features: Tensor
    realism: Tensor  # (N, 2): `distances`, so lower is better


@torch.no_grad()
def judged(
    vae: Path,
    count: int = 48,
    steps: int = 20,
    methods: Sequence[str] = tuple(METHODS),
    no_colours: bool = False,
    tuning: bool = False,
) -> Iterator[Row]:
    """Each method, and choosing among plain pictures at the same cost.

    --no-colours steers by the segmenter's own gradient. --tuning takes targets that are not
    reported.
    """
    if count % len(SCENES):
        raise SystemExit(f"--count must be a multiple of {len(SCENES)}, the number of scenes.")
    warnings.simplefilter("ignore", VDeltaWarning)  # images outside the band are counted
    trial = Trial(Miniature(vae, trained(MINIATURE), is_distilled=False), steps, no_colours)
    seeds = range(_TUNING * tuning, _TUNING * tuning + count)
    references = torch.stack([trial.reference(seed) for seed in seeds])
    w_ref = torch.stack([trial.target(seed).w_ref for seed in seeds]).float()
    shown, costs = {"reference": references, "plain": trial.sample(seeds[:12])}, {2, 4}
    plain = trial.best_of(1, seeds, w_ref)
    unit = np.mean([trial.pool(index)[1] for index in range(len(SCENES))])
    yield row("plain", plain, plain, w_ref, 1)
    for name in methods:
        shown[name], scores, seconds = trial.steered(name, seeds)
        yield row(name, scores, plain, w_ref, seconds / unit)
        costs.add(min(round(seconds / unit), POOL))
    for n in sorted(costs):
        yield row(f"best of {n}", trial.best_of(n, seeds, w_ref), plain, w_ref, n)
    trial.scenes[0].segments.draw(references[:18:6]).save(RESULTS / "segments.png")
    save_sheet(shown, "segments_sheet")


def row(name: str, scores: Scores, plain: Scores, w_ref: Tensor, cost: float) -> Row:
    """A judge's cell is its error, then that over plain pictures', with the 95% interval."""
    own, count = error(scores.own, w_ref), len(w_ref)
    cells = {"Method": name, "Cost": f"{cost:.0f}", "Own error": f"{own.mean():.2f}"}
    cells["In the band"] = f"{(own <= DELTA).float().mean():.0%}"
    picks = resamples(count, 2000)
    for judge in ("by_colours", "by_features"):
        ours, base = (
            error(getattr(s, judge), w_ref).view(-1, count).mean(0) for s in (scores, plain)
        )
        low, high = interval(ours[picks].mean(1) / base[picks].mean(1))
        ratio = ours.mean() / base.mean()
        cells[judge] = f"{ours.mean():.2f}: {ratio:.2f} ({low:.2f} to {high:.2f})"
    realism = scores.realism.view(-1, 2).mean(0) / plain.realism.view(-1, 2).mean(0)
    return cells | {"Realism": f"{realism[0]:.2f}, {realism[1]:.2f}"}


def error(shares: Tensor, w_ref: Tensor) -> Tensor:
    """That of the worst share."""
    return (shares - w_ref).abs().amax(-1)


# Sampling


@dataclass(frozen=True)
class Trial:
    """A seed decides the scene, the view that is the target, and the noise."""

    model: Miniature
    steps: int
    no_colours: bool

    @functools.cached_property
    def scenes(self) -> list["Scene"]:
        return [Scene(name, self.no_colours) for name in SCENES]

    def scene(self, seed: int) -> "Scene":
        return self.scenes[seed % len(SCENES)]

    def reference(self, seed: int) -> Tensor:
        return random_view(self.scene(seed).name, np.random.default_rng(seed))

    def target(self, seed: int) -> FeatureTarget:
        return FeatureTarget.from_image(self.reference(seed), self.scene(seed).segments, DELTA)

    def sample(self, seeds: range) -> Tensor:
        return self.model.pipe(**self.model.call(seeds, self.steps)).images

    @cached
    def _steered_scene(self, method: str, seeds: range) -> tuple[list[Tensor], float]:
        targets, pipe = [self.target(seed) for seed in seeds], self.model.pipe
        start = time.process_time()
        with constrain(pipe, targets, **METHODS[method]):
            x = self.sample(seeds)
        seconds = time.process_time() - start
        return [x, *self.scene(seeds[0]).score(x)], seconds

    def steered(self, method: str, seeds: range) -> tuple[Tensor, Scores, float]:
        """The images, their scores, and the seconds for each. It samples one scene at a time."""
        runs = [self._steered_scene(method, seeds[i :: len(SCENES)]) for i in range(len(SCENES))]
        columns, seconds = zip(*runs, strict=True)
        x, *scores = (torch.stack(one, 1).flatten(0, 1) for one in zip(*columns, strict=True))
        return x, Scores(*scores), sum(seconds) / len(seeds)

    @cached
    def pool(self, index: int) -> tuple[list[Tensor], float]:
        """The scores of a scene's plain pictures. Their seconds include a call of the segmenter."""
        scene, first = self.scenes[index], 10**6 * len(SCENES) + index
        start = time.process_time()
        x = self.sample(range(first, first + POOL * len(SCENES), len(SCENES)))
        scene.segments(x)
        seconds = (time.process_time() - start) / POOL
        return scene.score(x), seconds

    def best_of(self, n: int, seeds: range, w_ref: Tensor, draws: int = 200) -> Scores:
        """(draws, N, ...): of n plain pictures from the pool, the nearest by the segmenter."""
        pools = [Scores(*self.pool(index)[0]) for index in range(len(SCENES))]
        generator, rows = torch.Generator().manual_seed(0), []
        for seed, w in zip(seeds, w_ref, strict=True):
            pool = pools[seed % len(pools)]
            picks = torch.rand(draws, POOL, generator=generator).argsort(1)[:, :n]
            best = picks.gather(1, error(pool.own, w)[picks].argmin(1, keepdim=True))[:, 0]
            rows.append([column[best] for column in pool])
        return Scores(*(torch.stack(column, 1) for column in zip(*rows, strict=True)))


# Judging


class Scene:
    """A photograph's segmenter, and its judges."""

    def __init__(self, name: str, no_colours: bool):
        views, file = all_views(name, 24), cache_file("segments", name)
        if not file.exists():
            LearnedSegments.fit(views, SEGMENTS, dino()).save(file)
        self.name, self.segments = name, LearnedSegments.load(file, dino())
        if no_colours:
            self.segments.colours = None
        labels = one_hot(self.segments.segment(views).long(), SEGMENTS)
        self._votes = avg_pool2d(labels.movedim(3, 1).float(), 8).movedim(1, 3).flatten(0, 2)
        self._real = {describe: describe(views).flatten(0, 1) for describe in (colours, features)}
        self._bank = Bank(*real_views(name))

    def judge(self, x: Tensor, describe: Callable[[Tensor], Tensor]) -> Tensor:
        """The shares of the segments, where the five nearest real cells vote on each cell."""
        apart = (torch.cdist(cells, self._real[describe]) for cells in describe(x))
        nearest = torch.stack([one.topk(5, largest=False).indices for one in apart])
        return one_hot(self._votes[nearest].mean(2).argmax(2), SEGMENTS).float().mean(1)

    def score(self, x: Tensor) -> list[Tensor]:
        """The fields of `Scores`."""
        realism = distances([self._bank] * len(x), x)
        return [self.segments(x), self.judge(x, colours), self.judge(x, features), realism]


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


if __name__ == "__main__":
    run(judged)
