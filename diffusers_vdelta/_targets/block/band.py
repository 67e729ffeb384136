"""The block sums that a target admits.

A `Spec` is what a target asks of an image of any size. A `Band` is what that comes to on images of
one size: bounds on each block's share, as in the paper, and on the total, which is the exposure.
It judges block sums, and gives the nearest ones that it admits.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._device import upload
from ..._projection import Metrics, mass_metrics, shares, solve, solve_quickly, within
from ..constraint import Wraps
from ..frames import Windows
from ..mask import Mask, measured_pixels
from .partition import Partition, remembered

GENTLE = 0.6  # how far towards black or white the free pixels of a block are taken at first

_ROUNDING = 4e-6  # relative error of a share that is summed in float32
_HEADROOM = 0.95  # no block's mean is pushed nearer to white than this, if the band allows
_CACHED_BANDS = 3  # of each target: a run has several sizes
_NO_WINDOWS = Windows()

Aim = Callable[[Tensor], Tensor]  # from block sums to the nearest ones in the band


@dataclass(frozen=True, eq=False)
class Spec:
    """Tensors are float64 on the CPU, for K channels (or their mean) and m blocks."""

    blocks: Partition
    areas: Tensor  # (m,) each block's part of the reference's measured pixels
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
    # (K, m) for a reference with transparency: the mean of each block's visible pixels. Results
    # with transparency are held to these, and opaque ones to the reference laid over white.
    visible: Tensor | None = None
    aspect: float | None = None  # the reference's width / height. Neither saved nor compared
    bands: dict[Hashable, "Band"] = field(default_factory=dict, init=False, repr=False)  # a cache

    def partition(self, x: Tensor, wraps: Wraps, transparent: Mask | None) -> Partition:
        """The blocks on images like `x`, without the pixels that are ignored or transparent."""
        whole = self.blocks.at(x.shape[2], x.shape[3], x.device, wraps)
        measured = measured_pixels(whole.size, self.ignore, transparent)
        if measured is None:
            return whole
        if not self.areas.all():  # a block that is wholly ignored stays so at every size
            is_kept = self.areas > 0
            measured = measured & torch.cat([is_kept[labels] for labels in whole.label_strips()])
        return replace(whole, measured=measured)

    def at(self, counts: Tensor, channels: int, is_cut_out: bool) -> tuple[Tensor, ...]:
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
        if not self.latent:  # no block can be brighter than white
            total = total.minimum((sizes / w_ref).nan_to_num(torch.inf).amin(-1, keepdim=True))
        tolerance = 0 if isinstance(self.exposure, str) else self.exposure
        leeway = (total > 0) * (tolerance * sizes.sum())  # a black channel stays black
        if self.exposure == "free":
            total = total.masked_fill(total > 0, torch.nan)
        return w_ref, (delta * (sizes > 0)).expand_as(w_ref), total, leeway


class Movable(NamedTuple):
    """For each block, the sum of the pixels that may change: now, at least and at most."""

    mass: Tensor
    least: Tensor
    most: Tensor


@dataclass
class Band:
    """Tensors are (B, K, m): B images or 1 for all; K channels or 1 for their mean; m blocks."""

    partition: Partition
    w_ref: Tensor  # all zero in a channel that is black in the reference
    delta: Tensor
    total: Tensor  # (B, K, 1): the sum at which an image is held; NaN where exposure is free
    leeway: Tensor  # how far from `total`. Zero aims at it, and allows a grey level for rounding
    bounded: bool  # whether values stop at 1, as pixels do

    def __post_init__(self) -> None:
        self.lit = self.w_ref.sum(-1, keepdim=True).sign()  # 0 for a black channel, and else 1
        self.lower = (self.w_ref - self.delta).clamp_min(0)
        self.upper = self.w_ref + self.delta
        self.slack = _ROUNDING * self.upper.clamp_max(1)  # how far rounding may move a share

    @classmethod
    def of(
        cls,
        specs: Sequence[Spec],
        x: Tensor,
        wraps: Wraps = (False, False),
        transparent: Mask | None = None,
    ) -> "Band":
        """On images like `x`, with one spec for all or one for each. They share a partition.

        A single spec remembers its last few bands on opaque images.
        """
        is_compiling, key = torch.compiler.is_compiling(), (x.shape[1:], x.dtype, x.device, wraps)
        cache = {} if len(specs) > 1 or transparent or is_compiling else specs[0].bands
        if cache and (band := cache.get(key)):
            return band
        with nullcontext() if is_compiling else torch.inference_mode(False):
            partition = specs[0].partition(x, wraps, transparent)
            counts = partition.counts()
            each = [spec.at(counts, x.shape[1], transparent is not None) for spec in specs]
            stacked = [torch.stack(values) for values in zip(*each, strict=True)]
            w_ref, delta, total, leeway = [upload(values, x) for values in stacked]
            band = cls(partition, w_ref, delta, total, leeway, bounded=not specs[0].latent)
        if not is_compiling:
            for old in [*cache][: 1 - _CACHED_BANDS]:
                cache.pop(old, None)
            cache[key] = band
        return band

    def merge_channels(self, x: Tensor) -> Tensor:
        """(B, C, ...) to (B, K, ...)."""
        return x if x.shape[1] == self.w_ref.shape[1] else x.mean(1, keepdim=True)

    def sums(self, x: Tensor) -> Tensor:
        return self.merge_channels(self.partition.sums(x))

    def tally(self, x: Tensor, top: int = 0) -> tuple[Tensor, Tensor]:
        """The block sums and -Σ x log x, of a batch or a strip. The metrics follow from these."""
        grey = self.merge_channels(x)
        entropy = self.partition.masked(torch.special.entr(grey), top).sum((2, 3))
        return self.partition.sums(grey, top), entropy

    # Judging block sums

    def metrics(self, sums: Tensor, v: Tensor, windows: Windows = _NO_WINDOWS) -> Metrics:
        return Metrics(windows.mean(v), *mass_metrics(*self._of_windows(sums, windows)))

    def accepts(self, sums: Tensor, exposed: bool = True, windows: Windows = _NO_WINDOWS) -> Tensor:
        """(B,): whether each finished image is in the band however its sums are rounded.

        If `exposed`, it must be at its exposure too.
        """
        w, w_ref, delta, slack = self._of_windows(sums, windows)
        inside = within(w, w_ref, torch.maximum(delta - slack, slack))  # δ = 0 allows for rounding
        if exposed:
            inside &= self.exposure_error(sums, windows) == 0
        return inside.all(1)

    def holds(self, sums: Tensor, total: Tensor) -> Tensor:
        """(B, 1, 1, 1): `accepts` for a sampling step, in few operations and with no margin."""
        w = sums / total if self.w_ref.shape[1] == 1 else shares(sums)  # a channel may be black
        values = torch.cat([w, total], -1)
        inside = values.clamp(*self._limits()) == values
        return inside.flatten(1).all(1).view(-1, 1, 1, 1)

    def exposures(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest total that count as the right exposure."""
        leeway = torch.where(self.leeway > 0, self.leeway, self._grey_level())
        return (self.total - leeway).nan_to_num(0), (self.total + leeway).nan_to_num(torch.inf)

    def exposure_error(self, sums: Tensor, windows: Windows = _NO_WINDOWS) -> Tensor:
        """(B, K): how far each total is from the nearest that counts as the right exposure."""
        total = sums.sum(-1, keepdim=True)
        ends = (end.clamp_max(1e30).to(total.device).to(total.dtype) for end in self.exposures())
        total, darkest, brightest = map(windows.mean, torch.broadcast_tensors(total, *ends))
        return (total - total.clamp(darkest, brightest)).abs()[..., 0]

    def _of_windows(self, sums: Tensor, windows: Windows) -> list[Tensor]:
        """w, w_ref, δ and the slack of each window's mean image: bright frames count for more."""
        given = [value.to(sums.device) for value in (self.w_ref, self.delta, self.slack)]
        if windows.size > 1:
            total = sums.sum(-1, keepdim=True) + 1e-12
            given = [windows.mean(value * total) / windows.mean(total) for value in given]
        return [shares(windows.mean(sums)), *given]

    def _grey_level(self) -> Tensor:
        """What one level of 255 on every pixel adds to the total."""
        return self.partition.sizes.sum().to(self.w_ref.dtype) / 255

    @remembered
    def _limits(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest of each share, and then of the total."""
        darkest, brightest = self.exposures()
        low, high = self.w_ref - self.delta - self.slack / 2, self.upper + self.slack / 2
        return torch.cat([low, darkest], -1), torch.cat([high, brightest], -1)

    # Reaching them

    def movable(self, x: Tensor, weight: Tensor, reach: float) -> Movable:
        """If the pixels under `weight` may go the part `reach` of the way to black or white."""
        mass, count = self.sums(self.merge_channels(x) * weight), self.partition.sums(weight)
        most = mass.lerp(count, reach) if self.bounded else mass + 1e3 * count
        return Movable(mass, mass * (1 - reach), most)

    def aim(self, sums: Tensor, total: Tensor, movable: Movable | None = None) -> Aim:
        """Π_δ on block sums, for an image that has `sums` to begin with.

        Its results have the shares w*, the allowed total that is nearest to `total`, and blocks
        that are kept clear of white. With `movable`, they ask no more of a block than that can do.
        """
        darkest, brightest, ceiling, bounds = self._aims()
        if movable is not None:  # choose a total that puts the fixed blocks in the band
            fixed = sums - movable.mass
            total = total.fmax(((fixed + movable.least) / self.upper).nan_to_num(0).amax(-1, True))
            most = ((fixed + movable.most) / self.lower).nan_to_num(torch.inf)
            total = total.fmin(most.amin(-1, keepdim=True))
        total = total.clamp(darkest, brightest)
        lower, upper = (bounds * total.unsqueeze(-1)).unbind(-2)
        if self.bounded:
            upper = upper.minimum(sums.maximum(ceiling))
        if movable is None:
            return lambda sums: solve_quickly(sums, lower, upper, total)
        lower, upper = (torch.stack([lower, upper]) - fixed).clamp(movable.least, movable.most)
        total = total - fixed.sum(-1, keepdim=True)
        return lambda sums: fixed + solve_quickly(sums - fixed, lower, upper, total)

    @remembered
    def _aims(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The least and the greatest total, a ceiling for each block's sum, and the band's ends.

        A block that is pushed to pure white is a white rectangle, so the ceiling is as low as
        the flattest picture in the band allows.
        """
        sizes, free = self.partition.sizes.to(self.w_ref.dtype), self.total.isnan()
        margin = (self.leeway - 0.6 * self._grey_level()).clamp_min(0)  # for rounding to 8 bits
        darkest = (self.total - margin).nan_to_num(0).clamp_min(0)
        brightest = (self.total + margin).masked_fill(free, torch.inf)
        ceiling = sizes
        if self.bounded:
            flattest = solve(shares(sizes), self.lower, self.upper)
            fits = _HEADROOM * (sizes / flattest).nan_to_num(torch.inf).amin(-1, keepdim=True)
            brightest = brightest.minimum(fits.fmax(self.total))
            ceiling = torch.maximum(_HEADROOM * sizes, (flattest * brightest).lerp(sizes, 0.25))
        return darkest, brightest, ceiling, torch.stack([self.lower, self.upper], -2)

    def close_by_block(self, x: Tensor, goal: Tensor, weight: Tensor | None = None) -> Tensor:
        """Give `x` exactly the sums `goal`, by scaling each block towards black or white.

        That leaves seams, so it is for what little a smooth change has left over. `weight` is how
        far each pixel takes part.
        """
        partition, grey = self.partition, self.merge_channels(x)
        mass, white = partition.sums(grey), partition.sizes
        lack = goal - mass
        if weight is not None:
            mass, white = partition.sums(grey * weight), partition.sums(weight)
            goal = (mass + lack).clamp_min(0)
        if self.bounded:
            lift = (lack / (white - mass).clamp_min(1e-9)).clamp_(0, 1)
            gain = (goal / mass).fmin(1 - lift)
        else:
            lift = (lack / white.to(x.dtype).clamp_min(1e-9)).clamp_min_(0)
            gain = (goal / mass).nan_to_num(1).clamp_max(1)
        y = partition.affine(x, gain, lift)
        return y if weight is None else x.lerp(y, weight)
