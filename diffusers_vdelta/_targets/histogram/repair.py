"""The last resort for a small picture: move single pixels into other bins.

A map of colours cannot part equal pixels, and its curves for the channels and for chroma can undo
each other for ever. This search lowers Σ ((count - reference) / δ)⁴ over all bins, and makes first
the moves that lower it most for the squared distance that they add.
"""

import numpy as np
import torch
from torch.nn.functional import max_pool2d

from ..._device import upload
from ..frames import Clip
from .band import SLACK
from .counts import LEVELS
from .tally import Tally

_MOST_PIXELS = 1 << 16
_ROUNDS, _PATIENCE = 400, 30
_PIXELS, _PROPOSALS = 512, 16  # in each round: pixels that are looked at, and colours for each
_FLAT = 0.9  # if more of a picture is flat, anything in the band would be invented


def repair(source: Clip, start: Clip, tally: Tally) -> Clip | None:
    """One image, `start`, brought into the band.

    None if it is large, if its uncorrected `source` is flat, or if the search fails.
    """
    if tally.pixels > _MOST_PIXELS:
        return None
    spread = max_pool2d(source.whole(), 3, 1, 1) + max_pool2d(-source.whole(), 3, 1, 1)
    if (tally.measured(spread).amax(1) < 2.5 / 255).float().mean() > _FLAT:
        return None
    x, mask = start.whole(), start.free_at(slice(0, 1))
    colours = (tally.measured(start.keep(x))[0].T * 255).round().long().cpu().numpy()
    free = np.ones(len(colours)) if mask is None else tally.measured(mask)[0, 0].cpu().numpy()
    band, pixels = tally.band, tally.pixels
    wanted, room = band.w_ref[0].numpy() * pixels, (band.delta[0].numpy() + SLACK) * pixels
    found = _search(colours.clip(0, LEVELS - 1), free, wanted, room)
    if found is None:
        return None
    y, new = x.flatten(2).clone(), upload(torch.from_numpy(found).T, x) / 255
    moved = torch.from_numpy(found != colours).T.to(x.device)
    y[0, :, tally.index] = torch.where(moved, new, tally.measured(x)[0])
    return start.then(lambda *_: y.view(x.shape))


def _search(
    first: np.ndarray, free: np.ndarray, wanted: np.ndarray, room: np.ndarray
) -> np.ndarray | None:
    """Whole colours near `first`, (P, C), with counts within `room` of `wanted`, (K, m)."""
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
    for _ in range(_ROUNDS):
        excess = (np.abs(off) - room).clip(0).sum()
        least, stalled = min(least, excess), 0 if excess < least else stalled + 1
        if not excess or stalled > _PATIENCE:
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
        for i in np.argsort(-score, kind="stable")[: int(excess / 4) + 64]:
            pixel, new = chosen[i], new_places[i, best[i]]
            if gains(places[pixel], new) > max(0, score[i] * cost[i, best[i]] / 2):
                off[places[pixel]] -= 1
                off[new] += 1
                colours[pixel], places[pixel] = proposals[i, best[i]], new
    return colours if (np.abs(off) <= room).all() else None
