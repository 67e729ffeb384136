"""The admissible set at one resolution, and the paper's Π_δ onto it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._projection import Metrics, mass_metrics, shares, solve, solve_quickly, within
from ..windows import Windows
from .geometry.cache import TensorCache
from .geometry.partition import Partition

_NO_WINDOWS = Windows()
_ROUNDING = 4e-6  # relative error of a share that is summed in float32
_HEADROOM = 0.95  # no block's mean is pushed nearer to white than this, if the band allows


class Movable(NamedTuple):
    """For each block, the sum of the pixels that may change: now, at least and at most."""

    mass: Tensor
    least: Tensor
    most: Tensor


@dataclass
class Band(TensorCache):
    """Tensors are (B, K, m): B images or 1 for all; K channels or 1 for their mean; m blocks."""

    partition: Partition
    w_ref: Tensor  # all zero in a channel that is black in the reference
    delta: Tensor
    total: Tensor  # (B, K, 1): the sum at which an image is held; NaN where exposure is free
    bounded: bool  # whether values stop at 1, as pixels do
    # How far the sum may be from `total`. Zero aims at it, and allows a grey level for rounding.
    leeway: Tensor = field(default_factory=lambda: torch.zeros(()))

    def __post_init__(self) -> None:
        super().__init__()
        self.lit = self.w_ref.sum(-1, keepdim=True).sign()
        self.lower = (self.w_ref - self.delta).clamp_min(0)
        self.upper = self.w_ref + self.delta
        self.slack = _ROUNDING * self.upper.clamp_max(1)

    def with_delta(self, delta: Tensor) -> "Band":
        return replace(self, delta=delta)

    def merge_channels(self, x: Tensor) -> Tensor:
        """(B, C, ...) to (B, K, ...)."""
        return x if x.shape[1] == self.w_ref.shape[1] else x.mean(1, keepdim=True)

    def sums(self, x: Tensor) -> Tensor:
        return self.merge_channels(self.partition.sums(x))

    def _of_windows(self, sums: Tensor, windows: Windows) -> list[Tensor]:
        """w, w_ref, δ and the slack of each window's mean image: bright frames count for more."""
        given = [value.to(sums.device) for value in (self.w_ref, self.delta, self.slack)]
        if windows.size > 1:
            total = sums.sum(-1, keepdim=True) + 1e-12
            given = [windows.mean(value * total) / windows.mean(total) for value in given]
        return [shares(windows.mean(sums)), *given]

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

    def exposure_error(self, sums: Tensor, windows: Windows = _NO_WINDOWS) -> Tensor:
        """(B, K): how far each total is from the nearest that counts as the right exposure."""
        total = sums.sum(-1, keepdim=True)
        ends = (end.clamp_max(1e30).to(total.device).to(total.dtype) for end in self.exposures())
        total, darkest, brightest = map(windows.mean, torch.broadcast_tensors(total, *ends))
        return (total - total.clamp(darkest, brightest)).abs()[..., 0]

    def holds(self, sums: Tensor, total: Tensor) -> Tensor:
        """(B, 1, 1, 1): `accepts` for a sampling step, in few operations and with no margin."""
        w = sums / total if self.w_ref.shape[1] == 1 else shares(sums)  # a channel may be black
        values = torch.cat([w, total], -1)
        inside = values.clamp(*self.cached("limits", self._limits)) == values
        return inside.flatten(1).all(1).view(-1, 1, 1, 1)

    def goal(
        self, sums: Tensor, total: Tensor | None = None, movable: Movable | None = None
    ) -> Tensor:
        """The block sums to aim for: shares w*, the exposure, and blocks kept clear of white.

        `total` is the exposure to stay nearest to: by default the image's own, if it has any light.
        """
        if total is None:
            total = sums.sum(-1, keepdim=True)
            total = torch.where(total > 0, total, self.partition.sizes.sum().to(sums.dtype) / 2)
        if movable is None:
            return solve_quickly(sums, *self.window(sums, total))
        moved = solve_quickly(movable.mass, *self.window(sums, total, movable))
        return sums + (moved - movable.mass)

    def window(
        self, sums: Tensor, total: Tensor, movable: Movable | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Lower and upper bounds on each block's sum, and the total, of the movable pixels."""
        darkest, brightest, ceiling, bounds = self.cached("aims", self._aims)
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
            return lower, upper, total
        lower, upper = (torch.stack([lower, upper]) - fixed).clamp(movable.least, movable.most)
        return lower, upper, total - fixed.sum(-1, keepdim=True)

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
        bounds = torch.stack([self.lower, self.upper], -2)
        return darkest, brightest, ceiling, bounds

    def _grey_level(self) -> Tensor:
        return self.partition.sizes.sum().to(self.w_ref.dtype) / 255

    def exposures(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest total that count as the right exposure."""
        leeway = torch.where(self.leeway > 0, self.leeway, self._grey_level())
        return (self.total - leeway).nan_to_num(0), (self.total + leeway).nan_to_num(torch.inf)

    def _limits(self) -> tuple[Tensor, Tensor]:
        darkest, brightest = self.exposures()
        low, high = self.w_ref - self.delta - self.slack / 2, self.upper + self.slack / 2
        return torch.cat([low, darkest], -1), torch.cat([high, brightest], -1)
