"""What `measure` finds in one image, and the shares behind it, from a few rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .._io.images import Strips
from .._maths.metrics import Metrics
from .._maths.solver import shares
from .._targets.block.band import Band, unevenness
from .._targets.block.means import block_means
from .._targets.block.partitions import Blocks
from .._targets.block.spec import Spec
from .._targets.histogram.counts import LEVELS
from .._targets.histogram.reference import Reference
from .._targets.histogram.tally import Tally
from .._targets.mask import Mask
from .._targets.windows import Windows


@dataclass
class Reading:
    """Against blocks or against bins. Shares are (K, m), and brightness is the mean value."""

    metrics: Metrics
    w: Tensor
    w_ref: Tensor
    delta: Tensor
    brightness: float
    target_brightness: float | None  # None where exposure is free
    blocks: Blocks | None = None
    is_exposed: bool = True  # whether the brightness is the target's, as nearly as that asks
    has_tolerance: bool = False  # whether the target states how nearly


def _of_blocks(image: Strips, spec: Spec) -> Reading:
    def with_x_log_x() -> Iterator[tuple[int, Tensor]]:
        for top, x in image:
            x = x.double() if spec.channels == "each" else x.double().mean(1, keepdim=True)
            yield top, torch.cat([x, torch.xlogy(x, x)])

    spec.blocks.check_fits(*image.size)
    means, sizes = block_means(with_x_log_x(), image.size, spec.blocks, spec.ignore)
    sizes = sizes * (spec.areas > 0)
    sums, x_log_x = (means * sizes).split(1)
    partition: Any = SimpleNamespace(sizes=sizes, shape=image.size)  # a whole one is as large
    w_ref, delta, total, leeway = (value[None] for value in spec.at(partition, image.shape[1]))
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


def _of_bins(image: Strips, reference: Reference) -> Reading:
    mask = reference.ignore and Mask.of(~reference.ignore.measured(*image.size))
    own = Reference.of([image], reference.delta, mask)
    like = torch.zeros(()).expand(image.shape)
    tally, found = (Tally([replace(one, ignore=None)], like, Windows()) for one in (reference, own))
    band, values = tally.band, torch.linspace(0, 1, LEVELS, dtype=torch.float64)
    return Reading(
        *(tally.metrics(found.band.levels), found.band.w_ref[0], band.w_ref[0], band.delta[0]),
        brightness=(found.band.levels[0, :3] @ values).mean().item(),
        target_brightness=(band.levels[0, :3] @ values).mean().item(),
    )


def readings(image: Strips, target: Any) -> list[Reading]:
    """One for each band of a target for single images: bins first, and blocks last."""
    if len(target.parts) > 1:
        return [one for part in target.parts for one in readings(image, part)]
    if hasattr(target, "_spec"):
        return [_of_blocks(image, target._spec)]
    return [_of_bins(image, target._reference)]
