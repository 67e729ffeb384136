"""The numbers of a `BlockTarget`, and the band that they give on images of some size."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._maths.band import Band
from ..._maths.partition import Partition
from ..._maths.solver import shares
from .partitions import Blocks


@dataclass(frozen=True, eq=False)
class Spec:
    """Tensors are float64 on the CPU, for K channels (or their mean) and m blocks."""

    blocks: Blocks
    w_ref: Tensor  # (K, m)
    delta: Tensor  # (m,)
    level: Tensor  # (K,) the reference's mean value
    channels: str
    exposure: str
    # Shares read from an image follow the blocks' sizes, which whole pixels make uneven, so that
    # a flat reference asks for a flat image at any resolution. Shares given by hand do not.
    follows_area: bool = False
    latent: bool = False
    _last: dict[Any, Band] = field(default_factory=dict, repr=False)

    def band(self, x: Tensor) -> Band:
        """The band for images like `x`. The last one made is kept."""
        if torch.compiler.is_compiling():
            return make_band([self], x)
        key = (x.shape[1:], x.dtype, x.device)
        if (band := self._last.get(key)) is None:
            with torch.inference_mode(False):
                band = make_band([self], x)
            self._last.clear()
            self._last[key] = band
        return band

    def _at(self, partition: Partition, channels: int) -> tuple[Tensor, Tensor, Tensor]:
        """w_ref, δ and the total of a `Band`, for one image."""
        masses = self.w_ref * self.level[:, None]
        if self.channels == "each" and len(masses) != channels:
            if self.latent or 1 not in (len(masses), channels):
                raise ValueError(
                    f"The target holds {len(masses)} channels, but the sample has {channels}. "
                    "Make it from images, or latents, of the same kind as the model's."
                )
            masses = masses.mean(0, keepdim=True).expand(channels, -1)
        sizes = partition.sizes.double()
        masses = masses * (sizes / self.blocks.areas if self.follows_area else sizes.sum())
        w_ref, total = shares(masses), masses.sum(-1, keepdim=True)
        if not self.latent:
            total = torch.minimum(total, (sizes / w_ref).amin(-1, keepdim=True))
        if self.exposure == "free":
            total = total.masked_fill(total > 0, torch.nan)
        return w_ref, self.delta.expand_as(w_ref), total


def make_band(specs: Sequence[Spec], x: Tensor) -> Band:
    """One band for targets that have their blocks, channels and space in common."""
    _, channels, height, width = x.shape
    blocks = specs[0].blocks
    on_cpu = blocks.at(height, width, torch.device("cpu"))
    parts = zip(*[spec._at(on_cpu, channels) for spec in specs], strict=True)
    w_ref, delta, total = [torch.stack(part).to(x.dtype).to(x.device) for part in parts]
    partition = on_cpu if x.device.type == "cpu" else blocks.at(height, width, x.device)
    return Band(partition, w_ref, delta, total, bounded=not specs[0].latent)
