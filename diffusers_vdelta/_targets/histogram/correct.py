"""The last correction: fit a map of colours on a sample of pixels, apply it, and count them all.

The map first undoes the drift. Then its curves move the edges between bins, until every bin is in
the band. A map cannot part equal pixels, so where it fails and the band must be reached, ties are
broken and it is fitted again. The last resort, for a small picture, is to move single pixels.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from ..._device import upload
from ..._projection import solve
from ..constraint import Wraps
from ..frames import Clip, Windows
from .band import SLACK, Band, excess, level_counts, spaced, strength
from .drift import undrift
from .maps import (
    CELLS,
    LEVELS,
    PER_LEVEL,
    ChromaCurve,
    ColourMap,
    Curves,
    apply_maps,
    chroma,
    to_cells,
    to_levels,
)

# From shares and their bounds, (..., bins), the share that must cross each edge downwards.
Flow = Callable[[Tensor, Tensor, Tensor], Tensor]

_SAMPLE, _LEAST_SAMPLE = 1 << 14, 1 << 12  # pixels of a window at δ = 0.01, and of each frame
_ATTEMPTS = 6
_NEW_DRIFT = 1.5  # grey levels. After a correction, less may be that correction's way into the band

_TURNS, _PATIENCE = 120, 20  # of the fit
_STEEPEST = 4  # of one curve
_CLEARANCE = 3  # cells between a cut and the nearest value, where there is room
# A map that stretches this part of an image this much would turn its grain into speckle.
_MOST_STRETCH, _STRETCHED_PART = 10, 0.1
# What is too little to do harm, in grey levels: for the mean pixel, and for the worst thousandth.
# The estimate of a large drift is less sure, so a part of its size is allowed on top.
_HARMLESS, _OF_DRIFT = (0.3, 4), (0.15, 0.4)

_GRID = 128  # cells along the short side, on which the surroundings of ties are averaged
_ROOM = 4 / 255  # made for clipped pixels at each end of the range
_HALF = 0.49 / 255

_MOST_PIXELS = 1 << 16  # of a picture whose pixels are moved singly
_SEARCH_ROUNDS, _SEARCH_PATIENCE = 400, 30
_PIXELS, _PROPOSALS = 512, 16  # in each round: pixels that are looked at, and colours for each
_FLAT = 0.9  # if more of a picture is flat, anything in the band would be invented


def correct(frames: Clip, band: Band, wraps: Wraps, first: bool, flow: Flow) -> Clip:
    """The images without their drift, and then in the band.

    If that cannot be reached, or not without harm where `frames` need not be exact, only the
    drift is removed. `first` is as in `Constraint.correct_frames`.
    """
    gentle, result, reached = _by_map(frames, band, first, flow)
    if not reached and frames.is_exact:
        untied = frames.then(lambda x, at: _untie(x, frames.free_at(at), wraps), scope="any size")
        _, result, reached = _by_map(untied, band, first, flow)
        if not reached and frames.length == 1 and not frames.is_sample:
            return _move_pixels(frames, result, band) or gentle
    return result if reached else gentle


def _by_map(frames: Clip, band: Band, first: bool, flow: Flow) -> tuple[Clip, Clip, bool]:
    """The images without their drift; after the whole map; and whether those are fit to use."""
    windows = band.windows

    def ratio(w: Tensor) -> Tensor:
        return excess(windows.mean(w - band.w_ref), windows.mean(band.delta.expand_as(w)))

    def inside(w: Tensor) -> bool:
        return bool((ratio(w) * (windows.mean(frames.movable.double()) > 0) <= 1).all())

    sample = _SAMPLE * min(max((0.01 / (band.delta.min().item() + 1e-9)) ** 2, 1), 16)
    index = spaced(band.pixels, max(int(sample) // windows.size, _LEAST_SAMPLE))
    # Other pixels in each frame, so that on a still scene a window sees more than one frame does.
    index = (index + 37 * torch.arange(frames.length)[:, None]) % band.pixels
    w, colours, free = _survey(frames, band, index.to(frames.like.device))
    if inside(w):
        return frames, frames, True

    # How far ranks are followed. The part of an image need not look like the whole reference.
    amount = windows.spread(strength(ratio(w))) * first
    amount = amount if free is None else amount * (free.mean((1, 2)) > 0.9)
    drift = undrift(frames, band, colours, amount)
    if drift and not first and (apply_maps(drift, colours) - colours).abs().mean() < _NEW_DRIFT:
        drift = []
    gentle, fit = _mapped(frames, drift), _Fit(frames, band, colours, free, drift)

    goal = 1.0 if index.shape[1] == band.pixels else 0.8  # the rest is for the error of sampling
    # Each frame by itself is the last resort: if all are in the band, so is every mean of them.
    for own in [windows, Windows()] if windows.size > 1 and frames.is_exact else [windows]:
        bias = torch.zeros_like(w) if fit.steps else w - fit.shares()
        for _ in range(_ATTEMPTS):
            if not fit.extend(bias, own, goal, flow):
                break
            result = _mapped(frames, fit.steps)
            w = _survey(result, band, index[:, :1].to(frames.like.device))[0]
            if inside(w):
                return gentle, result, True
            bias = w - fit.shares()
    return gentle, _mapped(frames, fit.steps), False


def _survey(frames: Clip, band: Band, index: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """On the CPU: the true shares by bin, the pixels `index`, (N, P), and how free they are."""
    counts, colours, free = [], [], []
    for part in frames.parts():
        x, own_index = frames.read(part), index[part, None]
        stored = x if frames.store is None else frames.store(x)
        counts.append(level_counts(band.measured(stored)).cpu())
        colours.append(band.measured(x).take_along_dim(own_index, 2).cpu() * 255)
        if (own := frames.free_at(part)) is not None:
            free.append(band.measured(own).take_along_dim(own_index, 2).cpu())
    w = torch.cat(counts).double() @ band.to_bins / band.pixels
    return w, torch.cat(colours), torch.cat(free) if free else None


def _mapped(frames: Clip, steps: list[ColourMap]) -> Clip:
    def change(x: Tensor, part: slice) -> Tensor:
        free = frames.free_at(part)
        free = None if free is None else free.flatten(2)
        return apply_maps(steps, x.flatten(2) * 255, free, part).div_(255).view(x.shape)

    return frames.then(change, scope="colours") if steps else frames


# Fitting the map


class _Fit:
    """The map so far, `steps`, and what it makes of a sample of the pixels of `frames`.

    The sample is `colours`, (N, C, P) on the CPU, and `free` is (N, 1, P) or None. The map starts
    with the steps that undo the `drift`. Unless the frames must be exact, it stays near to those.
    """

    def __init__(
        self, frames: Clip, band: Band, colours: Tensor, free: Tensor | None, drift: list[ColourMap]
    ):
        self._frames, self._band, self._original, self._free = frames, band, colours, free
        self._edges = PER_LEVEL * pad(band.to_bins.sum(0).cumsum(0), (1, 0))  # of bins, in cells
        self.steps = drift
        self._colours = self._gentle = apply_maps(drift, colours, free)

    def shares(self) -> Tensor:
        """Of the sample, as it will be stored."""
        counts = level_counts(self._frames.keep(self._colours / 255)).double()
        return counts @ self._band.to_bins / self._colours.shape[2]

    def extend(self, bias: Tensor, windows: Windows, goal: float, flow: Flow) -> bool:
        """Add curves for the channels and for chroma, in turn, until all are within `goal` times δ.

        `bias` is what the true shares have more than the sample's. Returns whether the band was
        reached, by a map that is fit to use.
        """
        band, channels = self._band, self._colours.shape[1]
        w_ref = windows.mean(band.w_ref.expand_as(bias))
        delta = windows.mean(band.delta.expand_as(bias))
        movable = torch.ones(len(bias), dtype=torch.bool)
        if self._free is not None:
            movable = windows.mean(self._free.amax((1, 2))) > 0
        best, stalled = (torch.inf, self.steps, self._colours), 0
        for turn in range(_TURNS):
            w = windows.mean(self.shares() + bias).clamp_min(0)
            worst = (excess(w - w_ref, delta) * movable).max().item()
            stalled = 0 if worst < 0.99 * best[0] else stalled + 1
            if worst < best[0]:
                best = (worst, self.steps, self._colours)
            if worst <= goal or stalled > _PATIENCE:
                break
            of_chroma = channels == 3 and turn % 2 == 1
            rows = slice(3, 4) if of_chroma else slice(0, channels)
            own, wanted, limit = w[:, rows], w_ref[:, rows], goal * delta[:, rows]
            if (excess(own - wanted, limit) * movable).max() > 1 or stalled > 2:
                # Each curve disturbs the other rows, so later ones aim further inside the band.
                aim = limit * max(0.85 * 0.95**turn, 0.3)
                crossing = flow(own, (wanted - aim).clamp_min(0), wanted + aim)
                fine = windows.mean(self._shares_by_cell(of_chroma))
                cuts = _cuts(fine, own, crossing, wanted, limit, self._edges.long())
                self._add_curves(windows.spread(cuts), of_chroma)
                if not self._frames.is_exact and self._does_harm():
                    break
        worst, self.steps, self._colours = best
        return worst <= 1 and not (self._frames.is_exact and self._is_harsh())

    def _shares_by_cell(self, of_chroma: bool) -> Tensor:
        """Of the pixels that can move."""
        cells = to_cells(chroma(self._colours) if of_chroma else self._colours).long()
        weights = self._colours.new_ones(()) if self._free is None else self._free
        counts = weights.new_zeros(*cells.shape[:2], CELLS)
        return counts.scatter_add_(2, cells, weights.expand_as(cells)).double() / cells.shape[2]

    def _add_curves(self, cuts: Tensor, of_chroma: bool) -> None:
        """Those that move `cuts` to the edges of the bins."""
        xs = to_levels(cuts)
        ys = to_levels(self._edges).expand_as(xs).clone()
        if of_chroma:
            xs[..., 0] = ys[..., 0] = 0  # grey stays grey
        step = ChromaCurve(xs.cummax(-1).values, ys) if of_chroma else Curves(xs, ys)
        self.steps = [*self.steps, step]
        self._colours = apply_maps([step], self._colours, self._free)

    @cached_property
    def _harmless(self) -> Tensor:
        """The `_distance` that the map may go beyond undoing the drift."""
        size = _distance(self._gentle, self._original)
        return size.new_tensor(_HARMLESS) + size.new_tensor(_OF_DRIFT) * size

    def _does_harm(self) -> bool:
        return bool((_distance(self._colours, self._gentle) > self._harmless).any())

    def _is_harsh(self) -> bool:
        nudged = self._original + torch.where(self._original.mean(1, keepdim=True) < 128, 1, -1)
        moved = apply_maps(self.steps, nudged.clamp(0, 255), self._free) - self._colours
        stretched = moved.abs().mean(1) > _MOST_STRETCH
        return bool(stretched.float().mean(1).max() > _STRETCHED_PART)


def _distance(a: Tensor, b: Tensor) -> Tensor:
    """(N, 2): between colours, on average and for the worst thousandth of them."""
    gaps = (a - b).abs_().flatten(1)
    return torch.stack([gaps.mean(1), gaps.topk(gaps.shape[1] // 1000 + 1).values.mean(1)], 1)


def kl_flow(w: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The share that crosses each edge downwards, (..., bins + 1), to turn w into w*."""
    return pad((solve(w, lower, upper) - w).cumsum(-1), (1, 0))


