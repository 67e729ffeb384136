"""Where to cut a row of values into bins so that their shares are in the band."""

import numpy as np
import torch
from torch import Tensor

from .maps import CELLS, PER_LEVEL

_STEEPEST = 4  # of one curve
_CLEARANCE = 3  # cells between a cut and the nearest value, where there is room


def cuts(
    fine: Tensor, w: Tensor, flow: Tensor, w_ref: Tensor, limit: Tensor, edges: Tensor
) -> Tensor:
    """The cells, (..., bins + 1), that a curve must move to the bins' `edges`.

    `fine`, (..., CELLS), has the shares of the pixels that can move, and `w` those of all pixels
    by bin. The share `flow` is to cross each edge. Equal values cannot be parted, so where the
    nearest cuts leave the tolerance `limit`, others that keep it are searched for.
    """
    below = torch.nn.functional.pad(fine.cumsum(-1), (1, 0))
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
        found = _search(*(v[at].numpy() for v in (below, goal, lower, upper)))
        if found is not None:
            taken[at] = torch.from_numpy(found)

    first = torch.searchsorted(below, taken)
    last = torch.searchsorted(below, taken, right=True) - 1
    room = ((last - first) // 2).clamp_max(_CLEARANCE)
    cells = torch.where(taken == now, edges, edges.clamp(first + room, last - room)).double()
    return _apart(cells, edges.double())


def _search(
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


def to_levels(cells: Tensor) -> Tensor:
    return cells / PER_LEVEL - 0.5
