"""Find the places where a picture still shows what its reference does.

The two thumbnails are laid over each other, and an affine map of colours is fitted to them by
least squares that are reweighted until the cells that have changed drop out.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, pad

from .thumbnail import SIDE

_TOLERANCES = (16, 10, 7, 5, 4, 3)  # in grey levels, for each round
_AGREES, _CLOSELY = 5, 2  # grey levels
_LEAST_CONTRAST = 0.5  # that a map must keep of the picture's
_WHOLE = 0.9  # a cell counts if this much of it is measured
_ZOOMS = [1.07**step for step in range(-6, 15)]  # the picture's width over the reference's
# What a change costs, as a variance: of colours, in grey levels; and of places, in their slopes.
_STIFFNESS, _INERTIA = 100, 0.05


class Pairs(NamedTuple):
    wanted: Tensor  # (N, C, cells): the reference's colour for each cell of the picture
    weights: Tensor  # (N, 1, cells): near 0 where the two differ by more than drift
    score: Tensor  # (N, 1, 1): the part that agrees, up to 8 times over if closely and in detail


def around(x: Tensor, reach: int) -> Tensor:
    """(..., SIDE, SIDE): for each cell, the sum over the square around it."""
    near = torch.ones(SIDE, SIDE).to(x).triu(-reach).tril(reach)
    return near @ x @ near


def weighed(errors: Tensor) -> Tensor:
    """Weights from squared errors, (N, 1, cells). The rim of a change drops out along with it."""
    near = around(errors.unflatten(2, (SIDE, SIDE)), 1).flatten(2)
    return (errors / -2 - near / 24).clamp_min_(-20).exp_()


def _detail(x: Tensor) -> Tensor:
    """(N, SIDE, SIDE): fine light and shade, in which strong edges do not drown faint ones."""
    grey, known = x[:, :-1].mean(1), (x[:, -1] > _WHOLE).to(x)
    mean = around(grey * known, 2) / around(known, 2).clamp_min(1)
    return ((grey - mean) / 4).tanh() * known


def _warped(reference: Tensor, place: Tensor) -> Tensor:
    """`place`, (N, 2, 3), takes a point of the picture to the reference, with both in [-1, 1]²."""
    grid = affine_grid(place, [len(place), 1, SIDE, SIDE], align_corners=False)
    each = reference.expand(len(place), -1, -1, -1)
    warped = grid_sample(each, grid, "bicubic", padding_mode="border", align_corners=False)
    warped[:, -1] *= grid[..., 0].abs().maximum(grid[..., 1].abs()) <= 1
    return warped


def _slid(picture: Tensor, reference: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
    """`place`, shifted to where the details correlate best, and how well they do."""
    ours, theirs, size = _detail(picture), _detail(_warped(reference, place)), 3 * SIDE // 2
    spectrum = torch.fft.rfft2(theirs, (size, size)) * torch.fft.rfft2(ours, (size, size)).conj()
    best, index = torch.fft.irfft2(spectrum).flatten(1).max(1)
    shift = (torch.stack([index, index // size], 1) + size // 2) % size - size // 2
    moved = place + pad(place[..., :2] @ shift[..., None].to(place) * (2 / SIDE), (2, 0))
    return moved, best / theirs.flatten(1).norm(dim=1).clamp_min(1)


def _ridge(inputs: Tensor, outputs: Tensor, weights: Tensor, penalty: float) -> Tensor:
    """The matrix that takes `inputs`, (N, I, cells), nearest to `outputs`, (N, O, cells)."""
    weighted = inputs * (weights / weights.sum(2, keepdim=True).clamp_min(1e-9))
    normal = (weighted @ inputs.mT).double() + penalty * torch.eye(inputs.shape[1])
    return torch.linalg.solve(normal, (weighted @ outputs.mT).double()).mT.to(inputs)


def _paired(picture: Tensor, reference: Tensor, place: Tensor) -> Pairs:
    """From about that `place`, which is refined along with the map (Lucas-Kanade)."""
    colours, known = picture[:, :-1].flatten(2), picture[:, -1:].flatten(2) > _WHOLE
    inputs, mapped = pad(colours - 128, (0, 0, 0, 1), value=128), colours
    points = affine_grid(torch.eye(2, 3)[None].to(place), [1, 1, SIDE, SIDE], align_corners=False)
    points = pad(points.flatten(1, 2).mT, (0, 0, 0, 1), value=1)
    for tolerance in _TOLERANCES:
        warped = _warped(reference, place)
        wanted, shared = warped[:, :-1].flatten(2), known & (warped[:, -1:].flatten(2) > _WHOLE)
        errors = (wanted - mapped).square_().mean(1, keepdim=True) * shared
        weights = weighed(errors / tolerance**2) * shared
        change = _ridge(inputs, wanted - colours, weights, _STIFFNESS)
        mapped = colours + change @ inputs
        slopes = torch.stack(torch.gradient(warped[:, :-1].mean(1), dim=(2, 1)), 1).flatten(2)
        motions = (slopes[:, :, None] * points[:, None]).flatten(1, 2)
        step = _ridge(motions, (mapped - wanted).mean(1, keepdim=True), weights, _INERTIA)
        place = place + place[..., :2] @ step.view(-1, 2, 3) * (2 / SIDE)

    agrees = (shared & (errors < _AGREES**2))[:, 0].to(picture)
    # A reference that lies inside the picture can be agreed with only where it is.
    area = reference[:, -1].mean((1, 2)) / place[..., :2].det().abs().clamp_min(1e-3)
    votes = agrees + agrees * (errors[:, 0] < _CLOSELY**2)
    # Anything agrees with a flat wall once its contrast is taken away.
    votes *= 1 + change[..., :-1].sum(2).mean(1, keepdim=True) > _LEAST_CONTRAST
    part = votes.mean(1) / area.minimum(known.to(area).mean((1, 2))).clamp_min(0.15)
    ours, theirs = (_detail(x).flatten(1) * agrees for x in (picture, warped))
    likeness = torch.cosine_similarity(ours, theirs)
    return Pairs(wanted, weights, (part * (1 + 8 * (likeness - 0.6).relu())).view(-1, 1, 1))


def find_pairs(picture: Tensor, reference: Tensor, stretch: float) -> Pairs:
    """Both are as `Thumbnail.cells`, (N, C + 1, SIDE, SIDE), of one image or of a few frames.

    `stretch` is the picture's aspect over the reference's. The picture may be the reference
    resized, panned, zoomed, cropped or extended.
    """
    places = picture.new_tensor([[[1, 0, 0], [0, 1, 0]]] * (1 + len(_ZOOMS)))
    places[1:] *= picture.new_tensor([[[zoom], [zoom / stretch]] for zoom in _ZOOMS])
    same = _paired(picture, reference, places[0].expand(len(picture), -1, -1))
    zoomed = places[_slid(picture[:1], reference[:1], places)[1].argmax()]
    place = _slid(picture, reference, zoomed.expand(len(picture), -1, -1))[0]
    moved = _paired(picture, reference, place)
    return Pairs(*(a.where(moved.score > same.score, b) for a, b in zip(moved, same, strict=True)))
