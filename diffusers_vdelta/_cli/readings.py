"""What `vdelta score` says of a set of images: the sums of their readings, and how far to trust
those. A *reading* is one image against one band, and the target makes it.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from .._files.images import Strips
from .._log import METRICS
from .._projection import Metrics, join, mass_metrics
from .._targets.mask import Mask
from .._targets.storage import Fields
from .._targets.target import Reading, Target

Row = Fields  # a row of the table, or the summary

BRIGHTNESS = ("brightness", "target_brightness")
_MEANS = (*METRICS[:3], "brightness")
_COLLAPSED = 0.5  # of the references' standard deviation
_CONFIDENCE = 0.95


def readings(image: Strips, target: Target) -> list[Reading]:
    """One for each band of a target for single images. `image` keeps its alpha apart."""
    (transparent,) = Mask.transparent(image.alpha)
    if transparent and transparent.ignored.all():
        raise ValueError("The image is wholly transparent, so there is nothing to measure.")
    return [part.reading(image, transparent) for part in target.parts]


class Totals:
    """Running sums over a set of images: those that are scored, or the references."""

    def __init__(self) -> None:
        self.count = self.in_band = self.unreadable = self.off_exposure = self.off_tolerance = 0
        self._worst, self._target_brightness = 0.0, 0.0
        # For each picture or clip: the number of its frames, and the sums of their values.
        self._sums = {name: array("d") for name in ("count", *_MEANS)}
        # By the target's part and the number of its rows: grey and colour have other histograms.
        self.pools: dict[tuple[int, int], Pool] = {}

    def add(
        self, parts: Sequence[Reading], is_next_frame: bool, window: Sequence[Tensor] | None = None
    ) -> Row:
        """Count one image, and return its row. In a clip, its metrics are those of its `window`."""
        metrics = window or reduce(join, (part.metrics for part in parts))
        lit = next((part for part in parts if part.target_brightness is not None), parts[0])
        row: Row = {name: one.item() for name, one in zip(Metrics._fields, metrics, strict=True)}
        row |= {"brightness": lit.brightness, "target_brightness": lit.target_brightness}

        self.count, self.in_band = self.count + 1, self.in_band + row["in_band"]
        for name, sums in self._sums.items():
            sums.append(row.get(name, 1) + (sums.pop() if is_next_frame else 0))
        self._worst = max(self._worst, row["max_deviation"])
        self._target_brightness += math.nan if (held := lit.target_brightness) is None else held
        for index, part in enumerate(parts):
            self.pools.setdefault((index, len(part.w)), Pool(part)).add(part)
        self.off_exposure += any(not part.is_exposed for part in parts)
        self.off_tolerance += any(part.has_tolerance and not part.is_exposed for part in parts)
        return row

    def _variances(self) -> list[float]:
        """Of the shares, summed within each part of the target. NaN for a set of one."""
        scatter, freedom = defaultdict[int, float](float), defaultdict[int, int](int)
        for (part, _), pool in self.pools.items():
            scatter[part] += pool.scatter
            freedom[part] += pool.count - 1
        return [scatter[part] / (freedom[part] or math.nan) for part in sorted(scatter)]

    def spread(self, references: "Totals") -> float:
        """The standard deviation of the shares, over that of the references'."""
        return _ratio(sum(self._variances()), sum(references._variances()))

    def collapse(self, references: "Totals") -> float | None:
        """The least `spread` under any part of the target, if that is low beyond doubt."""
        pairs = zip(self._variances(), references._variances(), strict=True)
        low = [ratio for pair in pairs if (ratio := _ratio(*pair)) < _COLLAPSED]
        return min(low) if low and _is_clearly_less(min(low), self.count - 1) else None

    def summary(self) -> Row:
        """`pooled` treats the set as one distribution: the mean of the images' shares."""
        pools = [(pool.count / self.count, pool.metrics()) for pool in self.pools.values()]
        pooled = [sum(weight * values[i] for weight, values in pools) for i in (0, 1)]
        pooled.append(max(values[2] for _, values in pools))
        sums = {name: torch.tensor(own, dtype=torch.float64) for name, own in self._sums.items()}
        means = {name: sums[name].sum().item() / self.count for name in _MEANS}
        held = self._target_brightness / self.count
        return {
            "count": self.count,
            **means,
            "target_brightness": None if math.isnan(held) else held,
            "max_deviation": self._worst,
            "in_band": self.in_band,
            "pooled": dict(zip(METRICS[1:], pooled, strict=True)),
            "intervals": {name: interval_of_mean(sums[name], sums["count"]) for name in _MEANS},
            "std": sum(self._variances()) ** 0.5,
        }


