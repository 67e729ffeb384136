"""Matplotlib figures without pyplot, whose state and back end belong to the user."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._io.files import PathLike, atomic

LABELS = {"V": "V", "V_delta": "V_δ", "E_block": "E_block"}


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


def save(figure: Figure, path: PathLike | None) -> Figure:
    """Write `figure` to `path`, if there is one, and return it. The default format is PNG."""
    if path is not None:
        with atomic(path) as file:
            figure.savefig(file, format=file.suffix[1:] if "." in file.name[1:] else "png")
    return figure
