"""Frames that are black, white or on their way there, which no reference describes.

The band is held as if each of them were the nearest whole frame, whose correction it gets too, as
faintly as the picture shows in it. So a fade stays a fade, and has no step where it starts.
"""

import bisect
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import groupby, product
from typing import NamedTuple

import torch
from torch import Tensor

from ..._warnings import warn
from ..frames import Clip

_BLANK, _NEARLY_ALL = 12 / 255, 0.99  # so many of a blank frame's values are so near to the end
_FAINT = 0.35  # of the usual distance from black or white, below which a frame is in a fade
_DIM = 0.6  # the same, for a clip that starts or ends before its fade has reached black
_DRIFT = 40 / 255  # up to which a light or dark clip may only have drifted
# A fade goes on while, over so many frames, the light rises at this part of its mean rate so far.
_PATIENCE, _RATE = 4, 0.15


class Fade(NamedTuple):
    whole: int  # the nearest frame that is in no fade
    blank: int  # 0 for black and 1 for white
    strength: float  # how much of the picture shows

    def faintly(self, change: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """The whole frame's `change`, for the frame `x`."""
        whole = (x - self.blank).div_(max(self.strength, 1e-3)).add_(self.blank).clamp_(0, 1)
        return x.add(change(whole) - whole, alpha=self.strength).clamp_(0, 1)


Fades = dict[int, Fade]  # by frame


def _fading(light: list[float], start: int, direction: int) -> range:
    """The frames from `start` on in which the `light` is still rising."""
    frames = range(start, len(light) if direction > 0 else -1, direction)

    def gain(count: int) -> float:
        return float((light[frames[count]] - light[start]) / max(count, 1) ** _RATE)

    for count in range(1, len(frames)):
        if all(gain(count) >= gain(more) for more in range(count, len(frames))[: _PATIENCE + 1]):
            return frames[:count]
    return frames[:1]


def find_fades(sample: Clip) -> Fades:
    def read(x: Tensor, part: slice) -> list[Tensor]:
        distances = torch.stack([x, 1 - x], 1).flatten(2)
        return [distances.mean(2).cpu(), (distances < _BLANK).to(x).mean(2).cpu()]

    lights, blanks = sample.collect(read)
    found: dict[int, int] = {}
    for blank, light in enumerate(lights.T):
        usual = light.quantile(0.9).item()
        is_faint = (light < min(_FAINT * usual, usual - _DRIFT)) | (blanks[:, blank] > _NEARLY_ALL)
        faint, values = {*is_faint.nonzero().flatten().tolist()}, light.tolist()
        found |= dict.fromkeys(faint, blank)
        for start, direction in product(faint, (1, -1)):
            if start + direction not in faint:
                found |= dict.fromkeys(_fading(values, start, direction), blank)
    light = lights[:, 0]
    for end, direction in ((0, 1), (sample.length - 1, -1)):
        run = _fading(light.tolist(), end, direction)
        if _PATIENCE < len(run) < 0.7 * sample.length and light[end] < _DIM * light[run[-1]]:
            found = dict.fromkeys(run, 0) | found
    whole, fades = [i for i in range(sample.length) if i not in found], {}
    for index, blank in sorted(found.items()):
        after = bisect.bisect(whole, index)
        nearest = min(whole[max(after - 1, 0) : after + 1] or [index], key=lambda i: abs(i - index))
        strength = (lights[index, blank] / lights[nearest, blank]).nan_to_num(0).clamp_max(1)
        fades[index] = Fade(nearest, blank, float(strength * (blanks[index, blank] <= _NEARLY_ALL)))
    return fades


def without_fades(frames: Clip, fades: Fades) -> Clip:
    """With the nearest whole frame in place of each that is faded."""

    def each(part: slice) -> list[slice]:
        indices = (fades[i].whole if i in fades else i for i in range(part.start, part.stop))
        return [slice(i, i + 1) for i in indices]

    read = lru_cache(1)(lambda index: frames.read(slice(index, index + 1)))  # files do not rewind
    filled = replace(
        frames,
        read=lambda part: torch.cat([read(one.start) for one in each(part)]),
        transparent=lambda part: [mask for one in each(part) for mask in frames.transparent(one)],
    )
    return filled if fades else frames


def warn_of_fades(fades: Fades) -> None:
    runs = [[i for _, i in run] for _, run in groupby(enumerate(fades), lambda at: at[1] - at[0])]
    if names := ", ".join(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs):
        warn(
            f"The clip is black, white or fading in frame{'s' * (len(fades) > 1)} {names}. That is "
            "left as it is, and not held to the target; exact=True holds every frame."
        )
