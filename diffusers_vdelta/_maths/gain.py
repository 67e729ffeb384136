"""Reaching the block sums of Π_δ with a smooth gain, in a fixed and small number of operations."""

import torch
from torch import Tensor

from .band import Band
from .free import feather, movable
from .tone import FLOOR, Tone

# A flat block needs the log gain logit(κ·goal) - logit(κ·mean), near enough: with the first κ if
# it is brightened, and the second if it is darkened. Either way, that is the larger of the two.
_KAPPA = (0.98, 0.25)
GENTLE = 0.6  # how far towards black or white the free pixels of a block are taken at first


def tone_of(grey: Tensor, band: Band) -> Tone:
    return Tone(grey, band.kept("one", lambda: band.w_ref.new_ones(())), band.bounded)


def first_guess(sums: Tensor, goal: Tensor, band: Band, counts: Tensor | None = None) -> Tensor:
    """The log gain that would take each block from `sums` to `goal` if its pixels were alike."""
    if not band.bounded:
        return ((goal + 1e-12) / (sums + 1e-12)).log_().clamp_(-4, 4)

    def scales(counts: Tensor) -> Tensor:
        return kappa * (1 - FLOOR) / counts.clamp_min(1e-3)

    kappa = band.kept("kappa", lambda: band.w_ref.new_tensor(_KAPPA).view(2, 1, 1, 1))
    floor = band.kept("floor", lambda: kappa * FLOOR)
    if counts is None:
        scale = band.kept("scales", lambda: scales(band.partition.sizes))
    else:
        scale = scales(counts)
    logits = torch.addcmul(floor, torch.stack([goal, sums]).unsqueeze(1), scale).logit_(1e-4)
    return torch.sub(*logits.unbind()).amax(0)


def close_by_block(x: Tensor, band: Band, goal: Tensor, weight: Tensor | None = None) -> Tensor:
    """Meet `goal` exactly by scaling each block towards black or white. For small remainders."""
    partition, grey, info = band.partition, band.merge_channels(x), torch.finfo(x.dtype)

    def beyond(counts: Tensor) -> Tensor:
        """Just past the sum of a white block, so that no room is ever zero."""
        return counts.to(x.dtype) * (1 + 4 * info.eps) + info.tiny

    mass = partition.sums(grey)
    if weight is None:
        counts = band.kept("white", lambda: beyond(partition.sizes))
    else:
        sums, mass = mass, partition.sums(grey * weight)
        goal, counts = (mass + (goal - sums)).clamp_min(0), beyond(partition.sums(weight))
    if band.bounded:
        lift = ((goal - mass) / (counts - mass)).clamp_(0, 1)
        gain = (goal / mass).fmin(1 - lift)
    else:
        lift, gain = (
            ((goal - mass) / counts).clamp_min_(0),
            (goal / mass).nan_to_num(1).clamp_max(1),
        )
    y = partition.affine(x, gain, lift)
    return y if weight is None else x.lerp(y, weight)


def _step(
    x: Tensor, tone: Tone, band: Band, sums: Tensor, goal: Tensor, weight: Tensor | None
) -> Tensor:
    """A smooth gain from a guess, a smooth linear correction, and an arch on each block for the
    rest. The last is exact unless it passes black or white, and vanishes at the borders."""
    partition = band.partition
    if weight is None:
        field = partition.smooth(first_guess(sums, goal, band))
    else:
        mass, counts = partition.sums(tone.grey * weight), partition.sums(weight)
        field = partition.smooth(first_guess(mass, mass + (goal - sums), band, counts)).mul_(weight)
    y = tone.at(field)
    del field
    slope = torch.addcmul(y, y, y, value=-1) if band.bounded else y.clone()
    if weight is not None:
        slope *= weight
    least = band.kept("least slope", lambda: band.w_ref.new_tensor(1e-7))
    arch = torch.addcmul(least, slope, partition.bump(y.dtype))
    response = partition.sums(arch)
    if partition.measured is not None:  # a sliver of a block must not steer the whole of it
        sliver = partition.kept("sliver", lambda: 1e-3 * partition.sizes.max())
        response = response.maximum(sliver)
    wanted = goal / response

    def missing() -> Tensor:
        return torch.addcdiv(wanted, partition.sums(y), response, value=-1)

    y.addcmul_(slope, partition.smooth(missing().clamp_(-0.7, 0.7)))
    rest = missing() if weight is None else missing().clamp_(-1, 1)
    y.addcmul_(arch, partition.spread(rest))
    del slope, arch
    y = y.clamp_(0, 1) if band.bounded else y.maximum(0.01 * tone.grey)
    if x.shape[1] > y.shape[1]:
        return tone.colour(x, y)
    # With no hues to keep, there are operations to spare for what the arches could not reach.
    return close_by_block(y, band, goal) if weight is None and partition.measured is None else y


def reach(x: Tensor, band: Band, goal: Tensor, free: Tensor | None = None) -> Tensor:
    """Images like `x` whose block sums are `goal`. It never waits for the device."""
    tone = tone_of(band.merge_channels(x), band)
    weight = None if free is None else feather(free, band)
    y = _step(x, tone, band, band.sums(tone.grey), goal, weight)
    return y if free is None else torch.where(free > 0, y, x)


def steer(x: Tensor, band: Band, free: Tensor | None = None) -> Tensor:
    """The smooth Π_δ of one sampling step. An image that the band holds comes back as it is."""
    tone = tone_of(band.merge_channels(x), band)
    sums = band.sums(tone.grey)
    total = sums.sum(-1, keepdim=True)
    stays, weight, limits = band.holds(sums, total), None, None
    if free is not None:
        stays, weight = stays | (free == 0), feather(free, band)
        limits = movable(tone.grey, band, weight, GENTLE)
    y = _step(x, tone, band, sums, band.goal(sums, total, limits), weight)
    return torch.where(stays, x, y)
