"""Even out the steps in colour where the clips of a chain were joined.

A windowed correction changes slowly, so it cannot undo a sudden step. Each step is therefore first
spread over the frames around it, which turns it into the slow drift that the correction removes.
What that leaves, as where one clip is more clipped, a correction may undo at the join itself.
A flash is a step up and a step down, whose spreading cancels in all frames but its own.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from ..._device import exact, full_precision, upload
from ..frames import Change, Clip
from ..histogram.drift import power, transport

_PIXELS, _THUMBNAIL = 1 << 14, 24  # of a frame that are looked at; cells along each side
_LEVEL = 1 / 255
_GRAIN = (3 * _LEVEL) ** 2  # added to each variance, so that a grey picture has a finite map
# A step is this large, and this many times as large as the changes that motion makes around it.
_SMALLEST, _CONTRAST = 0.4 * _LEVEL, 4
# Beyond this it is a cut or a change of light: between unrelated pictures, and between equal ones.
_LARGEST_UNRELATED, _LARGEST = 12 * _LEVEL, 32 * _LEVEL
_RAMP = 2  # windows on each side over which a step is spread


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


class Joins(NamedTuple):
    starts: tuple[int, ...]  # the first frame after each join or cut
    level: Change  # the map of each frame's colours that spreads the steps out

    def levelled(self, frames: Clip) -> Clip:
        return replace(frames.then(self.level, cache=False), joins=self.starts)


def find_joins(frames: Clip, window: int) -> Joins | None:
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
