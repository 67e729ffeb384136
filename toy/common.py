"""What the experiments share. Each writes its figure to the folder given, or to toy/figures."""

import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffusers_vdelta.toy import ToyPipeline, ToyScheduler, blur_within_blocks

SIZE, BLOCKS = 128, (4, 4)
NAMES = {"base": "plain", "proj": "projected"}
STYLES = {"base": "-", "proj": "--"}


def noise() -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng(0).random((SIZE, SIZE)))


def forward(x: torch.Tensor, steps: int, sigma: float = 2.0) -> list[torch.Tensor]:
    states = [x]
    for _ in range(steps):
        states.append(blur_within_blocks(states[-1], BLOCKS, sigma))
    return states


def pipeline(pattern: str = "checkerboard", **kernel: str | float) -> ToyPipeline:
    pipe = ToyPipeline(ToyScheduler(**kernel), SIZE, *BLOCKS, pattern)
    pipe.set_progress_bar_config(disable=True)
    return pipe


def panels(rows: int, columns: int) -> tuple[Figure, Axes | np.ndarray]:
    figure = Figure(figsize=(2.9 * columns, 2.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def show(axis: Axes, image: torch.Tensor, title: str) -> None:
    axis.imshow(image, cmap="gray", vmin=0, vmax=1)
    axis.set_title(title)
    axis.set_axis_off()


def save(figure: Figure, name: str) -> None:
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=80)