def short_flow(w: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Likewise, but what a bin has too much or too little is settled with the nearest bins.

    w* shares it out among all the bins, and so moves every tone a little for the sake of one.
    """

    def sweep(least: np.ndarray, most: np.ndarray) -> np.ndarray:
        flow = np.zeros((*least.shape[:-1], least.shape[-1] + 1))
        floor, ceiling = (v.cumsum(-1) - v.sum(-1, keepdims=True) for v in (most, least))
        for j in range(least.shape[-1] - 1):
            nearest = np.clip(0, flow[..., j] + least[..., j], flow[..., j] + most[..., j])
            flow[..., j + 1] = nearest.clip(floor[..., j], ceiling[..., j])
        return flow

    least, most = (lower - w).numpy(), (upper - w).numpy()
    upwards, downwards = sweep(least, most), -sweep(least[..., ::-1], most[..., ::-1])[..., ::-1]
    return torch.from_numpy((upwards + downwards) / 2)


def _cuts(
    fine: Tensor, w: Tensor, flow: Tensor, w_ref: Tensor, limit: Tensor, edges: Tensor
) -> Tensor:
    """The cells, (..., bins + 1), that a curve must move to the bins' `edges`.

    `fine`, (..., CELLS), has the shares of the pixels that can move, and `w` those of all pixels
    by bin. The share `flow` is to cross each edge. Equal values cannot be parted, so where the
    nearest cuts leave the tolerance `limit`, others that keep it are searched for.
    """
    below = pad(fine.cumsum(-1), (1, 0))
    edges = edges.expand(*w.shape[:-1], -1)
    now = below.gather(-1, edges)
    goal = now + flow
    right = torch.searchsorted(below, goal).clamp_(1, CELLS)
    low, high = below.gather(-1, right - 1), below.gather(-1, right)
    taken = torch.where(goal - low < high - goal, low, high)

    middle = w_ref - (w - now.diff())  # what the movable pixels should hold
    lower, upper = middle - limit, middle + limit
    for row in ((taken.diff() - middle).abs() > limit).any(-1).nonzero().tolist():
        at = tuple(row)
        found = _search_cuts(*(v[at].numpy() for v in (below, goal, lower, upper)))
        if found is not None:
            taken[at] = torch.from_numpy(found)

    first = torch.searchsorted(below, taken)
    last = torch.searchsorted(below, taken, right=True) - 1
    room = ((last - first) // 2).clamp_max(_CLEARANCE)
    cells = torch.where(taken == now, edges, edges.clamp(first + room, last - room)).double()
    return _apart(cells, edges.double())


def _search_cuts(
    below: np.ndarray, goal: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray | None:
    """Values of `below`, near `goal`, whose differences are within bounds; None if none are."""
    values = np.unique(below)
    reached = [values[:1]]
    for least, most in zip(lower.clip(0), upper, strict=True):
        start = np.searchsorted(reached[-1], values - most)
        reached.append(values[np.searchsorted(reached[-1], values - least, "right") > start])
    if not len(reached[-1]) or reached[-1][-1] != values[-1]:
        return None
    path = [values[-1]]
    for j in reversed(range(len(lower))):
        options = reached[j]
        options = options[
            (options >= path[-1] - upper[j]) & (options <= path[-1] - max(lower[j], 0))
        ]
        path.append(options[np.abs(options - goal[j]).argmin()])
    return np.array(path[::-1])


def _apart(cells: Tensor, edges: Tensor) -> Tensor:
    """Spread the cuts so that the curve has no jump between two of them. The ends stay."""
    least = edges / _STEEPEST
    slack = (cells - least).clamp(0, CELLS - CELLS / _STEEPEST)
    slack = (slack.cummax(-1).values + slack.flip(-1).cummin(-1).values.flip(-1)) / 2
    slack[..., 0], slack[..., -1] = 0, CELLS - CELLS / _STEEPEST
    return slack + least


# Where no map of colours will do


def _untie(x: Tensor, free: Tensor | None, wraps: Wraps) -> Tensor:
    """Part equal pixels slightly, keeping the order of values and the inside of flat areas.

    One level of a smooth sky can hold more than δ of the pixels: each moves by under half a level
    towards its surroundings. Added contrast crushes shadows or highlights into one value: the rim
    of such an area was clipped least, so it moves furthest in.
    """
    near = avg_pool2d(x, max(1, min(x.shape[2:]) // _GRID), ceil_mode=True)
    for _ in range(2):
        for sides, wrap in zip([(0, 0, 1, 1), (1, 1, 0, 0)], wraps, strict=True):
            near = pad(near, sides, mode="circular" if wrap else "replicate")
        near = avg_pool2d(near, 3, 1)
    pull = interpolate(near, x.shape[2:], mode="bilinear").sub_(x)
    size, clipped = pull.abs(), (x <= 0) | (x >= 1)
    y = (1 - 2 * x).mul_(_ROOM).add_(x).addcdiv_(pull, size + 2 * _HALF, value=_HALF * 0.96)
    y = torch.where(clipped, x.addcdiv(pull, size.add_(4 * _ROOM), value=_ROOM), y)
    return y if free is None else torch.lerp(x, y, free)


def _move_pixels(source: Clip, start: Clip, band: Band) -> Clip | None:
    """One image, `start`, brought into the band.

    Curves for the channels and for chroma can undo each other for ever, and single pixels do not.
    None if it is large, if its uncorrected `source` is flat, or if the search fails.
    """
    if band.pixels > _MOST_PIXELS:
        return None
    spread = max_pool2d(source.whole(), 3, 1, 1) + max_pool2d(-source.whole(), 3, 1, 1)
    if (band.measured(spread).amax(1) < 2.5 / 255).float().mean() > _FLAT:
        return None
    x, mask = start.whole(), start.free_at(slice(0, 1))
    colours = (band.measured(start.keep(x))[0].T * 255).round().long().cpu().numpy()
    free = np.ones(len(colours)) if mask is None else band.measured(mask)[0, 0].cpu().numpy()
    wanted, room = (
        band.w_ref[0].numpy() * band.pixels,
        (band.delta[0].numpy() + SLACK) * band.pixels,
    )
    found = _search_colours(colours.clip(0, LEVELS - 1), free, wanted, room)
    if found is None:
        return None
    y, new = x.flatten(2).clone(), upload(torch.from_numpy(found).T, x) / 255
    moved = torch.from_numpy(found != colours).T.to(x.device)
    y[0, :, band.index] = torch.where(moved, new, band.measured(x)[0])
    return start.then(lambda *_: y.view(x.shape))


def _search_colours(
    first: np.ndarray, free: np.ndarray, wanted: np.ndarray, room: np.ndarray
) -> np.ndarray | None:
    """Whole colours near `first`, (P, C), with counts within `room` of `wanted`, (K, m).

    It lowers Σ ((count - wanted) / room)⁴ over all bins, and makes first the moves that lower it
    most for the squared distance that they add.
    """
    (rows, bins), random = wanted.shape, np.random.default_rng(0)

    def bins_of(colours: np.ndarray) -> np.ndarray:
        """(..., K): indices into the flattened counts."""
        if colours.shape[-1] == 3:
            red, green, blue = np.split(colours, 3, -1)
            chroma = (abs(red - green) + abs(green - blue) + abs(blue - red)) // 2
            colours = np.concatenate([colours, chroma], -1)
        return colours * bins // LEVELS + np.arange(rows) * bins

    wanted, room = wanted.ravel(), np.broadcast_to(room, wanted.shape).ravel()
    colours, places, movable = first.copy(), bins_of(first), np.flatnonzero(free > 0)
    off = np.bincount(places.ravel(), minlength=len(wanted)) - wanted

    def gains(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        less, now, more = (((off + change) / (room + 0.5)) ** 4 for change in (-1, 0, 1))
        return (((now - less)[old] + (now - more)[new]) * (old != new)).sum(-1)

    least, stalled = np.inf, 0
    for _ in range(_SEARCH_ROUNDS):
        surplus = (np.abs(off) - room).clip(0).sum()
        least, stalled = min(least, surplus), 0 if surplus < least else stalled + 1
        if not surplus or stalled > _SEARCH_PATIENCE:
            break
        chosen = random.permutation(movable)[:_PIXELS]
        # Steps of all lengths, in brightness and in colour. Some leave a channel alone.
        shape = (len(chosen), _PROPOSALS)
        lengths = 2 ** random.uniform(0, 7, (2, *shape, 1))
        steps = lengths[0] * random.normal(size=(*shape, first.shape[1]))
        steps += lengths[1] * random.normal(size=(*shape, 1)) * random.integers(2, size=(*shape, 1))
        steps *= random.random(steps.shape) < 0.6
        proposals = (colours[chosen, None] + steps.round().astype(int)).clip(0, LEVELS - 1)
        before, after = (
            np.square(one - first[chosen, None]).sum(-1)
            for one in (colours[chosen, None], proposals)
        )
        cost = ((after - before).clip(0) + 8) / free[chosen, None] ** 2
        new_places = bins_of(proposals)
        scores = gains(places[chosen, None], new_places) / cost
        best, score = scores.argmax(1), scores.max(1)
        for i in np.argsort(-score, kind="stable")[: int(surplus / 4) + 64]:
            pixel, new = chosen[i], new_places[i, best[i]]
            if gains(places[pixel], new) > max(0, score[i] * cost[i, best[i]] / 2):
                off[places[pixel]] -= 1
                off[new] += 1
                colours[pixel], places[pixel] = proposals[i, best[i]], new
    return colours if (np.abs(off) <= room).all() else None
