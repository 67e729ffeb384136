"""`enforce` and `measure` for files: the path of a video or a folder, and `out=`.

A file is corrected into a new one, which is read back until it keeps to the target.
"""

import os
import sys
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import grid_sample

from .._device import on_one_core
from .._files.formats import (
    CLIP_OUTPUTS,
    VIDEO_OUTPUTS,
    Timeline,
    clip_name,
    is_clip,
    open_all,
    warn_of_losses,
    write_all,
    writers_for,
)
from .._files.images import Inputs, as_items, open_items
from .._files.media import MAX_FPS, Media, WriteOptions, Writer, to_pil, to_samples
from .._files.writing import PathLike, naming, same_file, set_aside, together, write_text, writing
from .._projection import Metrics
from .._warnings import HeldWarnings, listed, muted, numbered, warn
from .binding import first, for_each
from .clip.correction import Attempt, Correction, Pick
from .clip.sample import NeedsEveryPixel, in_turn, pixels_of, sample_of
from .frames import Chunks, Clip, Store
from .mask import Mask
from .passes import Stretch
from .report import watching_force
from .target import Target, Targets

Videos = list[list[Image.Image]]
T = TypeVar("T")

_WORTH_KEEPING = 8  # frames in a file, from which it is too much work to throw away
_LUT_NODES = 33
_LUT_FRAMES = 32  # at most, whose tables are compared
_LUT_TOLERANCE = 2  # grey levels, by which the table may miss a frame's mean pixel


class OutsideBandError(ValueError):
    """No file that is in the band could be written."""


class Saved(NamedTuple):
    max_deviation: Tensor  # of each frame
    is_in_band: bool
    lut_fault: str  # why there is no table, if one was asked for


def enforce_to_files(
    images: Inputs,
    target: Targets,
    out: PathLike | Sequence[PathLike],
    lossless: bool,
    fps: float | Fraction | None,
    exact: bool,
) -> Path | list[Path]:
    """`enforce` with `out`."""
    is_one = isinstance(out, str | os.PathLike)
    outs = [Path(out)] if isinstance(out, str | os.PathLike) else [Path(one) for one in out]
    items = as_items(images)
    joined = is_one and outs[0].suffix.lower() in CLIP_OUTPUTS
    if not joined and len(outs) != len(items):
        raise ValueError(
            f"out names {len(outs)} file(s) for {len(items)} input(s). Name one for each, or one "
            "video to join them in."
        )
    if len({path.resolve() for path in outs}) < len(outs):
        raise ValueError("out names a file twice.")
    inputs = {same_file(Path(one)) for one in items if isinstance(one, str | os.PathLike)}
    if taken := [path for path in outs if same_file(path) in inputs]:
        raise ValueError(f"{taken[0]} is one of the inputs. Write the result somewhere else.")
    if fps is not None and not (isinstance(fps, Real) and 1 / MAX_FPS <= fps <= MAX_FPS):
        raise ValueError(f"fps must be a number above 0, and at most {MAX_FPS}; got {fps!r}.")
    rate = None if fps is None else Fraction(fps).limit_denominator(1001)
    waiting, options, start = iter(outs), WriteOptions(lossless, rate), 0
    for sources, own in _clips(images, target, joined):
        with numbered(range(start, sys.maxsize)):
            paths = [*islice(waiting, len(sources))]
            start += len(enforce_media(sources, paths, own, options, exact=exact).max_deviation)
    return outs[0] if is_one else outs


