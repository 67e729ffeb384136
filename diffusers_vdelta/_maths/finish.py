"""The last pass: images that are in the band as they are stored, and once saved in 8 bits."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .band import Band
from .gain import reach
from .rounding import quantise, to_8_bits
from .solver import shares

_ROUNDS = 3

Store = Callable[[Tensor], Tensor]


def _inside(x: Tensor, band: Band) -> Tensor:
    """Whether each image is in the band however its sums are rounded; δ = 0 allows for that."""
    limit = torch.maximum(band.delta - band.slack, band.slack)
    return ((shares(band.sums(x)) - band.w_ref).abs() <= limit).flatten(1).all(1)


def _passes(x: Tensor, band: Band) -> Tensor:
    return _inside(x, band) & _inside(to_8_bits(x), band) if band.bounded else _inside(x, band)


def _candidates(x: Tensor, band: Band) -> Iterator[tuple[Tensor, bool]]:
    """Ever stricter corrections of `x`, each with whether it has been quantised."""
    sums = band.sums(x)
    margin = torch.maximum(0.02 * band.delta, 4 * band.slack)
    if band.bounded:  # four standard deviations of the noise that plain rounding adds to a share
        total = band.goal(sums).sum(-1, keepdim=True).clamp_min(1 / 255)
        noise = 4 * (band.partition.sizes / 12).sqrt() / (255 * total)
        margin = torch.maximum(margin, torch.minimum(noise, band.delta / 2))
    for delta in ((band.delta - margin).clamp_min(0), band.delta / 3, band.delta * 0):
        inner = band.with_delta(delta)
        y = reach(x, band, inner.goal(sums), _ROUNDS)
        if band.bounded:
            y.clamp_(0, 1)
        yield y, False
        if band.bounded:
            yield quantise(y, band.with_delta((band.delta - 3 * band.slack).clamp_min(0))), True


def finish(x: Tensor, band: Band, store: Store | None) -> tuple[Tensor, Tensor]:
    """Correct finished images (B, C, H, W), and say for each whether that succeeded.

    `store` rounds values as the caller's type will; None stands for 8 bits. Images that already
    pass, at the right exposure, stay as they are, and so do images with a NaN. An image that
    cannot pass is given the reference's shares as nearly as its type allows.
    """
    keep = store or to_8_bits
    sums = band.sums(x).sum(-1, keepdim=True)
    drift = (sums - band.total).abs() / (x.shape[2] * x.shape[3])
    done = _passes(x, band) & ~(drift > 1 / 255).flatten(1).any(1)
    done |= sums.isnan().flatten(1).any(1)
    result, candidates = x, _candidates(x, band)
    while not done.all() and (candidate := next(candidates, None)):
        y, quantised = keep(candidate[0]), candidate[1]
        passed = _passes(y, band)
        take = ~done & (passed | (quantised == (store is None)))
        result = torch.where(take.view(-1, 1, 1, 1), y, result)
        done |= passed
        del candidate, y  # before the next is made, to keep the peak of memory low
    return result, done
