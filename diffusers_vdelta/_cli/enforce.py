"""`vdelta enforce`. It holds one picture, or a few frames of a clip, at a time.

Each result is signed with a digest of its inputs and the settings. So a rerun can tell which files
it would make the same again, and keeps those.
"""

import hashlib
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from .._files.formats import CLIP_OUTPUTS, OUTPUTS, VIDEO_OUTPUTS, is_clip, open_all, progress
from .._files.image_files import has_media_suffix, is_video
from .._files.media import WriteOptions
from .._files.writing import EDITED, naming, signature_of, signing, sweep
from .._targets.finishing import is_of_stopping
from .._targets.saving import OutsideBandError, Saved, enforce_media, measure_media
from .._targets.storage import rounded_json, without_thumbnails
from .._targets.target import Target
from .._warnings import Message, held, listed, release, warn
from . import report, say
from .files import check_outputs, groups, one_clip
from .target import inputs_of, target_from


class _Job(NamedTuple):
    files: list[Path]  # one picture, or the parts of a clip
    outs: list[Path]  # a result for each of them, or one for all


def run(args: Namespace) -> int:
    target = target_from(args)
    jobs = _jobs(args, target)
    bands = without_thumbnails(target.to_dict())
    settings = rounded_json([bands, args.lossless, str(args.fps)] + ["exact"] * args.exact)
    inputs = [*(file for job in jobs for file in job.files), *inputs_of(args)]
    outs = [out for job in jobs for out in job.outs]
    check_outputs(outs, True, inputs, lambda path: _may_replace(path, args.out))
    kept = set() if args.overwrite else {out for job in jobs for out in _done(job, settings)}
    waiting = [job for job in jobs if not kept.issuperset(job.outs)]
    if args.lut:
        _check_lut(args, jobs, is_done=not waiting)
        waiting = waiting if args.lut.exists() else jobs
    sweep((out.parent for out in outs), set(outs).__contains__)

    saved, status, are_in_band = 0, 0, True
    stops: dict[Path, Message] = {}
    for job in progress(waiting, "Enforcing", "file" if len(jobs) == len(outs) else "clip"):
        try:
            with signing(_signature(job.files, settings)), _putting_off(stops, job.outs[0]):
                result = _enforce(job, target, args, kept)
            saved += len(set(job.outs) - kept)
            are_in_band = are_in_band and result.is_in_band
            if result.lut_fault:
                raise ValueError(f"No table was saved to {args.lut}: {result.lut_fault}")
        except (ValueError, OSError) as error:
            report("error", error)
            status = max(status, 1 if isinstance(error, OutsideBandError) else 2)

    if stops:
        worst = max(stops.values(), key=lambda one: one.after)  # it starts with the deviation
        warn(worst.before + listed([*stops]) + worst.after)
    earlier = f"; {len(kept)} were there already" if kept else ""
    band = ", within the band," if are_in_band else ""
    say(f"Wrote {saved} of {len(outs)} files{band} to {args.out}{earlier}")
    return status


def _jobs(args: Namespace, target: Target) -> list[_Job]:
    out, suffix = args.out, args.out.suffix.lower()
    if out.is_dir() or not has_media_suffix(out):
        folders = [path for path in args.images if path.is_dir()]  # several get one each in `out`
        names = {path: path.resolve().name for path in folders} if len(folders) > 1 else {}
        return [
            _Job(files, [out / names.get(f.parent, "") / (f.stem + _suffix_for(f)) for f in files])
            for files in groups(args.images, target.is_clip)
        ]
    if suffix not in OUTPUTS:
        raise ValueError(
            f"Cannot write {out}. End its name in one of {', '.join(sorted(OUTPUTS))}."
        )
    files = one_clip(args.images)
    if len(files) > 1 and (suffix not in CLIP_OUTPUTS or suffix == ".png"):
        raise ValueError(
            f"{out} can hold one picture, and there are {len(files)} files. For --out, name a "
            "folder, or a video to join them in."
        )
    return [_Job(files, [out])]


def _suffix_for(file: Path) -> str:
    """In a folder, a picture becomes a PNG, and a video stays what it is if that can be written."""
    if not is_clip(file):
        return ".png"
    suffix = file.suffix.lower()
    if is_video(file):
        return suffix if suffix in VIDEO_OUTPUTS else ".mp4"
    return suffix if suffix in CLIP_OUTPUTS else ".png"


def _may_replace(path: Path, out: Path) -> bool:
    """Our own result, or the file that --out names outright, but never an edited result."""
    found = signature_of(path)
    return found.startswith("vdelta enforce") or (path == out and found != EDITED)


def _done(job: _Job, settings: bytes) -> list[Path]:
    """The results that an earlier run has made just as this one would. Any other is refused."""
    if existing := [out for out in job.outs if out.exists()]:
        signature = _signature(job.files, settings)
        check_outputs([out for out in existing if signature_of(out) != signature], overwrite=False)
    return existing


def _signature(files: Sequence[Path], settings: bytes) -> str:
    digest = hashlib.sha256(settings)
    for path in (path for path in files if path.is_file()):
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return f"vdelta enforce {digest.hexdigest()[:16]}"


def _check_lut(args: Namespace, jobs: list[_Job], is_done: bool) -> None:
    if args.lut.suffix.lower() != ".cube":
        raise ValueError(f"--lut writes a .cube file. End {args.lut} in .cube.")
    if len(jobs) > 1:
        raise ValueError(
            f"One table cannot hold the corrections of {len(jobs)} files. With --lut, give one "
            "picture or one clip."
        )
    check_outputs([args.lut], args.overwrite or is_done)


def _enforce(job: _Job, target: Target, args: Namespace, kept: set[Path]) -> Saved:
    files, outs = job
    name = files[0] if len(files) == 1 else f"The clip of {files[0]} to {files[-1].name}"
    sources, options = open_all(files), WriteOptions(bool(args.lossless), args.fps)
    with naming(name, [*files, *outs]):
        are_pictures = all(source.expected_length == 1 for source in sources)
        before = measure_media(sources, target).max_deviation.max() if are_pictures else None
        saved = enforce_media(sources, outs, target, options, kept, args.exact, args.lut)
    start = f"{len(saved.max_deviation)} frames, largest deviation"
    if before is not None:
        start = f"largest deviation {before:.5f},"
    say(f"{name}: {start} now {saved.max_deviation.max():.5f}")
    return saved


@contextmanager
def _putting_off(stops: dict[Path, Message], out: Path) -> Iterator[None]:
    """That results have stopped short is said once, at the end."""
    try:
        with held(is_trial=False) as said:
            yield
    finally:
        stops.update((out, one) for one in filter(is_of_stopping, said.messages))
        said.messages = [one for one in said.messages if not is_of_stopping(one)]
        release([(said, None)])
