"""`vdelta demo`."""

from argparse import Namespace
from itertools import count
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from .._diffusers.embedded import FOLDER, embedded_pipeline
from .._files.writing import together
from .._log import COLUMNS, VDeltaLog
from .._plots import save, sheet
from .._scheduler import Mode, VDeltaScheduler
from .._targets.block.target import BlockTarget
from .._targets.functions import measure
from .outputs import check_outputs, is_report

_DELTA, _STEPS, _SIDE = 0.002, 25, 28


def _new_folder() -> Path:
    folders = (Path("vdelta-demo" if n == 1 else f"vdelta-demo-{n}") for n in count(1))
    return next(folder for folder in folders if not folder.exists())


def run(args: Namespace) -> int:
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
