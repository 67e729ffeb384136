"""`vdelta toy`."""

import math
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._files.colour import check_pixels
from .._files.images import Strips
from .._files.writing import together, write_csv
from .._plots import save
from ..toy import ToyPipeline, ToyScheduler, compare
from ..toy._experiment import COLUMNS
from ..toy._figures import NAMES, curves, snapshots
from .outputs import check_outputs, is_report

_SIZE = 128


def _picture(path: Path, size: int | None) -> Tensor:
    """In grey, (H, W), with a longer side of `size`. By default it is only ever shrunk."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. The toy takes one picture as --reference.")
    x = torch.cat([strip.double().mean(1, keepdim=True) for _, strip in Strips(path)], 2)
    if not x.any():
        raise ValueError(f"{path} is all black, so it has no light to share out. Use another.")
    scale = (size or min(_SIZE, max(x.shape))) / max(x.shape)
    height, width = (max(round(side * scale), 1) for side in x.shape[2:])
    check_pixels(height, width, "The toy image")
    return interpolate(x, (height, width), mode="bilinear", antialias=True)[0, 0].clamp(0, 1)


def run(args: Namespace) -> int:
    files = [args.out / f"figure{n}.{suffix}" for n in (1, 2) for suffix in ("png", "pdf")]
    table = args.out / "metrics.csv"
    check_outputs(
        [*files, table],
        args.overwrite,
        [args.reference] * bool(args.reference),
        is_own=lambda path: is_report(path, COLUMNS),
    )
    scheduler = ToyScheduler(args.kernel, args.beta, args.sigma, args.alpha, args.noise)
    rows, columns = args.blocks
    pipe = ToyPipeline(scheduler, args.size or _SIZE, rows, columns, args.pattern or "checkerboard")
    if args.reference:
        pipe.data = _picture(args.reference, args.size)
    pipe.set_progress_bar_config(disable=None, leave=False)
    start = np.random.default_rng(args.seed).random(pipe.data.shape)
    runs = compare(pipe, start, args.steps, args.delta, args.seed, math.ceil(args.steps / 4))

    lines = (
        dict(zip(COLUMNS, (name, step, *values), strict=True))
        for name, trajectory in runs.items()
        for step, values in enumerate(zip(*trajectory.curves.values(), strict=True))
    )
    figures = {"figure1": snapshots(pipe.data, runs), "figure2": curves(runs)}
    with together([*files, table]) as partial:
        write_csv(partial[table], COLUMNS, lines)
        for path in files:
            save(figures[path.stem], partial[path])
    for name, trajectory in runs.items():
        last = ", ".join(f"{key} {curve[-1]:.6f}" for key, curve in trajectory.curves.items())
        print(f"{NAMES[name]:>9}, step {args.steps}: {last}")
    print(f"Wrote figure1, figure2 (PNG and PDF) and metrics.csv to {args.out}")
    return 0
