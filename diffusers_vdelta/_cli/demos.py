"""The two commands that show the method and need no model of the user's.

`vdelta demo` samples the embedded model with and without the constraint. `vdelta toy` runs the
paper's experiment, and draws its two figures.
"""

import math
from argparse import Namespace
from itertools import count
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

from .._diffusers.embedded import FOLDER, embedded_pipeline
from .._files.colour import check_pixels
from .._files.images import Strips
from .._files.writing import together, write_csv
from .._log import COLUMNS, VDeltaLog
from .._plots import LABELS, save, sheet
from .._scheduler import Mode, VDeltaScheduler
from .._targets.block.target import BlockTarget
from .._targets.functions import measure
from ..toy._pipeline import ToyPipeline, Trajectory, compare
from ..toy._scheduler import ToyScheduler
from .files import check_outputs, is_report

_DELTA, _STEPS, _SIDE = 0.002, 25, 28  # of the demo

_TOY_SIZE = 128
_TOY_COLUMNS = ("run", "step", "V", "V_delta", "E_block", "E_pix")
_NAMES = {"base": "plain", "proj": "projected"}


def run_demo(args: Namespace) -> int:
    out = args.out or _new_folder()
    files = [out / name for name in ("sheet.png", "metrics.png", "metrics.csv")]
    check_outputs(files, args.overwrite, is_own=lambda path: is_report(path, COLUMNS[:3]))
    with Image.open(FOLDER / "references.png") as strip:
        references = np.hsplit(np.array(strip), strip.width // _SIDE)
    targets = [BlockTarget.from_image(image, (4, 4), _DELTA) for image in references]

    pipe = embedded_pipeline()
    pipe.set_progress_bar_config(leave=False)

    def sample(mode: Mode) -> tuple[list[Image.Image], VDeltaLog]:
        pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, targets, mode)
        images = pipe(len(targets), torch.Generator().manual_seed(0), _STEPS).images
        return images, pipe.scheduler.log

    (plain, plain_log), (constrained, log) = sample("observe"), sample("signal")

    blocks = [image.reshape(4, _SIDE // 4, 4, -1).mean((1, 3)) for image in references]
    rows = {"reference\nblocks": blocks, "plain": plain, "constrained": constrained}
    with together(files) as partial:
        save(sheet(rows), partial[files[0]])
        log.plot(partial[files[1]], compare={"plain": plain_log})
        log.to_csv(partial[files[2]])

    before, after = measure(plain, targets), measure(constrained, targets)
    print(f"The worst block of each image, against delta = {_DELTA}:")
    for i, (free, held) in enumerate(zip(before.max_deviation, after.max_deviation, strict=True)):
        verdict = "in the band" if after.in_band[i] else "OUTSIDE the band"
        print(f"  image {i}: plain {free:.5f}, constrained {held:.5f}, {verdict}")
    print(f"Wrote sheet.png, metrics.png and metrics.csv to {out}")
    return 0 if after.in_band.all() else 1


def _new_folder() -> Path:
    folders = (Path("vdelta-demo" if n == 1 else f"vdelta-demo-{n}") for n in count(1))
    return next(folder for folder in folders if not folder.exists())


def run_toy(args: Namespace) -> int:
    files = [args.out / f"figure{n}.{suffix}" for n in (1, 2) for suffix in ("png", "pdf")]
    table = args.out / "metrics.csv"
    inputs = [args.reference] if args.reference else []
    check_outputs([*files, table], args.overwrite, inputs, lambda f: is_report(f, _TOY_COLUMNS))
    scheduler = ToyScheduler(args.kernel, args.beta, args.sigma, args.alpha, args.noise)
    size, (rows, columns) = args.size or _TOY_SIZE, args.blocks
    pipe = ToyPipeline(scheduler, size, rows, columns, args.pattern or "checkerboard")
    if args.reference:
        pipe.data = _picture(args.reference, args.size)
    pipe.set_progress_bar_config(disable=None, leave=False)
    start = np.random.default_rng(args.seed).random(pipe.data.shape)
    runs = compare(pipe, start, args.steps, args.delta, args.seed, math.ceil(args.steps / 4))

    lines = (
        dict(zip(_TOY_COLUMNS, (name, step, *values), strict=True))
        for name, trajectory in runs.items()
        for step, values in enumerate(zip(*trajectory.curves.values(), strict=True))
    )
    figures = {"figure1": _snapshots(pipe.data, runs), "figure2": _curves(runs)}
    with together([*files, table]) as partial:
        write_csv(partial[table], _TOY_COLUMNS, lines)
        for path in files:
            save(figures[path.stem], partial[path])
    for name, trajectory in runs.items():
        last = ", ".join(f"{key} {curve[-1]:.6f}" for key, curve in trajectory.curves.items())
        print(f"{_NAMES[name]:>9}, step {args.steps}: {last}")
    print(f"Wrote figure1, figure2 (PNG and PDF) and metrics.csv to {args.out}")
    return 0


def _picture(path: Path, size: int | None) -> Tensor:
    """In grey, (H, W), with a longer side of `size`. By default it is only ever shrunk."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. The toy takes one picture as --reference.")
    x = torch.cat([strip.double().mean(1, keepdim=True) for _, strip in Strips(path)], 2)
    if not x.any():
        raise ValueError(f"{path} is all black, so it has no light to share out. Use another.")
    scale = (size or min(_TOY_SIZE, max(x.shape))) / max(x.shape)
    height, width = (max(round(side * scale), 1) for side in x.shape[2:])
    check_pixels(height, width, "The toy image")
    return interpolate(x, (height, width), mode="bilinear", antialias=True)[0, 0].clamp(0, 1)


def _snapshots(data: Tensor, runs: dict[str, Trajectory]) -> Figure:
    """Figure 1: the data image, then each run's states, on one grey scale."""
    columns = len(runs["base"].states) + 1
    figure = Figure(figsize=(1.5 * columns, 3.5))
    for row, (name, run) in enumerate(runs.items()):
        panels = {f"{_NAMES[name]}, n = {n}": p * data.sum() for n, p in run.states.items()}
        for column, (title, image) in enumerate({"data": data, **panels}.items()):
            box = ((column + 0.04) / columns, 0.51 - row / 2, 0.92 / columns, 0.4)
            axis = figure.add_axes(box)
            axis.imshow(image, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axis.set_axis_off()
            axis.set_title(title, fontsize=9, y=1)
    return figure


def _curves(runs: dict[str, Trajectory]) -> Figure:
    """Figure 2: V, V_δ and E_block against the step."""
    figure = Figure(figsize=(6, 6))
    figure.subplots_adjust(0.14, 0.08, 0.97, 0.97, hspace=0.12)
    axes = figure.subplots(3, sharex=True)
    for axis, (metric, label) in zip(axes, LABELS.items(), strict=True):
        axis.set_ylabel(label)
        for name, run in runs.items():
            axis.plot(run.curves[metric], "-" if name == "base" else "--", label=_NAMES[name])
    axes[-1].set_xlabel("step")
    axes[0].legend()
    return figure
