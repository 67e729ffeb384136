"""`vdelta enforce`. It holds one image, or one clip, at a time."""

from argparse import Namespace
from pathlib import Path

import numpy as np
from PIL import Image

from .._io.files import together
from .._io.images import read
from .._targets.functions import enforce, measure
from .._targets.target import Target
from .._warnings import warn
from .console import progress, report, say
from .outputs import check_outputs, is_signed, save_image
from .sets import groups
from .targets import inputs_of, target_from

_NOT_PNG = (".jpg", ".jpeg", ".webp", ".heic", ".avif", ".gif", ".tif", ".tiff", ".bmp", ".mp4")


def _places(args: Namespace, files: list[Path]) -> dict[Path, Path]:
    """Where each result goes. Of several folders, each keeps its name."""
    suffix = "" if args.out.is_dir() else args.out.suffix.lower()
    if suffix in _NOT_PNG or (suffix == ".png" and len(files) > 1):
        raise ValueError(
            "Results are PNG files, which keep every value. For --out, name a folder or, for one "
            "image, a .png file."
        )
    if suffix == ".png":
        return {files[0]: args.out}
    folders = [path for path in args.images if path.is_dir()]
    names = {path: path.resolve().name for path in folders} if len(folders) > 1 else {}
    return {file: args.out / names.get(file.parent, "") / f"{file.stem}.png" for file in files}


def _opaque(path: Path) -> Image.Image:
    """As it will be saved: 16-bit grey, or else 8 bits."""
    batch = read(path)
    if batch.transparent:
        warn(f"{path} is partly transparent. Its result is laid over white, and is opaque.")
    x = batch.x[0].permute(1, 2, 0).squeeze(-1)
    dtype = np.uint16 if x.ndim == 2 and batch.dtype.itemsize > 1 else np.uint8
    return Image.fromarray(x.mul_(np.iinfo(dtype).max).round_().numpy().astype(dtype))


def _fix(files: list[Path], places: dict[Path, Path], target: Target) -> bool:
    """Whether they are now in the band, and so were saved."""
    name = files[0] if len(files) == 1 else f"The clip in {files[0].parent}"
    images = [_opaque(file) for file in progress(files, "Reading", "frame")]
    try:
        before = measure(images, target).max_deviation.max()
        images = enforce(images, target)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    after = measure(images, target)
    if not after.in_band.all():
        report("error", f"{name} could not be brought into the band, and was not saved.")
        return False
    with together(places[file] for file in files) as partial:
        for file, image in zip(progress(files, "Writing", "frame"), images, strict=True):
            save_image(image, partial[places[file]], "enforce")
    say(f"{name}: largest deviation {before:.5f}, now {after.max_deviation.max():.5f}")
    return True


def run(args: Namespace) -> int:
    target = target_from(args)
    work = groups(args.images, target)
    files = [file for group in work for file in group]
    places = _places(args, files)
    check_outputs(
        places.values(),
        args.overwrite,
        [*files, *inputs_of(args)],
        lambda path: path == args.out or is_signed(path, "enforce"),
    )
    saved, status = 0, 0
    for group in progress(work, "Enforcing", "image" if len(work) == len(files) else "clip"):
        try:
            done = _fix(group, places, target)
            saved, status = saved + done * len(group), max(status, not done)
        except (ValueError, OSError) as error:
            report("error", error)
            status = 2
    say(f"Wrote {saved} of {len(files)} images, within the band, to {args.out}")
    return int(status)