@torch.no_grad()
def enforce_media(
    sources: Sequence[Media],
    outs: Sequence[Path],
    target: Target,
    options: WriteOptions,
    kept: Container[Path] = (),
    exact: bool = True,
    lut: Path | None = None,
) -> Saved:
    """Correct the clip that `sources` make up.

    `outs` has one file for the whole clip, or one for each source. All are written or none,
    but for those that are `kept` from an earlier run.
    """
    writers = writers_for(outs, sources, options)
    frames = Timeline(sources, "Reading", writers[0])
    store, folder = _store(writers[0]), outs[0].parent
    is_lossy = not all(writer.is_exact for writer in writers)
    copies: list[Media] = []  # what the last attempt has written

    @contextmanager
    def save(chunks: Chunks, attempt: Attempt) -> Iterator[tuple[Clip, Pick]]:
        frames.rewind(attempt.debands)
        write_all(writers, [*hidden.values()], _with_alpha(chunks, frames), attempt.quality)
        frames.close()
        copies[:] = open_all([*hidden.values()], [writer.times for writer in writers])
        with closing(Timeline(copies, "Checking")) as saved:
            yield _clip(saved), lambda pixels: map(torch.from_numpy, saved.at(pixels.numpy()))

    with together(outs, kept) as hidden, watching_force() as effects, ExitStack() as stack:
        if writers[0].suffix in VIDEO_OUTPUTS and target.has_correction:
            stack.enter_context(on_one_core())
        stack.callback(frames.close)
        frames.rewind(debands=is_lossy)
        few = map(torch.from_numpy, frames.at(pixels_of(_like(frames)).numpy()))
        with writing(outs[0]):
            sample = stack.enter_context(sample_of(few, _like(frames), store, folder))
        frames.rewind(debands=False)
        stack.enter_context(numbered(range(sample.length)))
        stretch = _stretch(replace(_clip(frames), store=store, is_exact=exact), target)
        correction = stack.enter_context(closing(Correction(stretch, sample, folder)))
        said, check = correction.run(save, is_lossy, any(one.is_banded for one in sources))
        if check.outside.any():
            worth_keeping = outs if sample.length >= _WORTH_KEEPING * len(outs) else []
            best = [set_aside(hidden[out], out, "outside-band") for out in worth_keeping]
            raise _failure(clip_name(sources), said, is_lossy, best)
        correction.report(said, check)
        _warn_of_exposure(outs, check.exposure_error, is_lossy)
        warn_of_losses(writers, copies)
        effects += correction.effects
        with muted():
            fault = _save_lut(correction, lut) if lut else ""
    return Saved(check.max_deviation, not (check.short.any() or correction.fades), fault)


def _store(writer: Writer) -> Store | None:
    """How the file will round values."""
    rounded, white = writer.rounded, 2**writer.bits - 1
    if rounded:
        return lambda x: torch.from_numpy(rounded(x.flatten(2).numpy())).view(x.shape)
    if writer.bits > 16:
        return lambda x: x
    return None if writer.bits == 8 else lambda x: (x * white).round_().div_(white)


def _with_alpha(chunks: Chunks, frames: Timeline) -> Iterator[np.ndarray]:
    """Each corrected frame, with the alpha that it had."""
    frames.stage = "Fitting"
    for part, y in chunks:
        frames.stage = "Writing"
        colours = y.numpy()
        yield from np.concatenate([colours, frames.alpha(part)], 1) if frames.has_alpha else colours


def _warn_of_exposure(outs: Sequence[Path], errors: Tensor, is_lossy: bool) -> None:
    if errors.any():
        path = outs[int(errors.argmax()) if len(outs) == len(errors) else 0]
        lossy = ", or name a .png, or a video with lossless=True" * is_lossy
        warn(
            f"{path} is in the band, but its brightness is up to {255 * errors.max():.2g} of 255 "
            "levels further from the target's than its exposure allows. Give exposure a larger "
            f'number or exposure="free"{lossy}.',
            path,
        )


def _failure(name: str, said: HeldWarnings, is_lossy: bool, best: list[Path]) -> OutsideBandError:
    """With the cause that the correction has warned of, if there is one."""
    causes = [f" {one.before}it{one.after}" for one in said.messages if one.is_miss][:1]
    lossy = " Lossy encoding may be the cause: name a .png, or a video with lossless=True."
    end = f". The best attempt is {listed(best)}." if best else ", and was not saved."
    text = f"{name} could not be brought into the band{end}"
    return OutsideBandError("".join([text, *causes, lossy * is_lossy]))


