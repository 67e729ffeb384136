"""The numbers of a `BlockTarget`, and the band that they give on images of some size."""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._maths.solver import shares
from ..constraint import Wraps
from ..mask import Mask
from .band import Band
from .geometry.masked import MaskedPartition
from .geometry.partition import Partition
from .partitions import Blocks

_CACHED_BANDS = 3  # of each target: a run has several sizes


@dataclass(frozen=True, eq=False)
class Spec:
    """Tensors are float64 on the CPU, for K channels (or their mean) and m blocks."""

    blocks: Blocks
    w_ref: Tensor  # (K, m)
    delta: Tensor  # (m,), or (K, m)
    level: Tensor  # (K,) the reference's mean value
    channels: str
    exposure: str | float  # "match", "free", or how far the mean may be from `level`
    # Shares read from an image follow the blocks' sizes, which whole pixels make uneven, so that
    # a flat reference asks for a flat image at any resolution. Shares given by hand do not.
    follows_area: bool = False
    latent: bool = False
    ignore: Mask | None = None
    measured: Tensor | None = None  # (m,) with a mask: each block's part of the measured pixels
    aspect: float | None = None  # the reference's width / height. Neither saved nor compared
    _bands: dict[Hashable, Band] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_bands", {})  # a copy made by `replace` has other bands

    @property
    def areas(self) -> Tensor:
        return self.blocks.areas if self.measured is None else self.measured

    @property
    def group(self) -> Hashable:
        """Targets can share a `Band` if this is equal."""
        unmeasured = None if self.measured is None else (self.measured == 0).numpy().tobytes()
        return self.blocks, self.channels, self.ignore, unmeasured

    def lerp(self, other: "Spec", t: float) -> "Spec":
        """The blocks of a cross-fade; with free exposure, of one between equally bright images."""
        a, b, exposure = self, other, self.exposure
        weights = [s.level.sign() if exposure == "free" else s.level for s in (a, b)]
        masses = (1 - t) * a.w_ref * weights[0][:, None] + t * b.w_ref * weights[1][:, None]
        if not (isinstance(exposure, str) or isinstance(b.exposure, str)):
            exposure += t * (b.exposure - exposure)
        return replace(
            a,
            w_ref=(masses / masses.sum(-1, keepdim=True)).nan_to_num(0.0),
            level=(1 - t) * a.level + t * b.level,
            delta=torch.lerp(a.delta, b.delta, t),
            exposure=exposure,
            follows_area=(b if t > 0.5 else a).follows_area,
        )

    def _partition(self, height: int, width: int, device: torch.device) -> Partition:
        whole = self.blocks.at(height, width, device)
        if self.ignore is None:
            return whole
        # Of a block that the reference did not measure nothing is known, at any size.
        known = (self.areas > 0)[self.blocks.labels_at(height, width, slice(None))]
        return MaskedPartition(whole, self.ignore.measured(height, width) & known)

    def at(self, partition: Partition, channels: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """w_ref, δ, the total and its leeway of a `Band`, for one image."""
        masses, delta = self.w_ref * self.level[:, None], self.delta
        if self.channels == "each" and len(masses) != channels:
            if self.latent or 1 not in (len(masses), channels):
                raise ValueError(
                    f"The target holds {len(masses)} channels, but the sample has {channels}. "
                    "Make it from images, or latents, of the same kind as the model's."
                )
            masses = masses.mean(0, keepdim=True).expand(channels, -1)
            delta = delta if delta.ndim == 1 else shares(self.level) @ delta
        sizes = partition.sizes.double()
        masses = masses * ((sizes / self.areas).nan_to_num(0) if self.follows_area else sizes.sum())
        if self.ignore and not torch.compiler.is_compiling() and not masses.any():
            raise ValueError(
                f"The mask leaves none of the reference's light at {partition.shape[0]}×"
                f"{partition.shape[1]}. Ignore less of the image."
            )
        w_ref, total = shares(masses), masses.sum(-1, keepdim=True)
        if not self.latent:
            total = total.minimum((sizes / w_ref).nan_to_num(torch.inf).amin(-1, keepdim=True))
        tolerance = 0 if isinstance(self.exposure, str) else self.exposure
        leeway = (total > 0) * (tolerance * sizes.sum())  # a black channel stays black
        if self.exposure == "free":
            total = total.masked_fill(total > 0, torch.nan)
        return w_ref, (delta * (sizes > 0)).expand_as(w_ref), total, leeway


def make_band(specs: Sequence[Spec], x: Tensor, wraps: Wraps = (False, False)) -> Band:
    """One band on images like `x`, for targets that have their `group` in common."""
    if len(specs) > 1 or torch.compiler.is_compiling():
        return _new_band(specs, x, wraps)
    cache, key = specs[0]._bands, (x.shape[1:], x.dtype, x.device, wraps)
    if (band := cache.get(key)) is None:
        band = _new_band(specs, x, wraps)
        for old in [*cache][: 1 - _CACHED_BANDS]:
            cache.pop(old, None)
        cache[key] = band
    return band


def _new_band(specs: Sequence[Spec], x: Tensor, wraps: Wraps) -> Band:
    (_, channels, height, width), first = x.shape, specs[0]
    with nullcontext() if torch.compiler.is_compiling() else torch.inference_mode(False):
        on_cpu = first._partition(height, width, torch.device("cpu"))
        parts = zip(*[spec.at(on_cpu, channels) for spec in specs], strict=True)
        w_ref, delta, total, leeway = [torch.stack(part).to(x.dtype).to(x.device) for part in parts]
        partition = on_cpu if x.device.type == "cpu" else first._partition(height, width, x.device)
        return Band(partition, w_ref, delta, total, not first.latent, leeway)
