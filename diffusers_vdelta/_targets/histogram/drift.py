"""Estimate the drift of a picture from its reference, as one smooth map of colours.

The map is linear in its parameters, so least squares find it, from three things:

- a prior: drift is mostly a cast, contrast and saturation, and bends gently;
- *pairs*: where both show the same thing, they should have the same colour;
- *ranks*: their histograms should agree. That holds only while the content is the same, so it
  is for pictures that have no pairs.

Colours are in grey levels, in float32 on the CPU.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, embedding, grid_sample, pad

from ..._device import full_precision
from ..frames import Clip, spread_pixels
from .band import SIDE, Band, shrunk, spaced
from .maps import (
    LEVELS,
    ColourMap,
    Curves,
    apply_maps,
    interpolate,
    look_up,
    sums_by_rank,
    to_cells,
)
from .maps import transport as transport

_PICTURE, _FRAME = 1 << 18, 1 << 14  # pixels that a thumbnail is made from
_TOGETHER = 8  # frames whose drift is estimated at once
_SURE = 2.5  # a score of pairs that needs no second opinion
_FASTEST = 0.1  # grey levels a frame, at which drift is taken to grow where it cannot be seen

# The short pieces at the ends bend freely: clipped pixels stand for a range of values.
_KNOTS = torch.tensor([0, 4, 16, *range(32, 225, 32), 240, 251, 255], dtype=torch.float64)
_RIMS = (6, 20)  # grey levels from white and from black, over which a colour counts as clipped
# Errors are alike in neighbouring places and ranks, so each is worth only this many measurements.
_PAIRS, _RANKS, _TRUSTED_RANKS = 150, 40, 1000
_FEATURED = 1 << 14  # pixels of which the cells' features are taken
_FAINT = 2  # grey levels. What varies less may be noise or the cast, and tells of no contrast
_LEAST = 0.4  # what ranks are worth, as a precision, however little is explained
# The content is the same up to about this mean squared error of ranks, and this part of the change.
_EXPLAINED, _OF_CHANGE = 0.7, 0.04

_TOLERANCES = (16, 10, 7, 5, 4, 3)  # in grey levels, for each round of finding pairs
_AGREES, _CLOSELY = 5, 2  # grey levels
_LEAST_CONTRAST = 0.5  # that a map must keep of the picture's
_WHOLE = 0.9  # a cell counts if this much of it is measured
_ZOOMS = [1.07**step for step in range(-6, 15)]  # the picture's width over the reference's
# What a change costs, as a variance: of colours, in grey levels; and of places, in their slopes.
_STIFFNESS, _INERTIA = 100, 0.05


def undrift(frames: Clip, band: Band, colours: Tensor, amount: Tensor) -> list[ColourMap]:
    """The map that undoes each image's drift: by pairs where they are found, and else by ranks.

    Ranks are those of the sample `colours`, and count as far as `amount`, (N,).
    """
    has_pairs = all(one.thumbnail for one in band.references) and not frames.is_exact
    if not (has_pairs or amount.any()):
        return []
    # A window smooths the maps anyway, so with a long one, those between are interpolated.
    ends = [join + side for join in (*frames.joins, frames.length) for side in (-1, 0)][:-1]
    stride = 3 if band.windows.size > 6 else 1
    chosen = torch.tensor(sorted({*range(0, frames.length, stride), *ends}))
    with full_precision(colours):
        parts = chosen.split(_TOGETHER)
        found = [_estimated(frames, band, colours, amount, part, has_pairs) for part in parts]
        parameters, is_known = map(torch.cat, zip(*found, strict=True))
        is_held = frames.length > 1 and len(band.references) == 1
        if is_held and amount.any() and not frames.is_exact:
            numbers = frames.start + chosen
            parameters = _slowed(parameters, is_known, numbers, frames.known, colours[chosen])
    if len(chosen) < frames.length:
        parameters = torch.tensordot(_tents(frames.length, chosen), parameters, 1)
    return [_Drift(band.windows.smooth(parameters, frames.joins))]


def _estimated(
    frames: Clip, band: Band, colours: Tensor, amount: Tensor, images: Tensor, has_pairs: bool
) -> tuple[Tensor, Tensor]:
    """The parameters for those `images`, and whether their drift is known, or only guessed."""
    paired = score = ranked = explained = torch.zeros(len(images), 1, 1, dtype=torch.float64)
    if has_pairs:
        paired, score = _from_pairs(frames, band, images.tolist())
    if amount.any() and score.min() < _SURE:
        x = colours[images][..., spaced(colours.shape[2], _FRAME)].float()
        ranked, explained = _from_ranks(x, band, images, frames.is_exact)
    # Smooth pictures agree by chance, so ranks that are explained outvote a low score.
    trust = ((score - 2 * explained - 0.5) / 0.25).clamp(0, 1)
    parameters = trust * paired + (1 - trust) * amount[images].view(-1, 1, 1) * ranked
    return parameters, ((trust == 1) | (explained > 0.5)).flatten()


def _slowed(
    parameters: Tensor, is_known: Tensor, numbers: Tensor, known: dict[int, Tensor], colours: Tensor
) -> Tensor:
    """Let no frame's map leave the nearest that is known any faster than drift would.

    As the reference's scene goes out of view, ranks start to differ for that reason alone.
    """
    known |= zip(numbers[is_known].tolist(), parameters[is_known], strict=True)
    if not known:
        return parameters
    distances, nearest = (numbers[:, None] - torch.tensor([*known])).abs().min(1)
    held = torch.stack([*known.values()])[nearest]
    for number in sorted(known)[:-1]:  # later segments need only the last
        del known[number]
    few = colours[..., spaced(colours.shape[2], 512)]
    gaps = (
        (apply_maps([_Drift(parameters)], few) - apply_maps([_Drift(held)], few)).abs().mean((1, 2))
    )
    parts = (_FASTEST * distances.double() / (gaps + 1e-9)).clamp_max(1)
    return held.lerp(parameters, parts.view(-1, 1, 1))


# The map, and least squares for its parameters


@dataclass
class _Drift:
    """A rising curve for each channel, plus multiples of what the channels share."""

    parameters: Tensor  # (N, C, F)

    def table(self, images: slice) -> Tensor:
        added, shared = self.parameters[images].tensor_split([len(_KNOTS)], 2)
        curves = Curves(_KNOTS.expand_as(added), (_KNOTS + added).cummax(2).values)
        return torch.cat([shared, curves.table(slice(None))], 2)

    def apply(self, colours: Tensor, table: Tensor) -> Tensor:
        shared = _shared(colours)
        weights, curves = table.tensor_split([shared.shape[1]], 2)
        return look_up(curves, to_cells(colours)).baddbmm_(weights, shared).clamp_(0, LEVELS - 1)


def _shared(colours: Tensor) -> Tensor:
    """(N, 6, P), what all channels of RGB may depend on: the tint, and being white or black."""
    if colours.shape[1] != 3:
        return colours[:, :0]
    red, green, blue = colours.split(1, 1)
    ends = torch.cat([255 - red.minimum(green).minimum(blue), red.maximum(green).maximum(blue)], 1)
    return torch.cat([red - green, blue - green, *((1 - ends / rim).relu_() for rim in _RIMS)], 1)


def _tents(points: int, knots: Tensor) -> Tensor:
    """(points, knots): the weights that interpolate linearly between `knots`, at 0, 1, 2, ..."""
    eye = torch.eye(len(knots)).double()
    return interpolate(torch.arange(points).double(), knots.double().expand_as(eye), eye).T


@cache
def _level_tents() -> Tensor:
    return _tents(LEVELS, _KNOTS).float().contiguous()


def _features(colours: Tensor) -> Tensor:
    """(N, C, F, P): what each parameter adds to each channel of colours (N, C, P)."""
    own = embedding(colours.round().long(), _level_tents()).mT
    return torch.cat([own, _shared(colours)[:, None].expand(-1, colours.shape[1], -1, -1)], 2)


@cache
def _precision(channels: int, at_ends: float) -> Tensor:
    """The inverse of the prior's covariance. Each number that is squared is a typical size.

    Values that are clipped are expected to move `at_ends` times as far as those beside them.
    """
    smooth = (-(((_KNOTS[:, None] - _KNOTS) / 96) ** 2) / 2).exp()
    # A channel's own cast and gain, and the brightness and contrast that all have in common.
    own = 6**2 + 0.08**2 * _KNOTS.outer(_KNOTS) + 3**2 * smooth
    common = 30**2 + 0.3**2 * (_KNOTS - 128).outer(_KNOTS - 128) + 8**2 * smooth
    scale = torch.ones_like(_KNOTS).masked_fill(is_end := _KNOTS % 255 == 0, at_ends)
    ends = torch.diag(5**2 * is_end + 0.1)
    own, common = (one * scale.outer(scale) + ends for one in (own, common))
    eye = torch.eye(channels).double()
    if channels != 3:
        return torch.kron(eye, own + common).inverse()
    own = torch.block_diag(own, torch.diag(own.new_tensor([0.02, 0.02, 5, 5, 5, 5]) ** 2))
    common = torch.block_diag(common, torch.diag(own.new_tensor([0, 0, 5, 5, 5, 5]) ** 2))
    saturation = 0.15 * pad((eye - 1 / 3)[:, ::2], (len(_KNOTS), 4)).flatten()
    prior = torch.kron(eye, own) + torch.kron(torch.ones_like(eye), common)
    return (prior + saturation.outer(saturation)).inverse()


def _equations(features: Tensor, change: Tensor, weights: Tensor) -> Tensor:
    """(N, C, F, F + 1): the normal equations for making that `change`."""
    weighted = features * (weights / features.shape[3])
    return torch.cat([weighted @ features.mT, weighted @ change[..., None]], 3).double()


def _solve(equations: Tensor, features: Tensor, at_ends: float) -> tuple[Tensor, Tensor]:
    """The likeliest parameters, (N, C, F), and the change that they make."""
    images, channels = equations.shape[:2]
    matrix = torch.stack([torch.block_diag(*one) for one in equations[..., :-1]])
    solved = torch.linalg.solve(
        matrix + _precision(channels, at_ends), equations[..., -1].flatten(1)
    )
    parameters = solved.view(images, channels, -1)
    return parameters, (parameters.float()[:, :, None] @ features)[:, :, 0]


# Ranks


def _from_ranks(
    colours: Tensor, band: Band, images: Tensor, is_trusted: bool
) -> tuple[Tensor, Tensor]:
    """The parameters for those `images`, (N, C, P), and how surely a map explains their ranks.

    Unless the ranks are trusted, the map is the gentler the less it explains of them.
    """
    levels = band.levels[images % len(band.levels), : colours.shape[1]]
    covariance = torch.stack([band.reference(i).covariance for i in images.tolist()])
    features, moved = _features(colours), colours
    for _ in range(4):
        wanted = _matched(moved, levels, covariance)
        error = (wanted - moved).square_().mean((1, 2)).view(-1, 1, 1, 1) + 0.1
        worth = (_TRUSTED_RANKS if is_trusted else _RANKS) / error + _LEAST
        parameters, made = _solve(_equations(features, wanted - colours, worth), features, 1)
        moved = made.add_(colours).clamp_(0, LEVELS - 1)
    usual = _EXPLAINED + _OF_CHANGE**2 * (moved - colours).square_().mean((1, 2), keepdim=True)
    return parameters, (-((error[..., 0] / usual) ** 2)).exp()


def _matched(colours: Tensor, levels: Tensor, wanted: Tensor) -> Tensor:
    """`colours` with the covariance that is `wanted`, and then rank by rank with its `levels`."""
    if colours.shape[1] == 3:
        grain = torch.eye(3)  # which keeps the map of a grey image finite
        centred = colours - colours.mean(2, keepdim=True)
        covariance = (centred @ centred.mT / colours.shape[2]).double()
        colours = transport(covariance + grain, wanted + grain).float() @ centred + 128
    cells = (2 * colours + 256).round_().clamp_(0, 1023).long()
    counts = cells.new_zeros(*cells.shape[:2], 1024).scatter_add_(2, cells, torch.ones_like(cells))
    shares = counts.double() / colours.shape[2]
    means = sums_by_rank(pad(shares.cumsum(-1), (1, 0)), levels) / shares
    return means.float().gather(2, cells)


# Pairs


def _from_pairs(frames: Clip, band: Band, images: list[int]) -> tuple[Tensor, Tensor]:
    """The parameters for those `images`, and the score of their pairs."""
    height, width = frames.like.shape[2:]
    pixels = spread_pixels(height, width, _PICTURE if frames.length == 1 else _FRAME)
    x = torch.cat([frames.at(pixels).read(slice(i, i + 1)) for i in images]).cpu().float() * 255
    measured = (pixels >= 0 if band.mask is None else band.mask.flatten()[pixels]).float()
    thumbnails = [one for i in images if (one := band.reference(i).thumbnail)]
    part = shrunk(measured)
    mean = shrunk(x * measured) / part.clamp_min(1e-6)
    theirs = torch.stack([one.with_channels(x.shape[1]) for one in thumbnails])
    ours = torch.cat([mean, part.expand_as(mean[:, :1])], 1)
    pairs = _find_pairs(ours, theirs, width / height / thumbnails[0].aspect)
    # A cell's mean is linear in the parameters too, so clipping within a cell is not blurred away.
    pixels = spread_pixels(x.shape[2], x.shape[3], _FEATURED)
    few, counts = x.flatten(2)[..., pixels.flatten()], measured.flatten()[pixels]
    each = (_features(one).unflatten(3, pixels.shape).mul_(counts) for one in few.split(1))
    features = torch.cat([*map(shrunk, each)]).div_(shrunk(counts).clamp_min(1e-6)).flatten(3)
    # Shifting the reference has softened its finest detail, so neither side gets to keep that.
    is_shared = pairs.weights > 0
    features, change = (
        _around((one * where).unflatten(-1, (SIDE, SIDE)), 1).flatten(-2) / 9
        for one, where in (
            (features, is_shared[:, None]),
            (pairs.wanted - mean.flatten(2), is_shared),
        )
    )
    weights, noise = pairs.weights, torch.tensor(4.0)
    for _ in range(3):
        equations = _equations(features, change, (weights * _PAIRS / noise)[:, None])
        equations[..., :-1] += _against_slopes(equations)
        # A value that no pair explains may have been clipped before the drift, or only by it.
        parameters, made = _solve(equations, features, at_ends=0.5)
        errors = (change - made).square_().mean(1, keepdim=True)
        noise = (errors * weights).sum(2, True) / weights.sum(2, True).clamp_min(1e-9) + 0.2
        weights = _weighed(errors * is_shared / (9 * noise).clamp_max(16)) * is_shared
    return parameters, pairs.score


def _against_slopes(equations: Tensor) -> Tensor:
    """(N, C, F, F): a ridge on contrast and saturation, as if colours had a `_FAINT` noise.

    Without it, a plain wall whose grain differs from the reference's would ask for no contrast.
    """
    knots, eye = len(_KNOTS), torch.eye(equations.shape[2]).double()
    shares = equations[..., :knots, :knots].sum(3)  # of the evidence, at each knot
    slopes = (eye[:knots].diff(dim=0) / _KNOTS.diff()[:, None])[1:-1]  # the ends stay free
    on_curves = (slopes.T * (shares[..., None, 1:-2] + shares[..., None, 2:-1]) / 2) @ slopes
    tints = eye[knots : knots + 2]
    return _FAINT**2 * (on_curves + shares.sum(2)[..., None, None] * (tints.T @ tints))


class _Pairs(NamedTuple):
    wanted: Tensor  # (N, C, cells): the reference's colour for each cell of the picture
    weights: Tensor  # (N, 1, cells): near 0 where the two differ by more than drift
    score: Tensor  # (N, 1, 1): the part that agrees, up to 8 times over if closely and in detail


def _find_pairs(picture: Tensor, reference: Tensor, stretch: float) -> _Pairs:
    """The places where a picture still shows what its reference does.

    The two thumbnails are laid over each other, and an affine map of colours is fitted to them by
    least squares that are reweighted until the cells that have changed drop out. The picture may
    be the reference resized, panned, zoomed, cropped or extended.

    Both are as `Thumbnail.cells`, (N, C + 1, SIDE, SIDE), of one image or of a few frames.
    `stretch` is the picture's aspect over the reference's.
    """
    places = picture.new_tensor([[[1, 0, 0], [0, 1, 0]]] * (1 + len(_ZOOMS)))
    places[1:] *= picture.new_tensor([[[zoom], [zoom / stretch]] for zoom in _ZOOMS])
    same = _paired(picture, reference, places[0].expand(len(picture), -1, -1))
    zoomed = places[_slid(picture[:1], reference[:1], places)[1].argmax()]
    place = _slid(picture, reference, zoomed.expand(len(picture), -1, -1))[0]
    moved = _paired(picture, reference, place)
    return _Pairs(*(a.where(moved.score > same.score, b) for a, b in zip(moved, same, strict=True)))


def _paired(picture: Tensor, reference: Tensor, place: Tensor) -> _Pairs:
    """From about that `place`, which is refined along with the map (Lucas-Kanade)."""
    colours, known = picture[:, :-1].flatten(2), picture[:, -1:].flatten(2) > _WHOLE
    inputs, mapped = pad(colours - 128, (0, 0, 0, 1), value=128), colours
    points = affine_grid(torch.eye(2, 3)[None].to(place), [1, 1, SIDE, SIDE], align_corners=False)
    points = pad(points.flatten(1, 2).mT, (0, 0, 0, 1), value=1)
    for tolerance in _TOLERANCES:
        warped = _warped(reference, place)
        wanted, shared = warped[:, :-1].flatten(2), known & (warped[:, -1:].flatten(2) > _WHOLE)
        errors = (wanted - mapped).square_().mean(1, keepdim=True) * shared
        weights = _weighed(errors / tolerance**2) * shared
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
    return _Pairs(wanted, weights, (part * (1 + 8 * (likeness - 0.6).relu())).view(-1, 1, 1))


def _slid(picture: Tensor, reference: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
    """`place`, shifted to where the details correlate best, and how well they do."""
    ours, theirs, size = _detail(picture), _detail(_warped(reference, place)), 3 * SIDE // 2
    spectrum = torch.fft.rfft2(theirs, (size, size)) * torch.fft.rfft2(ours, (size, size)).conj()
    best, index = torch.fft.irfft2(spectrum).flatten(1).max(1)
    shift = (torch.stack([index, index // size], 1) + size // 2) % size - size // 2
    moved = place + pad(place[..., :2] @ shift[..., None].to(place) * (2 / SIDE), (2, 0))
    return moved, best / theirs.flatten(1).norm(dim=1).clamp_min(1)


def _warped(reference: Tensor, place: Tensor) -> Tensor:
    """`place`, (N, 2, 3), takes a point of the picture to the reference, with both in [-1, 1]²."""
    grid = affine_grid(place, [len(place), 1, SIDE, SIDE], align_corners=False)
    each = reference.expand(len(place), -1, -1, -1)
    warped = grid_sample(each, grid, "bicubic", padding_mode="border", align_corners=False)
    warped[:, -1] *= grid[..., 0].abs().maximum(grid[..., 1].abs()) <= 1
    return warped


def _detail(x: Tensor) -> Tensor:
    """(N, SIDE, SIDE): fine light and shade, in which strong edges do not drown faint ones."""
    grey, known = x[:, :-1].mean(1), (x[:, -1] > _WHOLE).to(x)
    mean = _around(grey * known, 2) / _around(known, 2).clamp_min(1)
    return ((grey - mean) / 4).tanh() * known


def _ridge(inputs: Tensor, outputs: Tensor, weights: Tensor, penalty: float) -> Tensor:
    """The matrix that takes `inputs`, (N, I, cells), nearest to `outputs`, (N, O, cells)."""
    weighted = inputs * (weights / weights.sum(2, keepdim=True).clamp_min(1e-9))
    normal = (weighted @ inputs.mT).double() + penalty * torch.eye(inputs.shape[1])
    return torch.linalg.solve(normal, (weighted @ outputs.mT).double()).mT.to(inputs)


def _weighed(errors: Tensor) -> Tensor:
    """Weights from squared errors, (N, 1, cells). The rim of a change drops out along with it."""
    near = _around(errors.unflatten(2, (SIDE, SIDE)), 1).flatten(2)
    return (errors / -2 - near / 24).clamp_min_(-20).exp_()


def _around(x: Tensor, reach: int) -> Tensor:
    """(..., SIDE, SIDE): for each cell, the sum over the square around it."""
    near = torch.ones(SIDE, SIDE).to(x).triu(-reach).tril(reach)
    return near @ x @ near