def _save_lut(correction: Correction, path: Path) -> str:
    """Save the correction as a 3-D lookup table, in the .cube format that editors read.

    Returns why one table cannot hold it, or "" if it was saved.
    """
    sample, steps = correction.sample, torch.linspace(0, 1, _LUT_NODES)
    nodes = torch.stack(torch.meshgrid(steps, steps, steps, indexing="ij")[::-1])[None]
    tables, frames, stride = [], [], -(-sample.length // _LUT_FRAMES)
    try:
        for index, own in enumerate(correction.changes()):
            if not all(change.is_colour_map for change in own):
                raise NeedsEveryPixel
            if index % stride == 0 and index not in correction.fades:
                colours = nodes.reshape(1, sample.like.shape[1], -1, _LUT_NODES)
                tables.append(in_turn(own, colours).view(nodes.shape))
                frames.append(sample.read(slice(index, index + 1)).expand(-1, 3, -1, -1))
    except NeedsEveryPixel:
        return (
            "the correction depends on where a pixel is, and not on its colour alone. Use --kind "
            "histogram, without --exact."
        )
    table = torch.stack(tables or [nodes]).mean(0)
    gaps = (_looked_up(own - table, x).abs().mean() for own, x in zip(tables, frames, strict=True))
    if (gap := 255 * max(gaps, default=0)) > _LUT_TOLERANCE:
        return (
            f"the correction changes from frame to frame, and one table would be {gap:.0f} levels "
            "off in some. Correct one frame, or a part of the clip with a steady cast."
        )
    rows = (" ".join(f"{v:.6f}" for v in row) for row in table.view(3, -1).T.tolist())
    write_text(path, "\n".join([f"LUT_3D_SIZE {_LUT_NODES}", *rows, ""]))
    return ""


def _looked_up(table: Tensor, x: Tensor) -> Tensor:
    """`table` is (1, 3, blue, green, red), and `x` is (1, 3, H, W)."""
    return grid_sample(table, 2 * x.movedim(1, -1)[:, None] - 1, align_corners=True)[:, :, 0]


# Without `out`


def enforce_videos(
    images: Inputs, target: Targets, enforce: Callable[[Videos, Targets], Videos]
) -> object:
    """The frames of each video as a list of PIL images, through `enforce` for such lists."""
    results: list[object] = []
    clips, videos = [], []
    for sources, own in _clips(images, target):
        if (bits := max(source.bits for source in sources)) > 8:
            warn(f"PIL images do not keep the video's {bits} bits. Pass out= to save a file.")
        clips.append((sources, own))
        videos.append([image for source in sources for image in _pil_frames(source)])
    for (sources, _), video in zip(clips, enforce(videos, [own for _, own in clips]), strict=True):
        frames = iter(video)
        for source in sources:
            found = [*islice(frames, len(source))]
            results.append(found if is_clip(source.path) else found[0])
    return type(images)(results) if isinstance(images, list | tuple) else results[0]


def _pil_frames(source: Media) -> list[Image.Image]:
    with closing(source):
        return [to_pil(to_samples(source.frame(index), 8)) for index in range(len(source))]


def read_files(images: Inputs, target: Targets, read: Callable[[Stretch], T]) -> list[T]:
    """What is `read` of each picture or clip. One of them is open at a time."""
    results, start = [], 0
    for sources, own in _clips(images, target):
        with closing(Timeline(sources, "Measuring")) as frames:
            stretch = _stretch(_clip(frames), own)
            stretch.first, start = start, start + len(frames)
            with naming(sources[0].path, [source.path for source in sources]):
                results.append(read(stretch))
    return results


def measure_media(sources: Sequence[Media], target: Target) -> Metrics:
    """The metrics of each frame of the clip that `sources` make up."""
    with closing(Timeline(sources, "Measuring")) as frames:
        return _stretch(_clip(frames), target).measure()


# Files as clips


def _clips(
    images: Inputs, target: Targets, joined: bool = False
) -> Iterator[tuple[list[Media], Target]]:
    """With one target for a clip, all of `images` make one. Otherwise each stands alone."""
    if first(target).reads != "pixels":
        raise ValueError("Files and videos take a target on pixels. Make one with from_image.")
    items = as_items(images)
    is_one = joined or (isinstance(target, Target) and target.is_clip)
    groups = [items] if is_one else [[item] for item in items]
    return zip(map(open_items, groups), for_each(target, len(groups)), strict=True)


def _clip(frames: Timeline) -> Clip:
    def read(part: slice) -> Tensor:
        return torch.from_numpy(frames.colours(part))

    def transparent(part: slice) -> list[Mask | None]:
        alpha = torch.from_numpy(frames.alpha(part)) if frames.has_alpha else None
        return Mask.transparent(alpha, part.stop - part.start)

    return Clip(len(frames), _like(frames), read, transparent=transparent)


def _like(frames: Timeline) -> Tensor:
    return torch.zeros(()).expand(1, frames.channels, *frames.size)


def _stretch(frames: Clip, target: Target) -> Stretch:
    return Stretch(frames, [target.tracks(frames.length, frames.length)], follows=target._follows)
