"""Reaching the block sums of Π_δ with a smooth gain, in a fixed and small number of operations.

`free` is (B or 1, 1, H, W) in [0, 1], and says how far each pixel may change.
"""

import torch
from torch import Tensor

from .band import Band, Movable
from .geometry.partition import Partition
from .geometry.regions import cells_for
from .geometry.spline import WIDEST
from .tone import FLOOR, Tone

GENTLE = 0.6  # how far towards black or white the free pixels of a block are taken at first
_FEATHER = 0.25  # of the image's side: the widest blur of the mask


def feather(free: Tensor, band: Band, width: float = WIDEST) -> Tensor:
    """`free`, faded out towards the pixels that stay, over a distance that grows with `width`."""
    partition = band.partition
    pixels = _FEATHER * width / WIDEST * min(partition.shape)
    cells, blur = partition.cached(
        ("feather", width), lambda: cells_for(pixels, partition, free.device)
    )
    # The blur is 1/2 on a straight edge, and a high power of that is all but zero.
    return cells.blur(cells.means(free), blur).pow_(6).mul_(free)


def movable(grey: Tensor, band: Band, weight: Tensor, share: float) -> Movable:
    """The block sums if the pixels under `weight` go `share` of the way to black or white."""
    mass, count = band.partition.sums(grey * weight), band.partition.sums(weight)
    most = mass.lerp(count, share) if band.bounded else mass + 1e3 * count
    return Movable(mass, mass * (1 - share), most)


def _first_guess(partition: Partition, sums: Tensor, goal: Tensor, floor: Tensor) -> Tensor:
    """A smooth field of gain - 1 that takes `sums` roughly to `goal`.

    It is interpolated in asinh, so that the huge gain of a black block does not swamp the others.
    """
    return partition.smooth((goal - sums).div_(sums + floor).asinh_()).sinh_()


def close_by_block(x: Tensor, band: Band, goal: Tensor, weight: Tensor | None = None) -> Tensor:
    """Meet `goal` exactly by scaling each block towards black or white. For small remainders."""
    partition, grey, info = band.partition, band.merge_channels(x), torch.finfo(x.dtype)

    def beyond(counts: Tensor) -> Tensor:
        """Slightly more than the sum of a white block, to avoid dividing by zero."""
        return counts.to(x.dtype) * (1 + 4 * info.eps) + info.tiny

    mass = partition.sums(grey)
    if weight is None:
        counts = band.cached("white", lambda: beyond(partition.sizes))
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
    """Take the block sums to `goal` in three stages.

    First a smooth gain from a guess, then a smooth linear correction, then a bump on each block
    for the remainder. The bump is zero at the borders, and exact unless it passes black or white.
    """
    partition, darkest = band.partition, FLOOR if band.bounded else 1e-6
    if weight is None:
        floor = band.cached("floor", lambda: darkest * partition.sizes.clamp_min(1).to(x.dtype))
        field = _first_guess(partition, sums, goal, floor)
    else:
        mass, floor = partition.sums(tone.grey * weight), darkest * (partition.sums(weight) + 0.1)
        wanted = (mass + (goal - sums)).clamp_min(0)
        field = _first_guess(partition, mass, wanted, floor).mul_(weight)
    y = tone.quickly_at(field)
    del field
    slope = torch.addcmul(y, y, y, value=-1) if band.bounded else y.clone()
    if weight is not None:
        slope *= weight
    least = band.cached("least slope", lambda: band.w_ref.new_tensor(1e-7))
    arch = torch.addcmul(least, slope, partition.bump(y.dtype))
    sums, response = partition.sums(torch.cat([y, arch])).chunk(2)
    if partition.measured is not None:  # a sliver of a block must not steer the whole of it
        sliver = partition.cached("sliver", lambda: 1e-3 * partition.sizes.max().float())
        response = response.maximum(sliver)
    wanted = goal / response
    missing = torch.addcdiv(wanted, sums, response, value=-1)
    y.addcmul_(slope, partition.smooth(missing.clamp_(-0.7, 1)))
    missing = torch.addcdiv(wanted, partition.sums(y), response, value=-1)
    rest = missing if weight is None else missing.clamp_(-1, 1)
    y.addcmul_(arch, partition.spread(rest))
    del slope, arch
    y = y.clamp_(0, 1) if band.bounded else y.maximum(0.01 * tone.grey)
    if x.shape[1] > y.shape[1]:
        return tone.colour(x, y)
    # One channel is cheap, so also close the gap that the bumps have left.
    return close_by_block(y, band, goal) if weight is None and partition.measured is None else y


def steer(x: Tensor, band: Band, free: Tensor | None = None) -> Tensor:
    """The smooth Π_δ of one sampling step. An image that the band holds comes back as it is."""
    tone = Tone(band.merge_channels(x), band.bounded)
    sums = band.sums(tone.grey)
    total = sums.sum(-1, keepdim=True)
    stays, weight, limits = band.holds(sums, total), None, None
    if free is not None:
        stays, weight = stays | (free == 0), feather(free, band)
        limits = movable(tone.grey, band, weight, GENTLE)
    y = _step(x, tone, band, sums, band.goal(sums, total, limits), weight)
    return torch.where(stays, x, y)
