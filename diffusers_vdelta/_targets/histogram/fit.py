"""Finding the map of colours that brings images into the band, on a sample of their pixels."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..windows import Windows
from .band import HistogramBand, excess
from .counts import chroma, count, quick_counts
from .edges import cuts, to_levels
from .flows import Flow
from .maps import CELLS, PER_LEVEL, ChromaCurve, ColourMap, Curves, run, to_cells

_ROUNDS, _PATIENCE = 60, 10
# A map that stretches this part of an image this much would turn its grain into speckle.
_MOST_STRETCH, _STRETCHED_PART = 10, 0.1
# What is too little to do harm, in grey levels: for the mean pixel, and for the worst thousandth.
# The estimate of a large drift is less sure, so a part of its size is allowed on top.
_HARMLESS, _OF_DRIFT = (0.3, 4), (0.15, 0.4)


class Fit:
    """`steps` is the map so far. `colours`, (N, C, P) on the CPU, stand for the measured pixels.

    `free` is (N, 1, P) or None, and `keep` rounds colours as they will be stored. The map starts
    with the steps that undo the `drift`. Unless it `is_exact`, it stays near to those.
    """

    def __init__(
        self,
        colours: Tensor,
        free: Tensor | None,
        band: HistogramBand,
        keep: Callable[[Tensor], Tensor],
        drift: list[ColourMap],
        is_exact: bool,
    ):
        self._first = self._colours = colours
        self._free, self._band, self._keep = free, band, keep
        self._edges = PER_LEVEL * torch.nn.functional.pad(band.to_bins.sum(0).cumsum(0), (1, 0))
        self.steps: list[ColourMap] = []
        self._add(drift)
        self._gentle, self._harmless = self._colours, None
        if not is_exact:
            size = _distance(self._gentle, colours)
            self._harmless = size.new_tensor(_HARMLESS) + size.new_tensor(_OF_DRIFT) * size

    def _add(self, steps: list[ColourMap]) -> None:
        self.steps = self.steps + steps
        self._colours = run(steps, self._colours, self._free)

    def shares(self) -> Tensor:
        counts = quick_counts(self._keep(self._colours)).double()
        return counts @ self._band.to_bins / self._colours.shape[2]

    def project(self, bias: Tensor, windows: Windows, goal: float, flow: Flow) -> bool:
        """Cut the channels and chroma anew, in turn, until all are within `goal` times δ.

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
        for turn in range(2 * _ROUNDS):
            w = windows.mean(self.shares() + bias).clamp_min(0)
            worst = (excess(w - w_ref, delta) * movable).max().item()
            stalled = 0 if worst < 0.99 * best[0] else stalled + 1
            if worst < best[0]:
                best = (worst, self.steps, self._colours)
            if worst <= goal or stalled > 2 * _PATIENCE:
                break
            rows = slice(3, 4) if channels == 3 and turn % 2 else slice(0, channels)
            own, wanted, limit = w[:, rows], w_ref[:, rows], goal * delta[:, rows]
            # Each cut disturbs the other rows, so later ones aim further inside the band.
            aim = limit * max(0.85 * 0.95**turn, 0.3)
            if (excess(own - wanted, limit) * movable).max() > 1 or stalled > 2:
                crossing = flow(own, (wanted - aim).clamp_min(0), wanted + aim)
                self._add([self._cut(rows.start == 3, windows, own, crossing, wanted, limit)])
                if self._does_harm():
                    break
        worst, self.steps, self._colours = best
        return worst <= 1 and (self._harmless is not None or not self._is_harsh())

    def _cut(
        self,
        of_chroma: bool,
        windows: Windows,
        w: Tensor,
        flow: Tensor,
        w_ref: Tensor,
        limit: Tensor,
    ) -> ColourMap:
        values = chroma(self._colours) if of_chroma else self._colours
        weights = values.new_ones(()) if self._free is None else self._free
        fine = count(to_cells(values).long(), CELLS, weights).double() / values.shape[2]
        cells = cuts(windows.mean(fine), w, flow, w_ref, limit, self._edges.long())
        xs = to_levels(windows.spread(cells))
        ys = to_levels(self._edges).expand_as(xs).clone()
        if not of_chroma:
            return Curves(xs, ys)
        xs[..., 0] = ys[..., 0] = 0  # grey stays grey
        return ChromaCurve(xs.cummax(-1).values, ys)

    def _does_harm(self) -> bool:
        most = self._harmless
        return most is not None and bool((_distance(self._colours, self._gentle) > most).any())

    def _is_harsh(self) -> bool:
        nudged = self._first + torch.where(self._first.mean(1, keepdim=True) < 128, 1, -1)
        moved = run(self.steps, nudged.clamp(0, 255), self._free) - self._colours
        stretched = moved.abs().mean(1) > _MOST_STRETCH
        return bool(stretched.float().mean(1).max() > _STRETCHED_PART)


def _distance(a: Tensor, b: Tensor) -> Tensor:
    """(N, 2): between colours, on average and for the worst thousandth of them."""
    gaps = (a - b).abs_().flatten(1)
    return torch.stack([gaps.mean(1), gaps.topk(gaps.shape[1] // 1000 + 1).values.mean(1)], 1)
