"""`vdelta generate`: fill a folder with images in the band. A rerun makes only what it lacks.

It runs in one process, or in each of those that `accelerate launch` starts. With --overwrite, the
new results wait in a hidden draft of the folder until all of them are made.
"""

import csv
import hashlib
import json
import math
import re
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.tracking import get_available_trackers
from PIL import Image
from tqdm import tqdm

from .._constrain import constrain
from .._files.formats import VIDEO_OUTPUTS, require_pyav
from .._files.images import InMemory
from .._files.media import WriteOptions
from .._files.writing import (
    read_json,
    replace,
    signature_of,
    signing,
    sweep,
    together,
    write_csv,
    write_text,
)
from .._log import COLUMNS, VDeltaLog, from_csv
from .._targets.functions import measure
from .._targets.saving import OutsideBandError, enforce_media
from .._targets.storage import Fields, without_thumbnails
from .._targets.target import Target
from . import report
from .files import check_figure, check_outputs, foreign, is_report
from .pipeline import PipelineCaller, Result, given_arguments, load_pipeline
from .target import inputs_of, target_from

_VERSION = 3  # of run.json
_SETTINGS = (
    *("model", "prompt", "class_label", "height", "width", "steps", "renoise", "seed", "dtype"),
    *("variant", "scheduler", "guidance_scale", "negative_prompt", "guide", "tries"),
    *("format", "lossless"),
)
_LATER = ("tries", "format", "lossless", "fps")  # settings that earlier runs did not store

_SIGNATURE = "vdelta generate"
_NUMBER = r"(?:\d{5}|[1-9]\d{5,})"
_SUFFIXES = (".png", ".mp4", ".mov", ".mkv", ".webm", ".gif", ".webp")
_OWN_NAME = re.compile(rf"{_NUMBER}(\.csv|{'|'.join(_SUFFIXES)})|metrics\.(png|csv)|run\.json")


def run(args: Namespace) -> int:
    _check_format(args)
    given, target = given_arguments(args), target_from(args)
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
            batch = missing[start : start + size]
            log = _make(call, target, args, batch, work)
            bar.update(len(batch))
    accelerator.wait_for_everyone()

    status = 0
    if accelerator.is_main_process:
        status = _conclude(args, target, folder, work, accelerator)
        if sheet and missing:
            log.sheet(sheet)
        elif sheet:
            report("note", "Every image was there already, so --sheet has no run to draw.")
    accelerator.end_training()
    return status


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


def _sheet_to_draw(args: Namespace, folder: "OutputFolder") -> Path | None:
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


