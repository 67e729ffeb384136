"""What a correction that changes slowly cannot follow: fades, and the joins of a chain of clips.

A *fade* is a run of frames that are black, white or on their way there, which no reference
describes. The band is held as if each were the nearest whole frame, whose correction it gets too,
as faintly as the picture shows in it. So a fade stays a fade, and has no step where it starts.

A *join* is a sudden step in colour. It is first spread over the frames around it, which turns it
into the slow drift that the correction removes. What that leaves, as where one clip is more
clipped, a correction may undo at the join itself. A flash is a step up and a step down, whose
spreading cancels in all frames but its own.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import groupby, product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from ..._device import exact, full_precision, upload
from ..._warnings import warn
from ..frames import Change, Clip
from ..histogram.maps import power, transport
from ..mask import Mask

_BLANK, _NEARLY_ALL = 12 / 255, 0.99  # so many of a blank frame's values are so near to the end
_FAINT = 0.35  # of the usual distance from black or white, below which a frame is in a fade
_DIM = 0.6  # the same, for a clip that starts or ends before its fade has reached black
_DRIFT = 40 / 255  # up to which a light or dark clip may only have drifted
# A fade goes on while, over so many frames, the light rises at this part of its mean rate so far.
_PATIENCE, _RATE = 4, 0.15

_PIXELS, _THUMBNAIL = 1 << 14, 24  # of a frame that are looked at; cells along each side
_LEVEL = 1 / 255
_GRAIN = (3 * _LEVEL) ** 2  # added to each variance, so that a grey picture has a finite map
# A step is this large, and this many times as large as the changes that motion makes around it.
_SMALLEST, _CONTRAST = 0.4 * _LEVEL, 4
# Beyond this it is a cut or a change of light: between unrelated pictures, and between equal ones.
_LARGEST_UNRELATED, _LARGEST = 12 * _LEVEL, 32 * _LEVEL
_RAMP = 2  # windows on each side over which a step is spread


# Fades


class Fade(NamedTuple):
    whole: int  # the nearest frame that is in no fade
    blank: int  # 0 for black and 1 for white
    strength: float  # how much of the picture shows

    def faintly(self, change: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """The whole frame's `change`, for the frame `x`."""
        whole = (x - self.blank).div_(max(self.strength, 1e-3)).add_(self.blank).clamp_(0, 1)
        return x.add(change(whole) - whole, alpha=self.strength).clamp_(0, 1)


Fades = dict[int, Fade]  # by frame


def find_fades(sample: Clip) -> Fades:
    """The frames that are faint, and those around them in which the light is still changing."""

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


def _fading(light: list[float], start: int, direction: int) -> range:
    """The frames from `start` on in which the `light` is still rising."""
    frames = range(start, len(light) if direction > 0 else -1, direction)

    def gain(count: int) -> float:
        return float((light[frames[count]] - light[start]) / max(count, 1) ** _RATE)

    for count in range(1, len(frames)):
        if all(gain(count) >= gain(more) for more in range(count, len(frames))[: _PATIENCE + 1]):
            return frames[:count]
    return frames[:1]


def without_fades(frames: Clip, fades: Fades) -> Clip:
    """With the nearest whole frame in place of each that is faded."""
    if not fades:
        return frames
    wholes = [fades[i].whole if i in fades else i for i in range(frames.length)]
    read = lru_cache(1)(lambda i: frames.read(slice(i, i + 1)))  # files do not rewind

    def transparent(part: slice) -> list[Mask | None]:
        return [mask for i in wholes[part] for mask in frames.transparent(slice(i, i + 1))]

    return replace(
        frames, read=lambda part: torch.cat([*map(read, wholes[part])]), transparent=transparent
    )


def warn_of_fades(fades: Fades) -> None:
    runs = [[i for _, i in run] for _, run in groupby(enumerate(fades), lambda at: at[1] - at[0])]
    if names := ", ".join(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs):
        warn(
            f"The clip is black, white or fading in frame{'s' * (len(fades) > 1)} {names}. That is "
            "left as it is, and not held to the target; exact=True holds every frame."
        )


# Joins


class Joins(NamedTuple):
    starts: tuple[int, ...]  # the first frame after each join or cut
    level: Change  # the map of each frame's colours that spreads the steps out

    def levelled(self, frames: Clip) -> Clip:
        return replace(frames.then(self.level, cache=False), joins=self.starts)


