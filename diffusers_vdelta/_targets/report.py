"""What the pixel pass did, as a log keeps it: numbers for each image, and thumbnails of a few."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._device import area_pool
from .._warnings import is_trial
from .binding import as_list
from .forced import effect, forced, warn_if_forced
from .target import Target, Targets

_SIDE = 128  # of a thumbnail
_SHOWN = 4  # images on a sheet
_KEPT = 32  # thumbnails, while it is not known which images will be shown

T = TypeVar("T")


@dataclass
class Shown:
    """One image on the sheet: its number, and its `_thumbnails` before and after the pass."""

    image: int
    before: Tensor
    after: Tensor
    is_shrunk: bool


class Pass:
    """One pixel pass over a batch, which may arrive in chunks."""

    def __init__(self) -> None:
        self.targets: list[Target] = []  # these two have an item for each image
        self._effects: list[Tensor] = []
        self.shown: list[Shown] = []

    def __len__(self) -> int:
        return len(self._effects)

    @property
    def values(self) -> Tensor:
        """(3, images): the mean absolute change, the share of clipped pixels, the brightness."""
        return torch.stack(self._effects, 1)

    @property
    def forced(self) -> list[int]:
        return forced(self.values)

    @torch.no_grad()
    def add(self, target: Targets, x: Tensor, y: Tensor) -> None:
        """The chunk `x` became `y`. A list has a target for each of its images, or its clips."""
        for i in _spread(list(range(len(x))), _KEPT if is_trial() else _SHOWN):
            pair = _thumbnails(x[i]), _thumbnails(y[i])
            self.shown.append(Shown(len(self) + i, *pair, max(x.shape[2:]) > _SIDE))
        if len(self.shown) > _KEPT:
            self.shown = _spread(self.shown, _KEPT // 2)
        self._effects += map(effect, x, y)  # one at a time, to keep memory low
        targets = as_list(target)
        self.targets += [targets[i * len(targets) // len(x)] for i in range(len(x))]

    def end(self, earlier: "Pass | None") -> None:
        """Warn if the pass did most of the work. On a pixel model, the last step has corrected the
        pixels already: that is `earlier`, and it is added to this pass."""
        self.shown = _spread(self.shown, _KEPT if is_trial() else _SHOWN)
        if self._effects[0].is_meta:
            return
        if earlier is not None and len(earlier) == len(self):
            for ours, theirs in zip(self._effects, earlier._effects, strict=True):
                ours[0] += theirs[0].to(ours)
            if earlier.shown[0].after.shape == self.shown[0].after.shape:
                after = {shown.image: shown.after for shown in self.shown}
                self.shown = [replace(s, after=after.get(s.image, s.after)) for s in earlier.shown]
        if not is_trial() and not (earlier and earlier.forced):
            self.warn_if_forced()

    def warn_if_forced(self) -> None:
        warn_if_forced(
            self.values,
            "Use a larger delta, fewer blocks, more steps, guide=True, or a prompt that agrees "
            "with the target. log.sheet() shows what changed.",
        )

    @classmethod
    def joined(cls, parts: Sequence[tuple["Pass", slice]]) -> "Pass":
        """One pass of some images from each of several."""
        joined = cls()
        for one, part in parts:
            for shown in one.shown:
                if part.start <= shown.image < part.stop:
                    number = len(joined) + shown.image - part.start
                    joined.shown.append(replace(shown, image=number))
            joined._effects += one._effects[part]
            joined.targets += one.targets[part]
        joined.shown = _spread(joined.shown, _SHOWN)
        return joined


def _spread(items: list[T], count: int) -> list[T]:
    """At most `count` of `items`, evenly spaced."""
    if len(items) <= count:
        return items
    return [items[round(i * (len(items) - 1) / (count - 1))] for i in range(count)]


def _thumbnails(x: Tensor) -> Tensor:
    """Two 8-bit thumbnails (2, C, h, w) of an image (C, H, W).

    The first averages pixels, which keeps the blocks' shares. The second picks pixels, which keeps
    the histogram.
    """
    height, width = (max(round(n * min(_SIDE / max(x.shape[1:]), 1)), 1) for n in x.shape[1:])
    size = height, width
    both = torch.cat([area_pool(x[None], size), interpolate(x[None], size, mode="nearest-exact")])
    return both.nan_to_num_(0).clamp_(0, 1).mul_(255).round_().to(torch.uint8)
