"""Correct files into new files, and read those back until they keep to the target."""

import shutil
from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._device import on_one_core
from ..._io.files import together, writing
from ..._io.formats import VIDEO_OUTPUTS, open_all, writer_for
from ..._io.media import Media, WriteOptions, Writer
from ..._maths.metrics import Metrics
from ..._warnings import HeldWarnings, listed, muted, numbered, warn
from ..clip.correction import Attempt, Chunks, Correction, Pick
from ..clip.sample import pixels_of, sample_of
from ..forced import watching_force
from ..frames import Clip
from ..passes import Stretch
from ..target import Target
from .frames import FileFrames, store_of
from .lut import save_lut

_WORTH_KEEPING = 8  # frames in a file, from which it is too much work to throw away


class OutsideBandError(ValueError):
    """No file that is in the band could be written."""


class Saved(NamedTuple):
    max_deviation: Tensor  # of each frame
    is_in_band: bool
    lut_fault: str  # why there is no table, if one was asked for


def _stretch(frames: Clip, target: Target) -> Stretch:
    return Stretch(frames, [target.tracks(frames.length, frames.length)], follows=target._follows)


@contextmanager
def opened(sources: Sequence[Media], target: Target) -> Iterator[Stretch]:
    """The clip that `sources` make up, to be measured."""
    with closing(FileFrames.as_they_are(sources, "Measuring")) as frames:
        yield _stretch(frames.clip, target)


def measure_media(sources: Sequence[Media], target: Target) -> Metrics:
    """The metrics of each frame of the clip that `sources` make up."""
    with opened(sources, target) as stretch:
        return stretch.measure()


class _Files:
    """The temporary files `partial`, into which `writers` put the corrected `frames`."""

    def __init__(self, frames: FileFrames, writers: list[Writer], partial: list[Path]):
        self._frames, self._writers, self._partial = frames, writers, partial
        self.saved: Sequence[Media] = ()

    def _with_alpha(self, chunks: Chunks) -> Iterator[np.ndarray]:
        self._frames.stage = "Fitting"
        for part, y in chunks:
            self._frames.stage = "Writing"
            alpha = self._frames.alpha(part)
            yield from (y if alpha is None else torch.cat([y, alpha], 1)).numpy()

    @contextmanager
    def save(self, chunks: Chunks, attempt: Attempt) -> Iterator[tuple[Clip, Pick]]:
        self._frames.rewind(attempt.debands)
        corrected = self._with_alpha(chunks)
        for writer, path in zip(self._writers, self._partial, strict=True):
            with writing(writer.path):
                writer.write(
                    path, islice(corrected, sum(map(len, writer.sources))), attempt.quality
                )
        next(corrected, None)  # the driver gives its warnings after the last frame
        self._frames.close()
        self.saved = open_all(self._partial, [writer.times for writer in self._writers])
        with closing(FileFrames.as_they_are(self.saved, "Checking")) as frames:
            yield frames.clip, frames.at


def _warn_of_losses(writers: Sequence[Writer], saved: Sequence[Media]) -> None:
    lost: dict[str, Path] = {}  # with the first file that lost it
    for writer, copy in zip(writers, saved, strict=True):
        for source in writer.sources:
            names = sorted({name for name, _ in source.details - copy.details})
            if source.has_alpha and not writer.has_alpha:
                names.append("transparency (the result is laid over white)")
            if source.bits > writer.bits:
                names.append(f"{source.bits} bits (the result has {writer.bits})")
            lost = dict.fromkeys(names, writer.path) | lost
    if lost:
        where = next(iter(lost.values()))
        more = " and the other frames do" if len(writers) > 1 else " does"
        warn(f"{where}{more} not keep the source's {', '.join(lost)}.", where)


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


def _set_aside(partial: Path, out: Path) -> Path:
    """Under a name that no file has."""
    names = (f"{out.stem[:60]}.outside-band{f'-{n}' * (n > 1)}{out.suffix}" for n in count(1))
    return Path(shutil.move(partial, next(p for p in map(out.with_name, names) if not p.exists())))


def _failure(name: str, said: HeldWarnings, is_lossy: bool, best: list[Path]) -> OutsideBandError:
    """With the cause that the driver has warned of, if there is one."""
    causes = [f" {one.before}it{one.after}" for one in said.messages if one.is_miss][:1]
    lossy = " Lossy encoding may be the cause: name a .png, or a video with lossless=True."
    end = f". The best attempt is {listed(best)}." if best else ", and was not saved."
    text = f"{name} could not be brought into the band{end}"
    return OutsideBandError("".join([text, *causes, lossy * is_lossy]))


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
    groups = [sources] if len(outs) == 1 else [[source] for source in sources]
    writers = [writer_for(out, own, options) for out, own in zip(outs, groups, strict=True)]
    if options.fps and all(source.times[-1] for source in sources):
        raise ValueError(f"{sources[0].path} keeps its own timestamps. Leave out fps=.")
    name = f"{sources[0].path}{' and the rest of its clip' * (len(sources) > 1)}"
    forms = {(writer.channels, writer.bits) for writer in writers}
    if len(forms) > 1 or any(one.channels > writers[0].channels for one in sources):
        raise ValueError(
            f"{name} differ in depth or in being grey. The frames of a clip must be alike: "
            "convert them."
        )
    has_alpha = any(writer.has_alpha for writer in writers)
    for writer in writers:
        writer.has_alpha = has_alpha
    store = store_of(writers[0].bits, writers[0].rounded)
    is_lossy = not all(writer.is_exact for writer in writers)
    with together(outs, kept) as partial, watching_force() as effects, ExitStack() as stack:
        if writers[0].suffix in VIDEO_OUTPUTS and target.has_correction:
            stack.enter_context(on_one_core())
        frames = FileFrames(sources, writers[0].channels, store, has_alpha)
        stack.callback(frames.close)
        frames.rewind(debands=is_lossy)
        files, folder = _Files(frames, writers, [partial[path] for path in outs]), outs[0].parent
        few = frames.at(pixels_of(frames.like))
        with writing(outs[0]):
            sample = stack.enter_context(sample_of(few, frames.like, store, folder))
        frames.rewind(debands=False)
        stack.enter_context(numbered(range(sample.length)))
        correction = Correction(
            _stretch(replace(frames.clip, is_exact=exact), target), sample, folder
        )
        stack.callback(correction.close)
        said, check = correction.run(files.save, is_lossy, any(one.is_banded for one in sources))
        if check.outside.any():
            is_worth_keeping = sample.length >= _WORTH_KEEPING * len(outs)
            best = [_set_aside(partial[out], out) for out in outs if is_worth_keeping]
            raise _failure(name, said, is_lossy, best)
        correction.report(said, check)
        _warn_of_exposure(outs, check.exposure_error, is_lossy)
        _warn_of_losses(writers, files.saved)
        effects += correction.effects
        with muted():
            fault = save_lut(correction, lut) if lut else ""
    return Saved(check.max_deviation, not (check.short.any() or correction.fades), fault)