def _make(
    call: PipelineCaller, target: Target, args: Namespace, batch: list[int], folder: "OutputFolder"
) -> VDeltaLog:
    """Sample the results that have the numbers `batch`, and save those that are in the band."""
    options = {k: v for k in ("renoise", "guide", "tries") if (v := folder.settings[k]) is not None}
    try:
        with constrain(call.pipe, target, **options) as log:
            results = call([_generator(args.seed, index) for index in batch])
    except TypeError as error:  # a scheduler or a pipeline that cannot be steered
        raise ValueError(str(error)) from error
    count, steps = len(batch), [list(rows) for _, rows in groupby(log, lambda row: row["step"])]
    for i, (index, result) in enumerate(zip(batch, results, strict=True)):
        # For each step, this result's rows: one for each of its frames.
        own = [rows[i * len(rows) // count : (i + 1) * len(rows) // count] for rows in steps]
        if not _is_in_band(result, target, own[-1] if own else [], call.has_picture):
            continue
        worst_frames = (max(rows, key=lambda row: row["max_deviation_after"]) for rows in own)
        stem = folder.begin(index, worst_frames)
        with signing(_SIGNATURE):
            if args.format:
                _save_video(result, stem.with_suffix(f".{args.format}"), target, args)
            else:
                _save_pictures(result, stem)
    return log


def _generator(seed: int, index: int) -> torch.Generator:
    state = np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def _is_in_band(
    result: Result, target: Target, last: list[dict[str, float]], has_input: bool
) -> bool:
    """Frames that the pipeline pins to an input picture are excused: `constrain` warns of them."""
    in_band = measure(result, target).in_band
    if has_input and len(last) == len(in_band) and in_band.any():
        in_band |= torch.tensor([row["pass_change"] == 0 for row in last])
    return bool(in_band.all())


def _save_pictures(result: Result, stem: Path) -> None:
    """The first frame comes last, so that a clip that has one is complete."""
    if isinstance(result, Image.Image):
        files = {stem.with_suffix(".png"): result}
    else:
        files = {stem / f"{i:05d}.png": frame for i, frame in enumerate(result)}
    for path, image in reversed(files.items()):
        with together([path]) as partial:
            image.save(partial[path], "PNG")


def _save_video(result: Result, path: Path, target: Target, args: Namespace) -> None:
    """Corrected again, if that is what it takes for the file to be in the band."""
    if isinstance(result, Image.Image):
        raise ValueError("--format is for video models, and this one makes pictures. Leave it out.")
    options = WriteOptions(bool(args.lossless), args.fps)
    try:
        enforce_media([InMemory(frame) for frame in result], [path], target, options)
    except OutsideBandError as error:
        report("error", error)


def _conclude(
    args: Namespace,
    target: Target,
    folder: "OutputFolder",
    work: "OutputFolder",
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
    if log := from_csv(folder.rows(), target):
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


class OutputFolder:
    """run.json has the settings; each image is 00000.png, with its rows in logs/00000.csv.

    A clip is a folder, 00000/, of such images, or a file such as 00000.mp4. Whatever else is there
    belongs to the user.
    """

    def __init__(self, path: Path, settings: Fields):
        self.path, self._run = path, path / "run.json"
        self.settings = json.loads(json.dumps({"version": _VERSION, **settings}))
        self.table, self.plot = path / "metrics.csv", path / "logs" / "metrics.png"
        self._saved, self._is_begun = _load(self._run), False

    def _logs(self) -> dict[int, Path]:
        logs = _numbered(self.path / "logs", ".csv")
        return {index: log for index, log in logs.items() if is_report(log, COLUMNS[:3])}

    def _pictures(self) -> Iterator[tuple[int, Path]]:
        """Videos count if this run, or the one before it, makes them in that format."""
        formats = (run.get("format") for run in (self.settings, self._saved or {}))
        for suffix in {".png", *(f".{name}" for name in formats if name)}:
            yield from _numbered(self.path, suffix).items()
        for index, clip in _numbered(self.path, "").items():
            yield from ((index, frame) for frame in _numbered(clip, ".png").values())

    def results(self) -> list[Path]:
        """Our own logs, and images that no one has edited. Before version 3, none was signed."""
        logs, all_signed = self._logs(), (self._saved or {}).get("version") == _VERSION
        pictures = [
            path
            for index, path in self._pictures()
            if (found := signature_of(path)) == _SIGNATURE
            or (index in logs and path.parent == self.path and not all_signed and not found)
        ]
        return [*pictures, *logs.values()]

    def check(self, count: int, overwrite: bool) -> None:
        """Refuse to replace the user's files, or to add to results made with other settings."""
        own = set(self.results())
        reports = [path for path in (self.table, self.plot) if path.exists()]
        # The names that this run would write to, and at which only its own results may stand.
        names = [] if own or self._saved else [self._run, *reports]
        names += [path for path in reports if not is_report(path, COLUMNS[:3])]
        names += [log for i, log in _numbered(self.path / "logs", ".csv").items() if i < count]
        names += [path for index, path in self._pictures() if index < count]
        if taken := next((path for path in names if path.exists() and path not in own), None):
            raise foreign(taken)
        if own and not overwrite:
            try:
                self.settings, self._is_begun = _resumed(self._saved, self.settings), True
            except ValueError as cause:
                raise ValueError(
                    f"{self.path} holds results {cause}. Choose another --out, or pass --overwrite."
                ) from None

    def may_write(self, path: Path) -> bool:
        """Whether a run could give one of its own pictures this name."""
        name = path.resolve().as_posix().removeprefix(f"{self.path.resolve().as_posix()}/")
        return bool(re.fullmatch(rf"({_NUMBER}/)?{_NUMBER}\.png|logs/metrics\.png", name))

    def sweep(self) -> None:
        """Remove the half-written files of a run that was killed."""
        folders = (self.path, self.path / "logs", *_numbered(self.path, "").values())
        sweep(folders, lambda path: _OWN_NAME.fullmatch(path.name))

    def has(self, index: int) -> bool:
        stem, suffix = self.path / f"{index:05d}", self.settings.get("format") or "png"
        return stem.with_suffix(f".{suffix}").exists() or (stem / "00000.png").exists()

    def begin(self, index: int, rows: Iterable[Mapping[str, object]]) -> Path:
        """Write all that comes before a result, and return the result's path without a suffix."""
        if not self._is_begun:
            write_text(self._run, json.dumps(self.settings) + "\n")
            self._is_begun = True
        log = self.path / "logs" / f"{index:05d}.csv"
        write_csv(log, COLUMNS, ({**row, "image": index} for row in rows))
        return self.path / f"{index:05d}"

    def rows(self) -> Iterator[dict[str, str]]:
        """The rows of every image in the folder."""
        for index, log in self._logs().items():
            if self.has(index):
                with log.open(newline="", encoding="utf-8-sig") as file:
                    yield from csv.DictReader(file)

    def draft(self, count: int) -> "OutputFolder":
        """A hidden folder for new results until all are made, named after the settings."""
        settings = {k: v for k, v in self.settings.items() if v is not None or k not in _LATER}
        digest = hashlib.sha256(json.dumps([settings, count]).encode()).hexdigest()
        draft = OutputFolder(self.path / f".partial-run-{digest[:12]}", self.settings)
        draft.check(count, overwrite=False)
        return draft

    def replace_with(self, draft: "OutputFolder") -> None:
        """Take the draft's results in place of ours. Until that is done, run.json says so."""
        old = self.results()
        marked = {"version": 0, "target": None, "seed": None, **(self._saved or {})}
        write_text(self._run, json.dumps({**marked, "replacing": True}) + "\n")
        new = {self.path / path.relative_to(draft.path): path for path in draft.results()}
        for path, made in new.items():
            path.parent.mkdir(exist_ok=True)
            replace(made, path)
        stale = [path for path in old if path not in new]
        _remove(stale, {path.parent for path in stale})
        write_text(self._run, json.dumps(self.settings) + "\n")
        for path in self.path.glob(".partial-run-" + "[0-9a-f]" * 12):
            spent = OutputFolder(path, {})
            spent.sweep()
            _remove([*spent.results(), spent._run], [*path.glob("*/"), path])


def _numbered(folder: Path, suffix: str) -> dict[int, Path]:
    names = (path.name.removesuffix(suffix) for path in folder.glob(f"*{suffix}"))
    numbers = sorted(int(name) for name in names if re.fullmatch(_NUMBER, name))
    return {number: folder / f"{number:05d}{suffix}" for number in numbers}


def _remove(files: Iterable[Path], folders: Iterable[Path]) -> None:
    """Remove the files, and then those of the folders that are empty."""
    for file in files:
        file.unlink(missing_ok=True)
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


# run.json


def _settings(args: Namespace, given: dict[str, object], target: Target) -> Fields:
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


def _load(path: Path) -> Fields | None:
    """None if the file is missing, damaged or another program's."""
    with suppress(OSError, ValueError):
        saved = read_json(path)
        if isinstance(saved, dict) and saved.keys() >= {"version", "target", "seed"}:
            return saved
    return None


def _resumed(saved: Fields | None, settings: Fields) -> Fields:
    """`settings`, as they continue the saved run; an error if they are another run's."""
    if saved is None:
        raise ValueError("and no readable run.json")
    if saved["version"] not in range(1, _VERSION + 1):
        raise ValueError("of a later release of diffusers-vdelta")
    if saved.get("replacing"):
        raise ValueError("that an interrupted --overwrite has partly replaced")
    if saved["version"] < 3:  # a command without --renoise meant 0, and version 1 had no such flag
        saved = {"renoise": 0.0, **saved}
        settings = {**settings, "renoise": settings["renoise"] or 0.0}
    with suppress(ValueError):
        saved = {
            **saved,
            "version": _VERSION,
            "target": Target.from_dict(saved["target"]).to_dict(),
        }
    pairs = {key: without_thumbnails([saved.get(key), value]) for key, value in settings.items()}
    if changed := [key for key, (old, new) in pairs.items() if not _same(old, new)]:
        raise ValueError(f"made with another {', '.join(changed)}")
    return settings


def _same(a: object, b: object) -> bool:
    """Equal, but for the last digits of shares, which depend on the order of summation."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-5)
    return bool(a == b)
