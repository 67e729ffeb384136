"""The blocks of one image, measured a few rows at a time so that it is never all floats."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import cast

import torch
from torch import Tensor

from ..._files.images import Strips
from ..._projection import shares, unevenness
from ..mask import Mask
from ..reading import Reading
from .band import Band
from .geometry.partition import Partition
from .means import block_means
from .spec import Spec


def read_blocks(image: Strips, spec: Spec, transparent: Mask | None) -> Reading:
    def with_x_log_x() -> Iterator[tuple[int, Tensor]]:
        for top, x in image:
            x = x.double() if spec.channels == "each" else x.double().mean(1, keepdim=True)
            yield top, torch.cat([x, torch.xlogy(x, x)])

    spec.blocks.check_fits(*image.size)
    means, sizes = block_means(with_x_log_x(), image.size, spec.blocks, spec.ignore, transparent)
    sizes = sizes * (spec.areas > 0)
    sums, x_log_x = (means * sizes).split(1)
    partition = cast(Partition, SimpleNamespace(sizes=sizes))  # a real one is as large as the image
    values = spec.at(sizes, image.shape[1], transparent is not None)
    w_ref, delta, total, leeway = (value[None] for value in values)
    band, w = Band(partition, w_ref, delta, total, True, leeway), shares(sums)
    metrics = band.metrics(sums, unevenness(x_log_x.sum(-1), sums, sizes))
    (least, most), own, pixels = band.exposures(), sums.sum(-1, keepdim=True), sizes.sum().item()
    return Reading(
        *(metrics, w[0], w_ref[0], delta[0]),
        brightness=own.mean().item() / pixels,
        target_brightness=None if spec.exposure == "free" else total.mean().item() / pixels,
        blocks=spec.blocks,
        is_exposed=bool(((least <= own) & (own <= most)).all()),
        has_tolerance=not isinstance(spec.exposure, str),
    )
