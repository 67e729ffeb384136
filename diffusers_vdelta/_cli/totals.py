"""Running sums over the set of images that `vdelta score` reads."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._logging.log import METRICS
from .._maths.metrics import mass_metrics
from .readings import Reading

BRIGHTNESS = ("brightness", "target_brightness")
Row = dict[str, Any]  # of the table, as JSON has it


class Pool:
    """The images' shares, in one set of blocks or bins."""

    def __init__(self, first: Reading):
        self.blocks, self.count = first.blocks, 0
        self._sums = torch.zeros((), dtype=torch.float64)

    def add(self, one: Reading) -> None:
        off = (one.w - one.w_ref).abs()
        off = off.amax(0, keepdim=True) if self.blocks else off
        self._sums = self._sums + torch.stack(
            torch.broadcast_tensors(one.w, one.w_ref, one.delta, off)
        )
        self.count += 1

    @property
    def delta(self) -> Tensor:
        return self._sums[2] / self.count

    @property
    def deviation(self) -> Tensor:
        """(K, m): the mean of |w - w_ref|. A block counts with its worst channel."""
        return self._sums[3] / self.count

    def metrics(self) -> list[float]:
        """V_δ, E_block and the largest deviation of the mean shares."""
        w, w_ref, delta, _ = self._sums / self.count
        return [value.item() for value in mass_metrics(w, w_ref, delta, 1e-12)[:3]]


class Totals:
    def __init__(self) -> None:
        self.count = self.in_band = self.unreadable = self.off_exposure = self.off_tolerance = 0
        self._sums: Row = dict.fromkeys((*METRICS[:3], *BRIGHTNESS), 0.0)
        self._worst = 0.0
        self.pools: dict[int, Pool] = {}  # 0 for blocks; grey and colour have other histograms

    def add(self, row: Row, parts: Sequence[Reading]) -> None:
        self.count, self.in_band = self.count + 1, self.in_band + row["in_band"]
        self._sums = {
            k: None if row[k] is None else sum_ + row[k] for k, sum_ in self._sums.items()
        }
        self._worst = max(self._worst, row["max_deviation"])
        for part in parts:
            self.pools.setdefault(0 if part.blocks else len(part.w), Pool(part)).add(part)
            self.off_exposure += not part.is_exposed
            self.off_tolerance += part.has_tolerance and not part.is_exposed

    def summary(self) -> Row:
        """`pooled` treats the set as one distribution: the mean of the images' shares."""
        pools = [(pool.count / self.count, pool.metrics()) for pool in self.pools.values()]
        pooled = [sum(weight * values[i] for weight, values in pools) for i in (0, 1)]
        pooled.append(max(values[2] for _, values in pools))
        return {
            "count": self.count,
            **{name: total and total / self.count for name, total in self._sums.items()},
            "max_deviation": self._worst,
            "in_band": self.in_band,
            "pooled": dict(zip(METRICS[1:], pooled, strict=True)),
        }
