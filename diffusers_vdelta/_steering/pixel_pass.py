"""The pixel pass: the last correction, on the images that a pipeline returns."""

from typing import Any

import torch
from torch import Tensor

from .._io.images import read
from .._logging.log import VDeltaLog
from .._targets.binding import bind
from .._targets.target import Targets
from .._warnings import name_images, warn


@torch.no_grad()
def pixel_pass(output: Any, target: Targets, log: VDeltaLog, free: Tensor | None = None) -> Any:
    """`output` is images or videos: a list of PIL images, a list of such lists, or one array."""
    is_list = isinstance(output, list)
    nested = is_list and isinstance(output[0], list)
    if is_list:
        items = [frame for clip in output for frame in clip] if nested else output
    else:
        items = [output.reshape(-1, *output.shape[-3:])]
    batches = [read(item, check=False) for item in items]
    x = torch.cat([batch.x for batch in batches]).clamp_(0, 1)
    frames = len(x) // len(output)
    bound = bind(target, x, frames)

    black = x.amax((1, 2, 3)) == 0
    if black.any():
        warn(
            f"The pipeline returned {name_images(black.nonzero().flatten().tolist())} all black, "
            "as a safety checker or a NaN does. That is left as it is, outside the band."
        )
    black = black.view(-1, 1, 1, 1)
    y = bound.finish(x.masked_fill(black, torch.nan), batches[0].store).masked_fill(black, 0)
    log._amend(*bound.compare(x, y))

    if not is_list:
        return batches[0].restore(y).reshape(output.shape)
    parts = y.split([len(batch.x) for batch in batches])
    images = [batch.restore(part) for batch, part in zip(batches, parts, strict=True)]
    return [images[i : i + frames] for i in range(0, len(images), frames)] if nested else images
