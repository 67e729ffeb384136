"""Estimate the drift of a picture from its reference, as one smooth map of colours."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from ..frames import spread_pixels
from .band import HistogramBand
from .counts import LEVELS, count, covariance
from .maps import Curves, interpolate
from .pairs import around, find_pairs, weighed
from .thumbnail import SIDE, Thumbnail, shrunk

# The linear map between two clouds of colours.


def power(matrix: Tensor, exponent: float) -> Tensor:
    """Of symmetric matrices."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp_min(1e-12)[..., None, :] ** exponent @ axes.mT


def transport(covariance: Tensor, wanted: Tensor) -> Tensor:
    """The map from one covariance to the other that moves points least (Monge-Kantorovich)."""
    root, inverse = power(covariance, 0.5), power(covariance, -0.5)
    return inverse @ power(root @ wanted @ root, 0.5) @ inverse


# Estimate the drift of a picture from its reference, as one smooth map of colours.
#
# The map is linear in its parameters, so least squares find it, from three things:
#
# - a prior: drift is mostly a cast, contrast and saturation, and bends gently;
# - *pairs*: where both show the same thing, they should have the same colour;
# - *ranks*: their histograms should agree. That holds only while the content is the same, so it
#   is for pictures that have no pairs.
#
# Colours are in grey levels, in float32 on the CPU.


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


def _shared(colours: Tensor) -> Tensor:
    """(N, 6, P), what all channels of RGB may depend on: the tint, and being white or black."""
    if colours.shape[1] != 3:
        return colours[:, :0]
    red, green, blue = colours.split(1, 1)
    ends = torch.cat([255 - red.minimum(green).minimum(blue), red.maximum(green).maximum(blue)], 1)
    return torch.cat([red - green, blue - green, *((1 - ends / rim).relu_() for rim in _RIMS)], 1)


@cache
def _tents() -> Tensor:
    """(256, knots): how much of each knot's value each level gets."""
    knots, eye = _KNOTS.expand(len(_KNOTS), -1), torch.eye(len(_KNOTS)).double()
    return interpolate(torch.arange(LEVELS).double(), knots, eye).T.float().contiguous()


def _features(colours: Tensor) -> Tensor:
    """(N, C, F, P): what each parameter adds to each channel of colours (N, C, P)."""
    own = embedding(colours.round().long(), _tents()).mT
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


@dataclass
class Drift:
    """A rising curve for each channel, plus multiples of what the channels share."""

    parameters: Tensor  # (N, C, F)

    def table(self, images: slice) -> Tensor:
        added, shared = self.parameters[images].tensor_split([len(_KNOTS)], 2)
        curves = Curves(_KNOTS.expand_as(added), (_KNOTS + added).cummax(2).values)
        return torch.cat([shared, curves.table(slice(None))], 2)

    def apply(self, colours: Tensor, table: Tensor) -> Tensor:
        shared = _shared(colours)
        weights, curves = table.tensor_split([shared.shape[1]], 2)
        return Curves.look_up(colours, curves).baddbmm_(weights, shared).clamp_(0, LEVELS - 1)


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


def _matched(colours: Tensor, levels: Tensor, wanted: Tensor) -> Tensor:
    """`colours` with the covariance that is `wanted`, and then rank by rank with its `levels`."""
    if colours.shape[1] == 3:
        grain = torch.eye(3)  # which keeps the map of a grey image finite
        matrix = transport(covariance(colours).double() + grain, wanted + grain).float()
        colours = matrix @ (colours - colours.mean(2, keepdim=True)) + 128
    cells = (2 * colours + 256).round_().clamp_(0, 1023).long()
    shares = count(cells, 1024).double() / colours.shape[2]
    ours, theirs, sums = (
        pad(v.cumsum(-1), (1, 0)) for v in (shares, levels, levels * torch.arange(LEVELS))
    )
    return (interpolate(ours, theirs, sums).diff() / shares).float().gather(2, cells)


def from_ranks(
    colours: Tensor, band: HistogramBand, images: Tensor, is_trusted: bool
) -> tuple[Tensor, Tensor]:
    """The parameters for those `images`, (N, C, P), and how surely a map explains their ranks.

    Unless the ranks are trusted, the map is the gentler the less it explains of them.
    """
    images = images % len(band.levels)
    levels = band.levels[images, : colours.shape[1]]
    features, moved = _features(colours), colours
    for _ in range(4):
        wanted = _matched(moved, levels, band.covariance[images])
        error = (wanted - moved).square_().mean((1, 2)).view(-1, 1, 1, 1) + 0.1
        worth = (_TRUSTED_RANKS if is_trusted else _RANKS) / error + _LEAST
        parameters, made = _solve(_equations(features, wanted - colours, worth), features, 1)
        moved = made.add_(colours).clamp_(0, LEVELS - 1)
    usual = _EXPLAINED + _OF_CHANGE**2 * (moved - colours).square_().mean((1, 2), keepdim=True)
    return parameters, (-((error[..., 0] / usual) ** 2)).exp()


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


def from_pairs(
    x: Tensor, measured: Tensor, thumbnails: Sequence[Thumbnail], aspect: float
) -> tuple[Tensor, Tensor]:
    """The parameters for images (N, C, H, W), and the score of their pairs.

    `measured`, (H, W), is 1 where a pixel counts. `aspect` is that of the whole images.
    """
    part = shrunk(measured)
    mean = shrunk(x * measured) / part.clamp_min(1e-6)
    theirs = torch.stack([one.with_channels(x.shape[1]) for one in thumbnails])
    ours = torch.cat([mean, part.expand_as(mean[:, :1])], 1)
    pairs = find_pairs(ours, theirs, aspect / thumbnails[0].aspect)
    # A cell's mean is linear in the parameters too, so clipping within a cell is not blurred away.
    pixels = spread_pixels(x.shape[2], x.shape[3], _FEATURED)
    few, counts = x.flatten(2)[..., pixels.flatten()], measured.flatten()[pixels]
    each = (_features(one).unflatten(3, pixels.shape).mul_(counts) for one in few.split(1))
    features = torch.cat([*map(shrunk, each)]).div_(shrunk(counts).clamp_min(1e-6)).flatten(3)
    # Shifting the reference has softened its finest detail, so neither side gets to keep that.
    is_shared = pairs.weights > 0
    features, change = (
        around((one * where).unflatten(-1, (SIDE, SIDE)), 1).flatten(-2) / 9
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
        weights = weighed(errors * is_shared / (9 * noise).clamp_max(16)) * is_shared
    return parameters, pairs.score
