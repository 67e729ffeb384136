"""The pixel pass: the last correction, on the images that a pipeline returns."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._log import VDeltaLog
from .._projection import Metrics, concatenated
from .._targets.constraint import Wraps
from .._targets.in_memory import axes
from .._targets.passes import Stretch, stretches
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
    black: list[int] = []
    before, after = zip(*(_correct(one, log, free, black) for one in found), strict=True)
    if black:
        warn(
            f"The pipeline returned {name_images(black)} all black, as a safety checker or a NaN "
            "does. That is left as it is, outside the band."
        )
    log._amend(concatenated(before), concatenated(after))
    return result()


def _correct(
    stretch: Stretch, log: VDeltaLog, free: Tensor | None, black: list[int]
) -> tuple[Metrics, Metrics]:
    """Adds to `black` the images that are left alone for being so."""
    if free is not None and len(free) > 1:
        free = free[stretch.first : stretch.first + stretch.frames.length]
    source = stretch.frames.then(lambda x, _: x.clamp(0, 1))
    # One black frame is a part of its window, like any other.
    is_lit = bool(stretch.windowed) and any(x.any() for _, x in source)

    def blacked_out(x: Tensor, part: slice) -> Tensor:
        found = (x.amax((1, 2, 3)) == 0) & (not is_lit)
        if not stretch.windowed and found.any():  # a fade may ask for black
            found &= ~stretch.bind(part, x).measure(x).in_band
        return found.view(-1, 1, 1, 1)

    def hide(x: Tensor, part: slice) -> Tensor:
        found = blacked_out(x, part)
        return x.masked_fill(found, torch.nan) if found.any() else x

    before, after = [], []
    for part, y in stretch.finish(replace(source.then(hide), free=free)):
        x = source.read(part)
        found = blacked_out(x, part)
        if found.any():
            black += (found.flatten().nonzero().flatten() + stretch.first + part.start).tolist()
            y = y.masked_fill(found, 0)
        log._note_pass(stretch.targets(part), x, y)
        before.append(stretch.observe(x, part))
        after.append(stretch.observe(y, part))
        stretch.put(part, y)
    return stretch.metrics(before), stretch.metrics(after)
