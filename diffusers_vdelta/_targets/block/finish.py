"""The last pass: images that are in the band as they are stored, and once saved in 8 bits."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._projection import solve_quickly
from ..frames import Store, to_8_bits
from .band import Band
from .fit import Aim, fit
from .gain import GENTLE, feather, movable
from .quantise import quantise


def _passes(x: Tensor, band: Band) -> Tensor:
    if not band.bounded:
        return band.accepts(band.sums(x), exposed=False)
    return band.accepts(band.sums(x)) & band.accepts(band.sums(to_8_bits(x)))


def _aim(x: Tensor, band: Band, weight: Tensor | None, share: float) -> Aim:
    """The projection onto the band, with the total and the limits fixed by `x` as it is."""
    grey = band.merge_channels(x)
    start = band.sums(grey)
    limits = None if weight is None else movable(grey, band, weight, share)
    total = band.goal(start, None, limits).sum(-1, keepdim=True)
    for _ in range(8 * (weight is not None)):  # towards a total at which the free pixels suffice
        total = band.goal(start, total, limits).sum(-1, keepdim=True)
    fixed = torch.zeros_like(start) if limits is None else start - limits.mass
    window = band.window(start, total, limits)
    return lambda sums: fixed + solve_quickly(sums - fixed, *window)


def _candidates(x: Tensor, band: Band, free: Tensor | None) -> Iterator[tuple[Tensor, bool]]:
    """Corrections that aim ever further inside the band, and whether each is in 8 bits."""
    margin = torch.maximum(0.02 * band.delta, 4 * band.slack)
    if band.bounded:  # four standard deviations of the noise that plain rounding adds to a share
        total = band.goal(band.sums(x)).sum(-1, keepdim=True).clamp_min(1 / 255)
        noise = 4 * (band.partition.sizes.float() / 12).sqrt() / (255 * total)
        margin = torch.maximum(margin, torch.minimum(noise, band.delta / 2))
    near = (band.delta - margin).clamp_min(0)
    tries = [(near, free, 1.0), (band.delta / 3, free, 1.0), (band.delta * 0, free, 1.0)]
    if free is not None:
        tries = [(near, feather(free, band), GENTLE), (near, free, GENTLE), *tries[:2]]
    for delta, weight, share in tries:
        y = fit(x, band, _aim(x, band.with_delta(delta), weight, share), free)
        if band.bounded:
            y.clamp_(0, 1)
        yield y, False
        if band.bounded:
            widest = band.with_delta((band.delta - 3 * band.slack).clamp_min(0))
            yield quantise(y, widest, free), True


def finish(x: Tensor, band: Band, store: Store | None, free: Tensor | None = None) -> Tensor:
    """Correct finished images (B, C, H, W).

    `store` rounds values as the caller's type will; None stands for 8 bits. Images that already
    pass, at the right exposure, stay as they are, and so do images with a NaN or no `free` pixel.
    An image that cannot pass is given the reference's shares as nearly as its type allows; or,
    if only some pixels are free, the gentlest correction.
    """
    keep = store or to_8_bits
    done = _passes(x, band) if band.bounded else band.accepts(band.sums(x))
    done |= x.sum((1, 2, 3)).isnan()
    if free is not None:
        done |= (free == 0).flatten(1).all(1)
    result, candidates = x, _candidates(x, band, free)
    while not done.all() and (candidate := next(candidates, None)):
        y, quantised = keep(candidate[0]), candidate[1]
        if free is None:
            fallback = quantised == (store is None)
        else:
            y, fallback = torch.where(free > 0, y, x), result is x
        passed = _passes(y, band)
        result = torch.where((~done & (passed | fallback)).view(-1, 1, 1, 1), y, result)
        done |= passed
        del candidate, y  # before the next is made, to keep the peak of memory low
    return result
