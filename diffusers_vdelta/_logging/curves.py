"""`VDeltaLog.plot`: the metrics of one run or several, against the step."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType
from torch import Tensor

from .figures import LABELS

_BOUND = "the bound mδ"
_TITLES = ("unevenness within blocks", "distance to the band", "summed error of the shares")


@dataclass
class Curves:
    """One run. `mean`, `low` and `high` are (2, 3, steps): before and after, for each metric."""

    steps: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    target: str  # as it prints, or empty if it is not known
    bound: float

    @classmethod
    def of(cls, table: Mapping[int, Tensor], target: str, bound: float) -> "Curves":
        """`table` has the log's values (10, images) by step. Those that are NaN are left out."""
        each = [values[:8].unflatten(0, (2, 4))[:, :3] for values in table.values()]
        mean = np.stack([one.nanmean(-1).numpy() for one in each], -1)
        low = np.stack([np.fmin.reduce(one.numpy(), -1) for one in each], -1)
        high = np.stack([np.fmax.reduce(one.numpy(), -1) for one in each], -1)
        return cls(np.array([*table]), mean, low, high, target, bound)

    @property
    def is_projected(self) -> bool:
        return not np.allclose(self.mean[0], self.mean[1], rtol=1e-4, atol=1e-6, equal_nan=True)


def _checked(axes: Iterable[Axes]) -> list[Axes]:
    given = [*np.ravel(np.array([*axes], dtype=object))] if isinstance(axes, Iterable) else [axes]
    if len(given) != 3 or not all(isinstance(one, Axes) for one in given):
        raise ValueError(
            "axes must be three Matplotlib axes, for V, V_δ and E_block, such as those of "
            f"plt.subplots(1, 3); got {axes!r:.80}."
        )
    return given


def _draw_run(axes: Sequence[Axes], run: Curves, name: str, by_step: bool) -> ColorType | None:
    """Returns the run's colour, which is the next that the first axis has."""
    x = run.steps if by_step else run.steps / max(run.steps[-1], 1)
    styles = {name: "-"}
    if run.is_projected:
        styles = {f"{name}, before each projection": "-", f"{name}, after": "--"}
    colour, marker = None, "o" if len(x) == 1 else None
    for when, (label, style) in enumerate(styles.items()):
        for metric, axis in enumerate(axes):
            mean, low, high = (one[when, metric] for one in (run.mean, run.low, run.high))
            (line,) = axis.plot(x, mean, linestyle=style, marker=marker, color=colour, label=label)
            colour = line.get_color()
            axis.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    return colour


def _draw_runs(axes: Sequence[Axes], own: Curves, others: Mapping[str, Curves]) -> None:
    runs = [("projected" if own.is_projected else "observed", own), *others.items()]
    by_step = len({len(run.steps) for _, run in runs}) == 1
    bounds: dict[float, tuple[str, ColorType | None]] = {}
    for name, run in runs:
        if run.target and own.target and run.target != own.target:
            name += " (another target)"
        colour = _draw_run(axes, run, name, by_step)
        if not math.isnan(run.bound):
            bounds.setdefault(round(run.bound, 6), (f"{_BOUND} of {name}", colour))
    for bound, (label, colour) in bounds.items():
        label, colour = (_BOUND, "0.3") if len(bounds) == 1 else (label, colour)
        axes[2].axhline(bound, color=colour, linestyle=":", label=label)
    for axis, label in zip(axes, LABELS.values(), strict=True):
        axis.set_xlabel(axis.get_xlabel() or ("step" if by_step else "share of the run"))
        axis.set_ylabel(axis.get_ylabel() or label)


def draw_curves(own: Curves, others: Mapping[str, Curves], given: Iterable[Axes] | None) -> Figure:
    """Into the `given` axes, whose labels stay, or else into a new figure."""
    if given is not None:
        _draw_runs(axes := _checked(given), own, others)
        lines, labels = axes[2].get_legend_handles_labels()
        # Earlier calls may have drawn the same bound.
        kept = [i for i, label in enumerate(labels) if label != _BOUND or i == labels.index(label)]
        axes[2].legend([lines[i] for i in kept], [labels[i] for i in kept], fontsize="small")
        return axes[0].figure.figure  # the whole figure, also if the axes are in a subfigure
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    _draw_runs(axes := [*figure.subplots(1, 3)], own, others)
    for axis, title in zip(axes, _TITLES, strict=True):
        axis.set_title(title)
        axis.xaxis.set_major_locator(
            MaxNLocator(5, steps=[1, 2, 5, 10], integer=True, min_n_ticks=3)
        )
    lines, labels = axes[2].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure
