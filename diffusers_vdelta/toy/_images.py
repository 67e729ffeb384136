"""Block-constant images, and the forward replication that leads to them."""

import numpy as np
import torch
from torch import Tensor

from .._files.image_files import check_pixels
from .._targets.block.partition import Grid
from .._targets.checks import check_choice

_FLOOR = 1e-12
_MAX_SIGMA = 256


def normalise(x: Tensor) -> Tensor:
    """Each image of (..., H, W) as a strictly positive distribution."""
    x = x.clamp_min(_FLOOR)
    return x / x.sum((-2, -1), keepdim=True)


def block_image(
    size: int = 128, blocks: tuple[int, int] = (4, 4), pattern: str = "checkerboard", seed: int = 7
) -> Tensor:
    """A float64 (size, size) image that is constant on each of (rows, columns) blocks.

    `pattern` is "checkerboard" (0.9 and 0.1), "random" (uniform) or "bernoulli" (0 and 1).
    """
    check_choice("pattern", pattern, ("checkerboard", "random", "bernoulli"))
    check_pixels(size, size, "The toy image")
    grid = Grid.of(*blocks).at(size, size, torch.device("cpu"))
    if pattern == "checkerboard":
        values = np.where(np.indices(blocks).sum(0) % 2 == 0, 0.9, 0.1)
    else:
        values = np.random.default_rng(seed).uniform(size=blocks)
        if pattern == "bernoulli":  # the largest draw is lit in any case: black has no shares
            values = (values >= min(0.5, values.max())).astype(np.float64)
    return grid.spread(torch.from_numpy(values).view(1, 1, -1))[0, 0]


def check_sigma(sigma: float) -> None:
    if not 0 <= sigma <= _MAX_SIGMA:
        raise ValueError(f"sigma must be from 0 to {_MAX_SIGMA} pixels, got {sigma}.")


def blur_within_blocks(x: Tensor, blocks: tuple[int, int], sigma: float) -> Tensor:
    """One step of forward replication on (..., H, W): a Gaussian of radius int(4σ + 0.5).

    It is mirrored at each block's edges, with the edge pixel repeated. That makes the kernel
    doubly stochastic, so it keeps block means exactly. One block blurs the whole image.
    """
    check_sigma(sigma)
    Grid.of(*blocks).at(x.shape[-2], x.shape[-1], torch.device("cpu"))  # checks that they fit
    radius = int(4 * sigma + 0.5)
    if radius == 0:
        return x.clone()
    offsets = torch.arange(-radius, radius + 1)
    weights = (-0.5 * (offsets.double() / sigma) ** 2).softmax(0).tolist()
    for count in blocks:
        edges = torch.arange(count + 1) * x.shape[-2] // count
        start, length = (v.repeat_interleave(edges.diff()) for v in (edges[:-1], edges.diff()))
        place = (torch.arange(x.shape[-2]) - start + offsets[:, None]) % (2 * length)
        sources = (start + torch.minimum(place, 2 * length - 1 - place)).to(x.device)
        blurred = torch.zeros_like(x)
        for weight, source in zip(weights, sources, strict=True):
            blurred.add_(x.index_select(-2, source), alpha=weight)
        x = blurred.transpose(-2, -1).contiguous()
    return x
