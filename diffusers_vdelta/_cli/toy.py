"""`vdelta toy`."""

import math
from argparse import Namespace

import numpy as np

from .._io.files import together, write_csv
from .._logging.figures import save
from ..toy import ToyPipeline, ToyScheduler, compare
from ..toy._experiment import COLUMNS
from ..toy._figures import NAMES, curves, snapshots
from .outputs import check_outputs, is_report


def run(args: Namespace) -> int:
    files = [args.out / f"figure{n}.{suffix}" for n in (1, 2) for suffix in ("png", "pdf")]
    table = args.out / "metrics.csv"
    check_outputs([*files, table], args.overwrite, is_own=lambda path: is_report(path, COLUMNS))
    scheduler = ToyScheduler(args.kernel, args.beta, args.sigma, args.alpha, args.noise)
    pipe = ToyPipeline(scheduler, args.size, args.blocks[0], args.blocks[1], args.pattern)
    pipe.set_progress_bar_config(disable=None, leave=False)
    start = np.random.default_rng(args.seed).random((args.size, args.size))
    runs = compare(pipe, start, args.steps, args.delta, args.seed, math.ceil(args.steps / 4))

    rows = (
        dict(zip(COLUMNS, (name, step, *values), strict=True))
        for name, trajectory in runs.items()
        for step, values in enumerate(zip(*trajectory.curves.values(), strict=True))
    )
    figures = {"figure1": snapshots(pipe.data, runs), "figure2": curves(runs)}
    with together([*files, table]) as partial:
        write_csv(partial[table], COLUMNS, rows)
        for path in files:
            save(figures[path.stem], partial[path])
    for name, trajectory in runs.items():
        last = ", ".join(f"{key} {curve[-1]:.6f}" for key, curve in trajectory.curves.items())
        print(f"{NAMES[name]:>9}, step {args.steps}: {last}")
    print(f"Wrote figure1, figure2 (PNG and PDF) and metrics.csv to {args.out}")
    return 0
