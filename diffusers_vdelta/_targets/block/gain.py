"""Reaching the block sums of Π_δ with a smooth change, in a fixed and small number of operations.

`free` is (B or 1, 1, H, W) in [0, 1], and says how far each pixel may change.
"""

import torch
from torch import Tensor

from .band import Band, Movable
from .geometry.regions import cells_for
from .geometry.spline import WIDEST

GENTLE = 0.6  # how far towards black or white the free pixels of a block are taken at first
_FEATHER = 0.25  # of the image's side: the widest blur of the mask
# Black is mostly background. So pixels darker than this change less, down to this share.
_DARK, _ON_BLACK = 0.05, 0.05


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


def steer(x: Tensor, band: Band, free: Tensor | None = None) -> Tensor:
    """The Π_δ of one sampling step. An image that the band holds comes back as it is.

    Light varies slowly over a picture, and apart from its colour. So the likeliest change that
    gives each block what it lacks is a smooth field, added to all channels alike. The blocks'
    splines give that field with no system to solve. What it leaves is closed block by block.
    """
    partition, grey = band.partition, band.merge_channels(x)
    ease, weight, limits = (grey / _DARK).clamp_(_ON_BLACK, 1), None, None
    if free is not None:
        weight = feather(free, band)
        ease, limits = ease * weight, movable(grey, band, weight, GENTLE)
    sums, response = partition.sums(torch.cat([grey, ease])).chunk(2)
    total = sums.sum(-1, keepdim=True)
    goal, stays = band.goal(sums, total, limits), band.holds(sums, total)
    amounts = (goal - sums).div_(response.add_(1e-2)).clamp_(-1, 1)
    y = torch.addcmul(x, ease, partition.smooth(amounts))
    y = y.clamp_(0, 1) if band.bounded else y.maximum(0.1 * x)  # a latent's mass is never zero
    y = close_by_block(y, band, goal, weight)
    return torch.where(stays if free is None else stays | (free == 0), x, y)
