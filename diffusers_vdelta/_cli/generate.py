"""`vdelta generate`, in one process or in each of those that `accelerate launch` starts."""

import hashlib
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.tracking import get_available_trackers
from diffusers import DiffusionPipeline
from PIL import Image
from tqdm import tqdm

from .._constrain import constrain
from .._files.formats import VIDEO_OUTPUTS, require_pyav
from .._files.images import InMemory
from .._files.media import WriteOptions
from .._files.writing import signing, together, write_csv
from .._log import COLUMNS, VDeltaLog
from .._targets.functions import measure
from .._targets.saving import OutsideBandError, enforce_media
from .._targets.target import Target
from .call import PipelineCaller, Result, given_arguments
from .console import report
from .folder import SIGNATURE, OutputFolder
from .models import load_pipeline
from .outputs import check_figure, check_outputs
from .settings import Settings
from .targets import inputs_of, target_from

_SETTINGS = (
    *("model", "prompt", "class_label", "height", "width", "steps", "renoise", "seed", "dtype"),
    *("variant", "scheduler", "guidance_scale", "negative_prompt", "guide", "tries"),
    *("format", "lossless"),
)


def _settings(args: Namespace, given: dict[str, object], target: Target) -> Settings:
    """The settings that decide the images. An input picture is stored as a hash of its pixels."""
    pictures = {
        name: f"{value.width}x{value.height} sha256:{hashlib.sha256(value.tobytes()).hexdigest()}"
        for name, value in given.items()
        if isinstance(value, Image.Image)
    }
    return {
        **{name: vars(args)[name] for name in _SETTINGS},
        "fps": args.fps and str(args.fps),
        "image": pictures.get("image"),
        "mask": pictures.get("mask_image"),
        "set": {name: pictures.get(name, value) for name, value in sorted(dict(args.set).items())}
        or None,
        "target": target.to_dict(),
    }


