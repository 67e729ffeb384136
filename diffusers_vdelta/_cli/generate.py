"""`vdelta generate`, in one process or in each of those that `accelerate launch` starts."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.tracking import get_available_trackers
from tqdm import tqdm

from .._io.files import write_csv
from .._logging.log import COLUMNS, VDeltaLog
from .._steering.constrain import constrain
from .._steering.wrapper import VDeltaScheduler
from .._targets.block import storage
from .._targets.block.target import BlockTarget
from .._targets.functions import measure
from .common import target_from
from .folder import Folder
from .main import report
from .models import call_arguments, load_pipeline

_SETTINGS = (
    "model",
    "prompt",
    "class_label",
    "height",
    "width",
    "steps",
    "renoise",
    "seed",
    "dtype",
)


def _generator(seed: int, index: int) -> torch.Generator:
    state = np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def _make(
    pipe: Any, target: BlockTarget, args: Namespace, batch: list[int], folder: Folder
) -> None:
    generators = [_generator(args.seed, index) for index in batch]
    with constrain(pipe, target, renoise=args.renoise) as log:
        images = pipe(**call_arguments(pipe, args, len(batch)), generator=generators).images
    rows, in_band = log.rows, measure(images, target).in_band
    for i, (index, image) in enumerate(zip(batch, images, strict=True)):
        if in_band[i]:
            folder.add(index, image, (row for row in rows if row["image"] == i))


def run(args: Namespace) -> int:
    target = target_from(args)
    settings = {name: vars(args)[name] for name in _SETTINGS}
    folder = Folder(args.out, {**settings, "target": storage.to_dict(target._spec)})
    if not args.overwrite:
        folder.check()
    if args.tracker and args.tracker not in map(str, get_available_trackers()):
        raise ValueError(f"--tracker {args.tracker} needs its package: pip install {args.tracker}")
    accelerator = Accelerator(cpu=args.device == "cpu", log_with=args.tracker, project_dir=args.out)
    device = accelerator.device if args.device in (None, accelerator.device.type) else args.device
    pipe = load_pipeline(args.model, device, args.dtype)
    # Refuse bad flags before anything is written or removed.
    VDeltaScheduler.wrap(pipe.scheduler, target, renoise=args.renoise)
    call_arguments(pipe, args, 1)

    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        folder.prepare(args.overwrite)
    accelerator.wait_for_everyone()
    own = range(accelerator.process_index, args.count, accelerator.num_processes)
    missing = [index for index in own if not folder.has(index)]
    size = args.batch_size or (1 if args.model else 16)
    with tqdm(total=len(missing), unit="image", disable=not accelerator.is_main_process) as bar:
        for start in range(0, len(missing), size):
            _make(pipe, target, args, missing[start : start + size], folder)
            bar.update(len(missing[start : start + size]))
    accelerator.wait_for_everyone()
    status = _conclude(args, folder, accelerator) if accelerator.is_main_process else 0
    accelerator.end_training()
    return status


def _conclude(args: Namespace, folder: Folder, accelerator: Accelerator) -> int:
    """Merge the logs, and say what the folder holds."""
    if log := VDeltaLog._from_rows(folder.rows()):
        write_csv(args.out / "metrics.csv", COLUMNS, folder.rows())
        log.plot(args.out / "logs" / "metrics.png")  # apart, so that the folder can be scored
        if args.tracker:
            accelerator.init_trackers("vdelta")
            log.to_tracker(accelerator)
    if lost := sum(not folder.has(index) for index in range(args.count)):
        report("error", f"{lost} of {args.count} images were outside the band and were not saved.")
        return 1
    print(f"{args.out} holds {args.count} images within the band, and metrics.csv")
    return 0
