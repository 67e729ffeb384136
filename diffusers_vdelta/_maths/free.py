"""Corrections that may change only some pixels. `free` is (B or 1, 1, H, W) in [0, 1]."""

from torch import Tensor

from .band import Band, Movable
from .regions import cells_for
from .spline import WIDEST

_FEATHER = 0.25  # of the image's side: the widest blur of the mask


def feather(free: Tensor, band: Band, width: float = WIDEST) -> Tensor:
    """`free`, faded out towards the pixels that stay, over a distance that grows with `width`."""
    partition = band.partition
    pixels = _FEATHER * width / WIDEST * min(partition.shape)
    cells, blur = partition.kept(
        ("feather", width), lambda: cells_for(pixels, partition.shape, free.device)
    )
    # The blur is 1/2 on a straight edge, and a high power of that is all but zero.
    return cells.blur(cells.means(free), blur).pow_(6).mul_(free)


def movable(grey: Tensor, band: Band, weight: Tensor, share: float) -> Movable:
    """What is in reach if the pixels under `weight` go `share` of the way to black or white."""
    mass, count = band.partition.sums(grey * weight), band.partition.sums(weight)
    most = mass.lerp(count, share) if band.bounded else mass + 1e3 * count
    return Movable(mass, mass * (1 - share), most)