def find_joins(frames: Clip, window: int) -> Joins | None:
    """From the jumps in the mean and the spread of the colours. None if there are none."""
    if window < 2 or frames.length < 4:
        return None
    (moments,) = frames.collect(lambda x, _: [_moments(x)])
    changes = moments.diff(dim=0)
    jumps = changes - _running_median(changes, 3)
    sizes = _size(jumps)
    is_step = sizes > (_CONTRAST * _running_median(sizes, 7)).clamp_min(_SMALLEST)

    maps, index = torch.zeros_like(moments), torch.arange(frames.length).view(-1, 1, 1)
    starts = []
    for last in is_step.nonzero().flatten().tolist():  # the last frame before the step
        is_flash = bool(_size(jumps[max(last - 2, 0) : last + 3].sum(0)) < sizes[last] / 2)
        before, after = moments[last + 1] - jumps[last], moments[last + 1]
        forwards, backwards = _transport(before, after), _transport(after, before)
        around = frames.read(slice(max(last - 1, 0), last + 2))
        if (kind := _kind_of_step(around, forwards, sizes[last], is_flash)) != "motion":
            starts.append(last + 1)
        if kind == "join":
            distance = (index - last - 0.5).abs() - 0.5
            weight = (1 - distance / (_RAMP * window)).clamp_min(0) / 2
            maps += weight * torch.where(index <= last, forwards, backwards)
    if not starts:
        return None

    def change(x: Tensor, part: slice) -> Tensor:
        return _added(upload(maps[part], x), x).add_(x).clamp_(0, 1) if maps[part].any() else x

    return Joins(tuple(starts), change)


def _kind_of_step(frames: Tensor, step: Tensor, size: Tensor, is_flash: bool) -> str:
    """A "join" if most of the picture took the step, which it does not if a thing came into view.

    The step lies between the last two of `frames`. One before them shows what motion does.
    """
    *earlier, before, after = adaptive_avg_pool2d(_few_pixels(frames), _THUMBNAIL).split(1)
    motion = before - earlier[0] if earlier else 0
    expected = _added(step[None], before)
    taken = ((after - before - motion) * expected).sum(1) / expected.square().sum(1)
    likeness = torch.corrcoef(torch.cat([before, after]).flatten(1))[0, 1].nan_to_num(0).clamp(0)
    largest = _LARGEST_UNRELATED + likeness * (_LARGEST - _LARGEST_UNRELATED)
    if size > largest and not (is_flash and likeness > 0.5):
        return "cut"
    return "join" if taken.nanmedian() > 0.5 else "motion"


def _few_pixels(x: Tensor) -> Tensor:
    step = max(1, math.isqrt(x.shape[2] * x.shape[3] // _PIXELS))
    return exact(x[..., ::step, ::step])


def _moments(x: Tensor) -> Tensor:
    """(N, C, C + 1): the square root of the colours' covariance, and then their mean."""
    colours = _few_pixels(x).flatten(2).nan_to_num(0)
    mean = colours.mean(2, keepdim=True)
    centred = colours - mean
    covariance = centred @ centred.mT / colours.shape[2] + _GRAIN * torch.eye(x.shape[1])
    return torch.cat([power(covariance, 0.5), mean], 2)


def _running_median(values: Tensor, reach: int) -> Tensor:
    padding = values.new_full((reach, *values.shape[1:]), torch.nan)
    return torch.cat([padding, values, padding]).unfold(0, 2 * reach + 1, 1).nanmedian(-1).values


def _size(change: Tensor) -> Tensor:
    """Of a change of moments: the root mean square by which it moves a channel."""
    return change.square().sum(-1).mean(-1).sqrt()


def _transport(start: Tensor, end: Tensor) -> Tensor:
    """(C, C + 1): what the affine map between two sets of moments adds to a colour."""
    matrix = transport(start[:, :-1] @ start[:, :-1], end[:, :-1] @ end[:, :-1])
    return torch.cat([matrix - torch.eye(len(matrix)), end[:, -1:] - matrix @ start[:, -1:]], 1)


def _added(maps: Tensor, x: Tensor) -> Tensor:
    with full_precision(x):
        return torch.baddbmm(maps[..., -1:], maps[..., :-1], x.flatten(2)).view(x.shape)
