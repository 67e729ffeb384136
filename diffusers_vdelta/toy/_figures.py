"""The paper's two figures."""

from matplotlib.figure import Figure
from torch import Tensor

from .._plots import LABELS
from ._experiment import Trajectory

NAMES = {"base": "plain", "proj": "projected"}


def snapshots(data: Tensor, runs: dict[str, Trajectory]) -> Figure:
    """Figure 1: the data image, then each run's states, on one grey scale."""
    columns = len(runs["base"].states) + 1
    figure = Figure(figsize=(1.5 * columns, 3.5))
    for row, (name, run) in enumerate(runs.items()):
        panels = {f"{NAMES[name]}, n = {n}": p * data.sum() for n, p in run.states.items()}
        for column, (title, image) in enumerate({"data": data, **panels}.items()):
            box = ((column + 0.04) / columns, 0.51 - row / 2, 0.92 / columns, 0.4)
            axis = figure.add_axes(box)
            axis.imshow(image, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axis.set_axis_off()
            axis.set_title(title, fontsize=9, y=1)
    return figure


def curves(runs: dict[str, Trajectory]) -> Figure:
    """Figure 2: V, V_δ and E_block against the step."""
    figure = Figure(figsize=(6, 6))
    figure.subplots_adjust(0.14, 0.08, 0.97, 0.97, hspace=0.12)
    axes = figure.subplots(3, sharex=True)
    for axis, (metric, label) in zip(axes, LABELS.items(), strict=True):
        axis.set_ylabel(label)
        for name, run in runs.items():
            axis.plot(run.curves[metric], "-" if name == "base" else "--", label=NAMES[name])
    axes[-1].set_xlabel("step")
    axes[0].legend()
    return figure
