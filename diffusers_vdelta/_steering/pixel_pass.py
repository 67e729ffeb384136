"""The pixel pass: the last correction, on the images that a pipeline returns."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._log import VDeltaLog
from .._projection import concatenated
from .._targets.constraint import Wraps
from .._targets.passes import axes, stretches
from .._targets.report import PixelPass
from .._targets.target import Targets
from .._warnings import name_images, warn


@torch.no_grad()
def pixel_pass(
    output: object,
    target: Targets,
    log: VDeltaLog,
    free: Tensor | None = None,
    wraps: Wraps = (False, False),
) -> Any:
    """`output` is images or videos: a list of PIL images, a list of such lists, or one array.

    `free`, (images · frames or 1, 1, H or 1, W or 1), is 0 where pixels must stay as they are.
    A long NumPy array is overwritten, so that a clip is never in memory twice.
    """
    videos_in_arrays = isinstance(output, list) and axes(output[0]) == 4
    found, result = stretches(output, target, videos_in_arrays, wraps, check=False, spare=True)
    done, before, after, black = PixelPass(), [], [], []
    for stretch in found:
        source, first = stretch.frames.then(lambda x, _: x.clamp(0, 1)), stretch.first
        before.append(stretch.measure(source))
        if stretch.windowed:  # one black frame is a part of its window, like any other
            is_wanted = torch.full_like(before[-1].in_band, any(x.any() for _, x in source))
        else:  # a fade may ask for black
            is_wanted = before[-1].in_band
        own = free if free is None or len(free) == 1 else free[first : first + source.length]
        hidden = replace(source.then(partial(_hidden, is_wanted)), free=own)
        for part, y in stretch.finish(hidden):
            x = source.read(part)
            if (is_black := _blacked_out(x, is_wanted[part])).any():
                black += (is_black.flatten().nonzero().flatten() + first + part.start).tolist()
                y = y.masked_fill(is_black, 0)
            done.add(stretch.targets(part), x, y)
            stretch.put(part, y)
        after.append(stretch.measure(stretch.results()))
    if black:
        warn(
            f"The pipeline returned {name_images(black)} all black, as a safety checker or a NaN "
            "does. That is left as it is, outside the band."
        )
    log._record.add_returned(concatenated(before), concatenated(after), done)
    return result()


def _blacked_out(x: Tensor, is_wanted: Tensor) -> Tensor:
    """(n, 1, 1, 1): the images that are all black, though that is not wanted of them."""
    return ((x.amax((1, 2, 3)) == 0) & ~is_wanted.to(x.device)).view(-1, 1, 1, 1)


def _hidden(is_wanted: Tensor, x: Tensor, part: slice) -> Tensor:
    """With NaN for those images, so that the correction passes over them."""
    is_black = _blacked_out(x, is_wanted[part])
    return x.masked_fill(is_black, torch.nan) if is_black.any() else x
