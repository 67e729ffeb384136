"""Matplotlib figures without pyplot, whose state and back end belong to the user."""

from typing import Any

from matplotlib.figure import Figure

from .._io.files import PathLike, atomic

LABELS = {"V": "V", "V_delta": "V_δ", "E_block": "E_block"}


def metric_axes() -> tuple[Figure, Any]:
    """One panel each for V, V_δ and E_block, over a shared axis of steps."""
    figure = Figure(figsize=(6, 6))
    figure.subplots_adjust(0.14, 0.08, 0.97, 0.97, hspace=0.12)
    axes = figure.subplots(3, sharex=True)
    for axis, label in zip(axes, LABELS.values(), strict=True):
        axis.set_ylabel(label)
    axes[-1].set_xlabel("step")
    return figure, axes


def sheet(rows: dict[str, Any]) -> Figure:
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


def save(figure: Figure, path: PathLike) -> None:
    with atomic(path) as partial:
        figure.savefig(partial, format=partial.suffix[1:] if "." in partial.name[1:] else "png")