def _generator(seed: int, index: int) -> torch.Generator:
    state = np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def _steps(log: VDeltaLog, i: int, count: int) -> list[list[dict[str, float]]]:
    """For each step, the rows of result `i` of `count`: one for each of its frames."""
    steps: dict[int, list[dict[str, float]]] = {}
    for row in log:
        steps.setdefault(row["step"], []).append(row)
    return [rows[i * len(rows) // count : (i + 1) * len(rows) // count] for rows in steps.values()]


def _is_in_band(
    result: Result, target: Target, last: list[dict[str, float]], has_input: bool
) -> bool:
    """Frames that the pipeline pins to an input picture are excused: `constrain` warns of them."""
    in_band = measure(result, target).in_band
    if has_input and len(last) == len(in_band) and in_band.any():
        in_band |= torch.tensor([row["pass_change"] == 0 for row in last])
    return bool(in_band.all())


def _save_video(result: Result, target: Target, args: Namespace, path: Path) -> None:
    """Corrected again, if that is what it takes for the file to be in the band."""
    if isinstance(result, Image.Image):
        raise ValueError("--format is for video models, and this one makes pictures. Leave it out.")
    options = WriteOptions(bool(args.lossless), args.fps)
    try:
        with signing(SIGNATURE):
            enforce_media([InMemory(frame) for frame in result], [path], target, options)
    except OutsideBandError as error:
        report("error", error)


def _check_format(args: Namespace) -> None:
    """Before the model is loaded."""
    if args.out.suffix.lower() in VIDEO_OUTPUTS and not args.out.is_dir():
        raise ValueError(
            f"--out names a folder. For videos in it, pass --format {args.out.suffix[1:].lower()}."
        )
    if not args.format and (args.fps or args.lossless):
        raise ValueError("--fps and --lossless go with --format, such as --format mp4.")
    if args.format == "gif" and args.lossless:
        raise ValueError("A GIF cannot be lossless. Use --format webp or mkv.")
    if f".{args.format}" in VIDEO_OUTPUTS:
        require_pyav(args.out / f"00000.{args.format}")


def _make(
    pipe: DiffusionPipeline,
    call: PipelineCaller,
    target: Target,
    args: Namespace,
    batch: list[int],
    folder: OutputFolder,
) -> VDeltaLog:
    options = {k: v for k in ("renoise", "guide", "tries") if (v := folder.settings[k]) is not None}
    try:
        with constrain(pipe, target, **options) as log:
            results = call([_generator(args.seed, index) for index in batch])
    except TypeError as error:  # a scheduler or a pipeline that cannot be steered
        raise ValueError(str(error)) from error
    for i, (index, result) in enumerate(zip(batch, results, strict=True)):
        steps = _steps(log, i, len(batch))
        if _is_in_band(result, target, steps[-1] if steps else [], call.has_picture):
            worst = (max(rows, key=lambda row: row["max_deviation_after"]) for rows in steps)
            if args.format:
                _save_video(result, target, args, folder.begin(index, worst, args.format))
            else:
                folder.add(index, result, worst)
    return log


def _sheet_to_draw(args: Namespace, folder: OutputFolder) -> Path | None:
    """The path of --sheet, or None if an earlier part of this run has drawn it."""
    check_figure(args.sheet)
    if folder.may_write(args.sheet):
        raise ValueError(f"{args.sheet} is the name of a result. Choose another for --sheet.")
    if args.sheet.exists() and not args.overwrite and folder.results():
        report("note", f"{args.sheet} exists, and is kept.")
        return None
    inputs = [*inputs_of(args), *filter(None, [args.image, args.mask])]
    check_outputs([args.sheet], args.overwrite, inputs)
    return args.sheet


def run(args: Namespace) -> int:
    _check_format(args)
    given = given_arguments(args)
    target = target_from(args)
    folder = OutputFolder(args.out, _settings(args, given, target))
    check_outputs([folder.table, folder.plot], overwrite=True)
    folder.check(args.count, args.overwrite)
    sheet = args.sheet and _sheet_to_draw(args, folder)
    work = folder.draft(args.count) if args.overwrite and folder.results() else folder
    if args.tracker and args.tracker not in map(str, get_available_trackers()):
        raise ValueError(f"--tracker {args.tracker} needs its package: pip install {args.tracker}")
    accelerator = Accelerator(cpu=args.device == "cpu", log_with=args.tracker, project_dir=args.out)
    device = accelerator.device if args.device in (None, accelerator.device.type) else args.device
    pipe = load_pipeline(args, device)
    call = PipelineCaller(pipe, given if args.model else {"num_inference_steps": 25} | given)

    if accelerator.is_main_process:
        folder.sweep()
    accelerator.wait_for_everyone()
    own = range(accelerator.process_index, args.count, accelerator.num_processes)
    missing = [index for index in own if not work.has(index)]
    size = args.batch_size or (1 if args.model else 16)
    with tqdm(total=len(missing), unit="image", disable=not accelerator.is_main_process) as bar:
        for start in range(0, len(missing), size):
            log = _make(pipe, call, target, args, missing[start : start + size], work)
            bar.update(len(missing[start : start + size]))
    accelerator.wait_for_everyone()
    status = (
        _conclude(args, target, folder, work, accelerator) if accelerator.is_main_process else 0
    )
    if sheet and accelerator.is_main_process:
        if missing:
            log.sheet(sheet)
        else:
            report("note", "Every image was there already, so --sheet has no run to draw.")
    accelerator.end_training()
    return status


def _conclude(
    args: Namespace,
    target: Target,
    folder: OutputFolder,
    work: OutputFolder,
    accelerator: Accelerator,
) -> int:
    """Put the results in their place, merge the logs, and say what the folder holds."""
    lost = sum(not work.has(index) for index in range(args.count))
    problem = f"{lost} of {args.count} images were outside the band and were not saved."
    if work is not folder:
        if lost:
            rest = f" The other new ones are in {work.path}." if lost < args.count else ""
            report("error", f"{problem} The earlier results are kept.{rest}")
            return 1
        folder.check(args.count, overwrite=True)  # the user may have edited one meanwhile
        folder.replace_with(work)
    if log := VDeltaLog._from_rows(folder.rows(), target):
        with together([folder.table, folder.plot]) as partial:
            write_csv(partial[folder.table], COLUMNS, folder.rows())
            log.plot(partial[folder.plot])
        if args.tracker:
            accelerator.init_trackers("vdelta")
            log.to_tracker(accelerator)
    if lost:
        report("error", problem)
        return 1
    kind = "videos" if args.format else "images"
    print(f"{args.out} holds {args.count} {kind} within the band, and metrics.csv")
    return 0
