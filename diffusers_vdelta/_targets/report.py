"""What the last correction did to each image: the record that a log keeps, with thumbnails of a
few, and the warnings for an image that was *forced*, where the correction did most of the work."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._device import area_pool
from .._warnings import held, is_trial, name_images, release, warn
from .binding import as_list
from .finishing import is_of_stopping
from .target import Target, Targets

_SIDE = 128  # of a thumbnail
_SHOWN = 4  # images on a sheet
_KEPT = 32  # thumbnails, while it is not known which images will be shown
# An image is forced if its mean change is above both a share of its brightness and a fixed level.
_FORCED, _VISIBLE = 0.25, 0.04
# In a run, a smaller change counts too, if steering left this share of the way to the band.
# V_δ is about the square of that way. Runs that follow the target need up to 3 levels (0.012).
_LEFT, _NOTICEABLE = 0.25, 0.02

T = TypeVar("T")


@dataclass
class Shown:
    """One image on the sheet: its number, and its `_thumbnails` before and after the pass."""

    image: int
    before: Tensor
    after: Tensor
    is_shrunk: bool


class PixelPass:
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

    def end(self, earlier: "PixelPass | None") -> None:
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
    def joined(cls, parts: Sequence[tuple["PixelPass", slice]]) -> "PixelPass":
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


# Forced images


def effect(x: Tensor, y: Tensor) -> Tensor:
    """(3,) for one image (C, ...) before and after its correction: the mean absolute change, the
    share of clipped pixels, and the brightness."""
    clipped = (y.amax(0) > 254.5 / 255) | (y.amin(0) < 0.5 / 255)
    return torch.stack([(y - x).abs_().mean(), clipped.to(y.dtype).mean(), y.mean()])


def forced(effects: Tensor) -> list[int]:
    """The indices of the images that were mostly forced, from their `effect`s, (3, images)."""
    change, _, brightness = effects
    return (change > (_FORCED * brightness).clamp_min(_VISIBLE)).nonzero().flatten().tolist()


def warn_if_forced(
    effects: Tensor, cure: str = "Use a larger delta, or a reference that is more like it."
) -> None:
    if images := forced(effects):
        change, clipped, _ = effects[:, images].mean(1).tolist()
        warn(
            f"The picture was mostly forced into the band ({name_images(images)}): the last "
            f"correction moved the average pixel by {255 * change:.0f} of 255 levels, and "
            f"{clipped:.0%} of pixels are clipped, so it may look retouched. {cure}"
        )


def warn_if_left_far(effects: Tensor, distances: Tensor, at_start: Callable[[], Tensor]) -> None:
    """Of the images of a run that are not `forced`. `distances` are their V_δ before the
    correction, and `at_start()` those of the first step, where a video has fewer frames."""
    if not (is_far := effects[0].cpu() > _NOTICEABLE).any():
        return
    start = at_start().cpu().nan_to_num(0, 0)
    start = start[torch.arange(len(is_far)) * len(start) // len(is_far)]
    is_far &= distances.cpu() >= _LEFT**2 * start
    is_far[forced(effects)] = False
    if images := is_far.nonzero().flatten().tolist():
        warn(
            f"The picture was mostly forced into the band ({name_images(images)}): steering left "
            "it far outside, and the last correction moved the average pixel by over "
            f"{255 * _NOTICEABLE:.0f} of 255 levels, so it may look retouched. Use a larger delta, "
            "more steps, or with a VAE more vae_calls. log.sheet() shows what changed."
        )


@contextmanager
def watching_force() -> Iterator[list[Tensor]]:
    """Warn of the images whose `effect`s are put in the list, unless they have stopped short."""
    effects: list[Tensor] = []
    with held(is_trial()) as said:
        yield effects
    release([(said, None)])
    if not any(map(is_of_stopping, said.messages)):
        warn_if_forced(torch.stack(effects, 1))
