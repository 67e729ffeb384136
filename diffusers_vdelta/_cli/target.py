"""From flags to a target of any kind, for every command; and `vdelta target`, which saves one."""

import re
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from .._files.formats import is_clip, progress
from .._files.grids import is_grid_file
from .._files.image_files import image_files
from .._files.images import ImageLike
from .._files.writing import together
from .._targets import storage
from .._targets.block.target import BlockTarget
from .._targets.clip.target import ClipTarget
from .._targets.histogram.target import HistogramTarget
from .._targets.target import Target
from . import report
from .files import check_figure, check_outputs

# The flags that each kind of target takes.
_PICTURE = ("invert", "background", "tones", "crop", "ignore")
_BLOCKS = ("blocks", "delta", "channels", "exposure", *_PICTURE)
_HISTOGRAM = ("bins", "background", "ignore")
_GRID = ("blocks", "delta", "brightness", "exposure")
_ALL = (*_BLOCKS, "kind", "bins", "bin_delta", "brightness", "frame")


def run(args: Namespace) -> int:
    if args.out and args.out.suffix.lower() != ".json":
        raise ValueError(
            f"A target is saved as JSON, so end {args.out} in .json. --preview draws it."
        )
    files = [path for path in (args.out, args.preview) if path]
    check_figure(args.preview)
    check_outputs(files, args.overwrite, inputs_of(args))
    target = target_from(args, any_kind=True)
    with together(files) as partial:
        if args.out:
            target.save(partial[args.out])
        if args.preview:
            target.plot(partial[args.preview])
    print(repr(target))
    if files:
        print(f"Wrote {' and '.join(map(str, files))}")
    else:
        print("Pass --out to save it, or --preview to draw it.")
    return 0


def target_from(args: Namespace, any_kind: bool = False) -> Target:
    flags, path = _Flags(args), args.target or args.reference
    target: Target
    if args.follow:
        if args.reference is None or args.frame is not None:
            raise ValueError(
                "--follow takes every frame of a video. Name it with --reference alone."
            )
        target = ClipTarget.following(path, partial(_of_kind, flags=flags), args.window or 1)
    elif args.keyframe:
        target = ClipTarget(_keyframes(args, flags), args.window or 1)
    elif args.target and (not is_grid_file(path) or storage.is_json(path)):
        flags.refuse_unused("goes with --reference; a --target has its own.")
        target = Target.load(path)
    elif _is_saved(path):
        raise ValueError(f"{path} is not a picture or a grid. Pass a saved target as --target.")
    else:
        target = _from_reference(path, flags)
    flags.refuse_unused(
        "does not apply to this target. --brightness is for a grid, which also takes --delta, "
        "--exposure and --blocks. --bins is for --kind histogram, which also takes --delta, "
        "--background and --ignore. --bin-delta is for --kind both, and --frame for a video. Saved "
        "targets take none."
    )
    if target.reads != "pixels" and not any_kind:
        raise ValueError(
            f"{path} describes the {target.reads}. This command takes targets on pixels."
        )
    if args.window and not (args.keyframe or args.follow):
        if target.is_clip:
            raise ValueError(f"{path} is a clip's target, with a --window of its own.")
        target = ClipTarget(target, args.window)
    return target


def inputs_of(args: Namespace) -> Iterator[Path]:
    """The files that the target is made from."""
    keyframes = (Path(name) for _, name in args.keyframe or ())
    for path in (args.reference, args.target, args.blocks, args.ignore, *keyframes):
        if isinstance(path, Path):
            yield from image_files(path)


class _Flags:
    """The flags that were given, and which of them nothing has taken."""

    def __init__(self, args: Namespace):
        self._given = {name: value for name in _ALL if (value := vars(args)[name]) is not None}
        self.unused = list(self._given)

    def take(self, *names: str) -> dict[str, Any]:
        self.unused = [name for name in self.unused if name not in names]
        return {name: self._given[name] for name in names if name in self._given}

    def refuse_unused(self, cause: str) -> None:
        if self.unused:
            raise ValueError(f"--{self.unused[0].replace('_', '-')} {cause}")


def _keyframes(args: Namespace, flags: _Flags) -> dict[int, Target]:
    keyframes = {}
    for frame, name in args.keyframe:
        if not re.fullmatch(r"-?\d+", frame) or int(frame) in keyframes:
            raise ValueError(
                f"--keyframe takes each frame's number once, and then a file; got {frame} {name}."
            )
        path = Path(name)
        keyframes[int(frame)] = (
            Target.load(path) if _is_saved(path) else _from_reference(path, flags)
        )
    return keyframes


def _from_reference(path: Path, flags: _Flags) -> Target:
    if is_grid_file(path):
        return BlockTarget.from_masses(path, **flags.take(*_GRID))
    frame = flags.take("frame").get("frame") if is_clip(path) else None
    if is_clip(path) and frame is None:
        report("note", f"The reference is the first frame of {path}. --frame picks another.")
    return _of_kind(path, flags, frame)


def _of_kind(source: ImageLike, flags: _Flags, frame: int | str | None = None) -> Target:
    kind = flags.take("kind").get("kind", "blocks")
    if kind == "blocks":
        return _from_pictures(BlockTarget, source, frame, flags.take(*_BLOCKS))
    if flags.take("invert", "tones", "crop"):
        raise ValueError(
            "--invert, --tones and --crop are for --kind blocks. Edit the picture itself."
        )
    delta = flags.take("bin_delta").get("bin_delta")
    if delta is None and kind == "histogram":
        delta = flags.take("delta").get("delta")
    options = flags.take(*_HISTOGRAM) | {"delta": delta}
    histogram = _from_pictures(HistogramTarget, source, frame, options)
    if kind == "histogram":
        return histogram
    return histogram & _from_pictures(BlockTarget, source, frame, flags.take(*_BLOCKS))


def _from_pictures(
    kind: type[BlockTarget | HistogramTarget],
    source: ImageLike,
    frame: int | str | None,
    options: dict[str, Any],
) -> Target:
    """From one picture or frame, or the average of a folder's or of "all" frames."""
    if isinstance(source, Path) and source.is_dir():
        pictures = progress(list(image_files(source)), "Reading the reference")
        return kind.from_images(pictures, **options)
    if frame == "all":
        return kind.from_images(source, **options)
    if frame is not None:
        options["frame"] = frame
    return kind.from_image(source, **options)


def _is_saved(path: Path) -> bool:
    return path.suffix.lower() == ".json"