class Pool:
    """The images' shares, in one set of blocks or bins."""

    def __init__(self, first: Reading):
        self.blocks, self.count = first.blocks, 0
        self._sums = torch.zeros((), dtype=torch.float64)  # (5, K, m), as `add` stacks them

    def add(self, one: Reading) -> None:
        off = (one.w - one.w_ref).abs()
        worst = off.amax(0, keepdim=True) if self.blocks else off
        self._sums = self._sums + torch.stack(
            torch.broadcast_tensors(one.w, one.w_ref, one.delta, worst, off.square())
        )
        self.count += 1

    @property
    def delta(self) -> Tensor:
        return self._sums[2] / self.count

    @property
    def deviation(self) -> Tensor:
        """(K, m): the mean of |w - w_ref|. A block counts with its worst channel."""
        return self._sums[3] / self.count

    @property
    def scatter(self) -> float:
        """The squared distances of the images' w - w_ref from their mean, summed over the images
        and the shares. Channels are averaged."""
        w, w_ref, _, _, squares = self._sums
        return (squares - (w - w_ref).square() / self.count).sum(-1).mean().clamp_min(0).item()

    def metrics(self) -> list[float]:
        """V_δ, E_block and the largest deviation of the mean shares."""
        w, w_ref, delta, *_ = self._sums / self.count
        return [value.item() for value in mass_metrics(w, w_ref, delta, 1e-12)[:3]]


def _ratio(variance: float, other: float) -> float:
    """Of the standard deviations. NaN if the other's is no more than rounding."""
    return (variance / other) ** 0.5 if other > 1e-14 else math.nan


# Confidence


def interval_of_mean(sums: Tensor, counts: Tensor) -> list[float] | None:
    """The 95% interval for the mean of values from 0 up, which come in independent groups.

    It is given the sum and the number of the values in each group, and is None for one group.
    With one value in each, it is the usual mean ± t · s / √n.
    """
    if (groups := len(sums)) < 2:
        return None
    mean = (sums.sum() / counts.sum()).item()
    error = ((sums - counts * mean).square().sum() * groups / (groups - 1)).sqrt() / counts.sum()
    margin = student_t(groups - 1) * error.item()
    return [max(mean - margin, 0.0), mean + margin] if math.isfinite(margin) else None


def student_t(freedom: int) -> float:
    """The t within which, either side of zero, 95% of Student's distribution lies.

    With t = √ν tan θ, its density is proportional to cos^(ν − 1) θ.
    """
    freedom = min(freedom, 10_000)  # beyond that, it changes by less than 0.001
    angles = torch.linspace(0, math.pi / 2, 200_001, dtype=torch.float64)
    mass = torch.cumulative_trapezoid(angles.cos() ** (freedom - 1))
    return freedom**0.5 * angles[torch.searchsorted(mass, _CONFIDENCE * mass[-1]) + 1].tan().item()


def _is_clearly_less(ratio: float, freedom: int) -> bool:
    """Whether a sample's standard deviation, `ratio` times an expected one, is too small to be
    chance at 95%. It is the χ² test for one normal value, and so is cautious for several."""
    half = torch.tensor(freedom / 2, dtype=torch.float64)
    return bool(torch.special.gammainc(half, half * ratio**2) < 1 - _CONFIDENCE)
