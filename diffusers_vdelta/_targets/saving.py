"""Correct files into new files, and read those back until they keep to the target."""

import bisect
import shutil
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import accumulate, count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from .._device import on_one_core
from .._files.formats import VIDEO_OUTPUTS, Progress, open_all, writer_for
from .._files.media import Media, WriteOptions, Writer
from .._files.writing import together, write_text, writing
from .._projection import Metrics
from .._warnings import HeldWarnings, listed, muted, numbered, warn
from .clip.correction import Attempt, Chunks, Correction, Pick
from .clip.sample import pixels_of, sample_of
from .clip.steps import NeedsEveryPixel, in_turn
from .forced import watching_force
from .frames import Clip, Store
from .mask import Mask
from .passes import Stretch
from .target import Target

# The frames of some files as one `Clip`.


def store_of(bits: int, rounded: Callable[[np.ndarray], np.ndarray] | None = None) -> Store | None:
    """How a file rounds values: see the attributes of `Writer`."""
    if rounded:
        return lambda x: torch.from_numpy(rounded(x.flatten(2).numpy())).view(x.shape)
    if bits > 16:
        return lambda x: x
    return None if bits == 8 else lambda x: (x * (2**bits - 1)).round_().div_(2**bits - 1)


class FileFrames:
    """The frames of `sources`, one after the other, in the form that a file will hold.

    Args:
        channels: 1 or 3, without alpha.
        store: how results will be rounded.
        has_alpha: whether alpha is kept. Otherwise transparent pixels are laid over white.
    """

    def __init__(
        self, sources: Sequence[Media], channels: int, store: Store | None, has_alpha: bool
    ):
        self.sources, self.size = sources, sources[0].size
        self.channels, self.has_alpha, self.store = channels, has_alpha, store
        for source in sources:
            if source.size != self.size:
                own, usual = (f"{one.size[1]}×{one.size[0]}" for one in (source, sources[0]))
                raise ValueError(
                    f"{source.path} is {own}, and {sources[0].path} is {usual}. The frames of a "
                    "clip must be alike: resize them, or give each clip by itself."
                )
        self.like = torch.zeros(()).expand(1, channels, *self.size)
        self.stage, self._progress = "Reading", Progress("frame")
        self._open = sources[0]
        self._read = lru_cache(1)(self._decode)  # a correction may ask for a part twice

    @classmethod
    def as_they_are(cls, sources: Sequence[Media], stage: str) -> "FileFrames":
        channels = max(one.channels for one in sources)
        frames = cls(sources, channels, None, any(one.has_alpha for one in sources))
        frames.stage = stage
        return frames

    @cached_property
    def starts(self) -> list[int]:
        """The index of each source's first frame, and then the number of frames."""
        return list(accumulate(map(len, self.sources), initial=0))

    @cached_property
    def clip(self) -> Clip:
        def read(part: slice) -> Tensor:
            return self._read(part.start, part.stop)[:, : self.channels]

        def transparent(part: slice) -> list[Mask | None]:
            return Mask.transparent(self.alpha(part), part.stop - part.start)

        return Clip(self.starts[-1], self.like, read, self.store, None, transparent)

    def alpha(self, part: slice) -> Tensor | None:
        """(n, 1, H, W)."""
        return self._read(part.start, part.stop)[:, -1:] if self.has_alpha else None

    def at(self, pixels: Tensor) -> Iterator[Tensor]:
        """As `Clip.at`, but without converting the other pixels, or counting the frames first."""
        done, total = count(), sum(source.expected_length for source in self.sources)
        for source in self.sources:
            self._turn_to(source)
            for values in source.samples(pixels.numpy()):
                self._progress.show("Reading", next(done), total)
                yield torch.from_numpy(self._conformed(values, source)[: self.channels])

    def _conformed(self, frame: np.ndarray, source: Media) -> np.ndarray:
        """A frame of `source`, or some of its pixels, with the channels of this clip."""
        if (source.channels, source.has_alpha) == (self.channels, self.has_alpha):
            return frame
        colour = frame[: source.channels]
        alpha = frame[-1:] if source.has_alpha else np.ones_like(frame[:1])
        colour = colour if self.has_alpha else colour * alpha + (1 - alpha)
        return np.concatenate([colour] * (self.channels // len(colour)) + [alpha] * self.has_alpha)

    def _turn_to(self, source: Media) -> None:
        """Only one file is open at a time."""
        if source is not self._open:
            self._open.close()
        self._open = source

    def _decode(self, start: int, stop: int) -> Tensor:
        frames = []
        for index in range(start, stop):
            self._progress.show(self.stage, index, self.starts[-1])
            number = bisect.bisect_right(self.starts, index) - 1
            self._turn_to(source := self.sources[number])
            frames.append(self._conformed(source.frame(index - self.starts[number]), source))
        return torch.from_numpy(frames[0][None] if len(frames) == 1 else np.stack(frames))

    def rewind(self, debands: bool) -> None:
        """For another pass, which reads the files as `Media.debands` says."""
        self.close()
        for source in self.sources:
            source.debands = debands

    def close(self) -> None:
        self._open.close()
        self._read.cache_clear()
        self._progress.close()


# Save a correction as a 3D lookup table, in the .cube format that editors read.


_NODES = 33
_FRAMES = 32  # at most, whose tables are compared
_TOLERANCE = 2  # grey levels, by which the table may miss a frame's mean pixel


def _looked_up(table: Tensor, x: Tensor) -> Tensor:
    """`table` is (1, 3, blue, green, red), and `x` is (1, 3, H, W)."""
    return grid_sample(table, 2 * x.movedim(1, -1)[:, None] - 1, align_corners=True)[:, :, 0]


def save_lut(correction: Correction, path: Path) -> str:
    """Returns why one table cannot hold the correction, or "" if it was saved."""
    sample, steps = correction.sample, torch.linspace(0, 1, _NODES)
    nodes = torch.stack(torch.meshgrid(steps, steps, steps, indexing="ij")[::-1])[None]
    tables, frames, stride = [], [], -(-sample.length // _FRAMES)
    try:
        for index, own in enumerate(correction.steps()):
            if not all(step.is_colour_map for step in own):
                raise NeedsEveryPixel
            if index % stride == 0 and index not in correction.fades:
                colours = nodes.reshape(1, sample.like.shape[1], -1, _NODES)
                tables.append(in_turn(own, colours).view(nodes.shape))
                frames.append(sample.read(slice(index, index + 1)).expand(-1, 3, -1, -1))
    except NeedsEveryPixel:
        return (
            "the correction depends on where a pixel is, and not on its colour alone. Use --kind "
            "histogram, without --exact."
        )
    table = torch.stack(tables or [nodes]).mean(0)
    gaps = (_looked_up(own - table, x).abs().mean() for own, x in zip(tables, frames, strict=True))
    if (gap := 255 * max(gaps, default=0)) > _TOLERANCE:
        return (
            f"the correction changes from frame to frame, and one table would be {gap:.0f} levels "
            "off in some. Correct one frame, or a part of the clip with a steady cast."
        )
    rows = (" ".join(f"{v:.6f}" for v in row) for row in table.view(3, -1).T.tolist())
    write_text(path, "\n".join([f"LUT_3D_SIZE {_NODES}", *rows, ""]))
    return ""


# Correct files into new files, and read those back until they keep to the target.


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
