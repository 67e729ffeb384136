"""The pictures of a log: its curves, and the sheet of what the pixel pass did.

This imports Matplotlib, so import it only to draw. Figures are made without pyplot, whose state and
back end belong to the user.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike
from torch import Tensor

from ._files.writing import PathLike, atomic
from ._targets.binding import bind
from ._targets.report import PixelPass
from ._targets.target import Target

LABELS = {"V": "V", "V_delta": "V_δ", "E_block": "E_block"}
_TITLES = ("unevenness within blocks", "distance to the band", "summed error of the shares")
_BOUND = "the bound mδ"
_COLUMNS = ("target", "result", "deviation before the pass", "deviation", "what the pass changed")


def save(figure: Figure, path: PathLike | None) -> Figure:
    """Write `figure` to `path`, if there is one, and return it. The default format is PNG."""
    if path is not None:
        with atomic(path) as file:
            figure.savefig(file, format=file.suffix[1:] if "." in file.name[1:] else "png")
    return figure


# `VDeltaLog.plot`: the metrics of one run or several, against the step.


class Curves:
    """One run. `mean`, `low` and `high` are (steps, 2, 3): before and after, for each metric."""

    def __init__(self, table: Mapping[int, Tensor], target: str, bound: float):
        """`table` has the log's rows (images, 10) by step. Values that are NaN are left out.

        `target` is as it prints, or empty if it is not known, and `bound` is its mδ.
        """
        self.steps, self.target, self.bound = np.array([*table]), target, bound
        each = [rows[:, :8].double().view(-1, 2, 4)[..., :3] for rows in table.values()]
        self.mean = np.stack([one.nanmean(0).numpy() for one in each])
        self.low = np.stack([np.fmin.reduce(one.numpy()) for one in each])
        self.high = np.stack([np.fmax.reduce(one.numpy()) for one in each])
        before, after = self.mean[:, 0], self.mean[:, 1]
        self.is_projected = not np.allclose(before, after, rtol=1e-4, atol=1e-6, equal_nan=True)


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


def _checked(axes: Iterable[Axes]) -> list[Axes]:
    given = [*np.ravel(np.array([*axes], dtype=object))] if isinstance(axes, Iterable) else [axes]
    if len(given) != 3 or not all(isinstance(one, Axes) for one in given):
        raise ValueError(
            "axes must be three Matplotlib axes, for V, V_δ and E_block, such as those of "
            f"plt.subplots(1, 3); got {axes!r:.80}."
        )
    return given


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


def _draw_run(axes: Sequence[Axes], run: Curves, name: str, by_step: bool) -> ColorType | None:
    """Returns the run's colour, which is the next that the first axis has."""
    x = run.steps if by_step else run.steps / max(run.steps[-1], 1)
    styles = {name: "-"}
    if run.is_projected:
        styles = {f"{name}, before each projection": "-", f"{name}, after": "--"}
    colour, marker = None, "o" if len(x) == 1 else None
    for when, (label, style) in enumerate(styles.items()):
        for metric, axis in enumerate(axes):
            mean, low, high = (one[:, when, metric] for one in (run.mean, run.low, run.high))
            (line,) = axis.plot(x, mean, linestyle=style, marker=marker, color=colour, label=label)
            colour = line.get_color()
            axis.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    return colour


# `VDeltaLog.sheet`: the target, the result and the pixel pass, side by side.


def draw_sheet(pixel_pass: PixelPass, worst: list[float]) -> Figure:
    """A row for each image with thumbnails. `worst` is each result's largest deviation."""
    height, width = pixel_pass.shown[0].after.shape[-2:]
    count = len(pixel_pass.shown)
    row = 2.3 * min(max(height / width, 0.5), 1.5) + 0.5
    figure = Figure(figsize=(13.5, row * count + 0.3), layout="constrained")
    grid = figure.subplots(count, len(_COLUMNS), squeeze=False)
    for axes, shown in zip(grid, pixel_pass.shown, strict=True):
        target = pixel_pass.targets[shown.image]
        before, after = shown.before.cpu() / 255, shown.after.cpu() / 255
        change, clipped, _ = pixel_pass.values[:, shown.image].tolist()
        target.draw(axes[0])
        _show(axes[1], after[0])
        axes[1].set_xlabel(f"image {shown.image}: {clipped:.0%} clipped")
        _show_deviation(axes[2], target, before)
        _show_deviation(axes[3], target, after)
        if shown.is_shrunk:  # a block at the band's edge can seem to be beyond it
            is_known = len(worst) == len(pixel_pass)
            exact = f"\nlargest at full size: {worst[shown.image]:.3g}" if is_known else ""
            axes[2].set_xlabel("from a thumbnail")
            axes[3].set_xlabel(f"from a thumbnail{exact}")
        _show(axes[4], 0.5 + 2 * (after[0] - before[0]))
        axes[4].set_xlabel(f"mean {255 * change:.1f} of 255\n(shown ×2; grey is none)")
    for axis, title in zip(grid[0], _COLUMNS, strict=True):
        axis.set_title("\n".join(filter(None, (title, axis.get_title()))))
    return figure


def _show(axis: Axes, image: Tensor) -> None:
    pixels = image[: 3 if len(image) > 2 else 1].expand(3, -1, -1)  # without alpha
    axis.imshow(pixels.clamp(0, 1).permute(1, 2, 0).numpy())
    axis.set(xticks=[], yticks=[])


def _show_deviation(axis: Axes, target: Target, thumbnails: Tensor) -> None:
    """Draw whichever of the two thumbnails deviates less: shrinking distorted the other more."""
    try:
        worst = [bind(target, x).measure(x).max_deviation.item() for x in thumbnails.split(1)]
        target.draw_deviation(axis, thumbnails.split(1)[worst.index(min(worst))])
    except ValueError:
        axis.text(0.5, 0.5, "too fine for\na thumbnail", ha="center", va="center")
        axis.set_axis_off()


# For `vdelta demo` and the benchmarks.


def sheet(rows: Mapping[str, Sequence[ArrayLike]]) -> Figure:
    """Labelled rows of images, whose values run from 0 to 255."""
    columns = len(next(iter(rows.values())))
    width = 1.5 + 0.75 * columns
    figure = Figure(figsize=(width, 0.75 * len(rows)))
    figure.subplots_adjust(1.5 / width, 0.01, 0.995, 0.99, wspace=0.04, hspace=0.04)
    grid = figure.subplots(len(rows), columns)
    for axes, (name, images) in zip(grid, rows.items(), strict=True):
        axes[0].text(-0.08, 0.5, name, ha="right", va="center", transform=axes[0].transAxes)
        for axis, image in zip(axes, images, strict=True):
            axis.imshow(image, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
            axis.set_axis_off()
    return figure
