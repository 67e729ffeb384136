"""Running one method on one case, with its images and distances kept on disk."""

import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from diffusers_vdelta import VDeltaWarning, enforce, measure
from diffusers_vdelta._files.writing import atomic
from diffusers_vdelta._targets.frames import to_8_bits

from .methods import DELTA, METHODS, UNTARGETED, targets_of
from .realism import Bank, gap_closed, interval
from .subjects import Miniature

_TUNING = 60_000  # the first seed of the references that settings are chosen on
_KEPT = 256  # the largest side at which images are stored


@dataclass
class Trial:
    subject: Miniature
    folder: Path
    tuning: bool = False

    def seeds(self, count: int) -> list[int]:
        return [_TUNING * self.tuning + i for i in range(count)]

    def references(self, kind: str, seeds: list[int]) -> Tensor:
        return torch.stack([self.subject.reference(kind, seed) for seed in seeds])

    def _kept(self, name: str, make: Callable[[], Any]) -> Any:
        path = self.folder / f"{name}.pt"
        if not path.exists():
            made = make()
            with atomic(path) as partial:
                torch.save(made, partial)
        return torch.load(path, weights_only=True)

    @functools.cached_property
    def _banks(self) -> list[Bank]:
        scenes = range(len(self.subject.scenes))
        return [Bank(*self._kept(f"bank {i}", lambda i=i: self.subject.bank(i))) for i in scenes]

    def _sample(self, method: str, kind: str, steps: int, seeds: list[int]) -> tuple[Tensor, float]:
        start, arguments = time.process_time(), self.subject.arguments(seeds, steps)
        x = METHODS[method](self.subject.pipe, arguments, self.references(kind, seeds))
        return (x.float().cpu() * 255).round().byte(), (time.process_time() - start) / len(x)

    def _batch(self, method: str, kind: str, steps: int, seeds: list[int]) -> dict[str, Tensor]:
        if method in ("plain", "retouched"):
            name = f"sampled {steps} {seeds[0]} {len(seeds)}"
            x, seconds = self._kept(name, lambda: self._sample("plain", kind, steps, seeds))
        else:
            x, seconds = self._sample(method, kind, steps, seeds)
        targets = targets_of(self.references(kind, seeds))
        y = to_8_bits((x if method in UNTARGETED else enforce(x, targets)) / 255)
        banks = [self._banks[seed % len(self._banks)] for seed in seeds]
        return {
            "distances": Bank.distances(banks, y),
            "steered": measure(x, targets).max_deviation / DELTA,
            "in_band": measure(y, targets).in_band,
            "seconds": torch.full((len(y),), seconds),
            "images": (interpolate(y, min(y.shape[2], _KEPT), mode="area") * 255).round().byte(),
        }

    @torch.no_grad()
    def results(self, method: str, kind: str, steps: int, count: int) -> dict[str, Tensor]:
        """For each image. All that have a target end with `enforce`; "retouched" is that alone."""
        kind = "same scene" if method == "plain" else kind
        seeds, size, parts = self.seeds(count), self.subject.batch, []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VDeltaWarning)  # images outside the band are counted
            for own in (seeds[i : i + size] for i in range(0, count, size)):
                make = functools.partial(self._batch, method, kind, steps, own)
                parts.append(self._kept(f"{method} {kind} {steps} {own[0]} {len(own)}", make))
        return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}

    def done(self, method: str, kind: str, steps: int) -> int:
        """How many images of this case are on disk, by this run or an earlier one."""
        first, count = self.seeds(1)[0], 0
        while found := sorted(self.folder.glob(f"{method} {kind} {steps} {first + count} *.pt")):
            count += max(int(path.stem.split()[-1]) for path in found)
        return count

    def row(self, method: str, kind: str, steps: int, count: int) -> dict[str, Any]:
        own, plain, retouched = (
            self.results(name, kind, steps, count) for name in (method, "plain", "retouched")
        )
        distances = [one["distances"] for one in (own, plain, retouched)]
        gaps, (low, high) = gap_closed(*distances), interval(*distances)
        values = {
            "gap_closed": gaps.mean(),
            "low": low,
            "high": high,
            "gap_features": gaps[0],
            "gap_colour": gaps[1],
            "distance_features": distances[0][:, 0].mean(),
            "distance_colour": distances[0][:, 1].mean(),
            "worst_block_before_pixel_pass": own["steered"].median(),
            "in_band": own["in_band"].float().mean(),
            "time": own["seconds"].median() / plain["seconds"].median(),
        }
        case = {"target": kind, "steps": steps, "method": method, "images": count}
        return case | {key: round(value.item(), 4) for key, value in values.items()}
