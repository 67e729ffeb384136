"""The numbers of a `BlockTarget`, and the band that they give on images of some size."""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._device import on_host, upload
from ..._projection import shares
from ..constraint import Wraps
from ..mask import Mask, measured_pixels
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
    # (K, m) for a reference with transparency: the mean of each block's visible pixels. Results
    # with transparency are held to these, and opaque ones to the reference laid over white.
    visible: Tensor | None = None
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
            visible=None
            if a.visible is None or b.visible is None
            else a.visible.lerp(b.visible, t),
            follows_area=(b if t > 0.5 else a).follows_area,
        )

    def measured_at(self, height: int, width: int, transparent: Mask | None) -> Tensor | None:
        """(H, W) bool on the CPU, or None if every pixel counts."""
        measured = measured_pixels((height, width), self.ignore, transparent)
        if self.ignore is None or measured is None:
            return measured
        # A block that was wholly ignored in the reference stays so at every size.
        return measured & (self.areas > 0)[self.blocks.labels_at(height, width, slice(None))]

    def at(
        self, counts: Tensor, channels: int, is_cut_out: bool = False
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """w_ref, δ, the total and its leeway of a `Band`, for an image with so many measured
        pixels in each block. A cut-out is asked for the same mean in what is left of each."""
        masses, delta = self.w_ref * self.level[:, None], self.delta
        if is_cut_out and self.visible is not None:
            masses = self.visible * self.areas
        if self.channels == "each" and len(masses) != channels:
            if self.latent or 1 not in (len(masses), channels):
                raise ValueError(
                    f"The target holds {len(masses)} channels, but the sample has {channels}. "
                    "Make it from images, or latents, of the same kind as the model's."
                )
            masses = masses.mean(0, keepdim=True).expand(channels, -1)
            delta = delta if delta.ndim == 1 else shares(self.level) @ delta
        sizes, follows_area = counts.double(), self.follows_area or is_cut_out
        masses = masses * ((sizes / self.areas).nan_to_num(0) if follows_area else sizes.sum())
        is_partial = self.visible is None if is_cut_out else self.ignore  # `visible` may be black
        if is_partial and not torch.compiler.is_compiling() and not masses.any():
            raise ValueError(
                "The mask leaves none of the reference's light at this size, or the image is "
                "transparent wherever that is. Ignore less of the image."
            )
        w_ref, total = shares(masses), masses.sum(-1, keepdim=True)
        if not self.latent:
            total = total.minimum((sizes / w_ref).nan_to_num(torch.inf).amin(-1, keepdim=True))
        tolerance = 0 if isinstance(self.exposure, str) else self.exposure
        leeway = (total > 0) * (tolerance * sizes.sum())  # a black channel stays black
        if self.exposure == "free":
            total = total.masked_fill(total > 0, torch.nan)
        return w_ref, (delta * (sizes > 0)).expand_as(w_ref), total, leeway


def make_band(
    specs: Sequence[Spec], x: Tensor, wraps: Wraps = (False, False), transparent: Mask | None = None
) -> Band:
    """One band on images like `x`, for targets that have their `group` in common."""
    if len(specs) > 1 or transparent or torch.compiler.is_compiling():
        return _new_band(specs, x, wraps, transparent)
    cache, key = specs[0]._bands, (x.shape[1:], x.dtype, x.device, wraps)
    if (band := cache.get(key)) is None:
        band = _new_band(specs, x, wraps, None)
        for old in [*cache][: 1 - _CACHED_BANDS]:
            cache.pop(old, None)
        cache[key] = band
    return band


def _new_band(specs: Sequence[Spec], x: Tensor, wraps: Wraps, transparent: Mask | None) -> Band:
    (_, channels, height, width), first = x.shape, specs[0]

    def partition_on(device: torch.device) -> Partition:
        whole = first.blocks.at(height, width, device, wraps)
        measured = first.measured_at(height, width, transparent)
        return whole if measured is None else MaskedPartition(whole, measured)

    with nullcontext() if torch.compiler.is_compiling() else torch.inference_mode(False):
        on_cpu = partition_on(torch.device("cpu"))
        each = [spec.at(on_cpu.sizes, channels, transparent is not None) for spec in specs]
        w_ref, delta, total, leeway = [upload(torch.stack(v), x) for v in zip(*each, strict=True)]
        partition = on_cpu if on_host(x) else partition_on(x.device)
        return Band(partition, w_ref, delta, total, not first.latent, leeway)
