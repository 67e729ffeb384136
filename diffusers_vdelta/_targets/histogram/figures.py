"""A histogram target, and an image's deviation from it, on Matplotlib axes."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..windows import Windows
from .band import HistogramBand
from .counts import LEVELS, ROWS
from .reference import Reference
from .tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INKS = dict(zip(ROWS, ("tab:red", "tab:green", "tab:blue", "tab:purple", "black"), strict=True))


def _stairs(axis: "Axes", rows: Tensor, label: str) -> None:
    edges = np.linspace(0, LEVELS, rows.shape[1] + 1)
    for name, row in zip(ROWS[:4] if len(rows) > 1 else ROWS[4:], rows, strict=True):
        axis.stairs(row.numpy(), edges, baseline=None, color=_INKS[name], label=name)
    axis.set(xlim=(0, LEVELS), xlabel="level", ylabel=label)
    axis.legend(fontsize="x-small")


def draw(axis: "Axes", reference: Reference) -> None:
    _stairs(axis, HistogramBand([reference], 3).w_ref[0], "share of the pixels")


def draw_deviation(axis: "Axes", reference: Reference, x: Tensor) -> None:
    tally, delta = Tally([reference], x, Windows()), reference.delta.numpy()
    w = tally.levels(x).cpu().double() @ tally.band.to_bins
    edges = np.linspace(0, LEVELS, len(delta) + 1)
    axis.stairs(delta, edges, baseline=-delta, fill=True, color="0.9", label="the band")
    _stairs(axis, (w - tally.band.w_ref)[0], "w − w_ref")
