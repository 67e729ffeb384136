"""Correct files into new files, and read those back until they are in the band."""

from collections.abc import Container, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._io.files import together, writing
from ..._io.formats import open_all, writer_for
from ..._io.media import Media, WriteOptions, Writer
from ..._maths.metrics import Metrics
from ..._warnings import HeldWarnings, Message, held, release, warn
from ..clip.joins import find_joins
from ..forced import effect, warn_if_forced
from ..target import Target, Track
from .frames import FileFrames, Sample, store_of
from .sampled import NeedsEveryPixel, apply_steps, fitted_steps


class OutsideBandError(ValueError):
    """No file that is in the band could be written."""


class _Attempt(NamedTuple):
    aim: float  # the part of δ that the correction may use; the rest is left for the encoding
    quality: int
    is_sampled: bool = False  # if so, it also makes up for what the attempts before it have missed
    debands: bool = True


_LOSSLESS = [_Attempt(1, 0, debands=False), _Attempt(1, 0)]
# Each retry aims less far inside: a file answers a small change more strongly than its sample does.
_SAMPLED = [_Attempt(0.7, 0, True), *(_Attempt(aim, 1, True) for aim in (0.55, 0.7, 0.85))]
_EXACT = [_Attempt(0.7, 0), _Attempt(0.5, 1)]
_LAST = [_Attempt(0.5, 2), _Attempt(1, 2)]


def measure_media(sources: Sequence[Media], target: Target, stage: str = "Measuring") -> Metrics:
    """The metrics of each frame of the clip that `sources` make up."""
    with closing(FileFrames.as_they_are(sources)) as frames:
        frames.stage = stage
        return frames.stretch(target.tracks(frames.lazy.length, frames.lazy.length)).measure()


def _narrowed(tracks: list[Track], aim: float) -> list[Track]:
    if aim == 1:
        return tracks
    distinct = {id(one): one for track in tracks for one in track.targets}
    narrow = {key: one.narrowed(aim) for key, one in distinct.items()}
    return [Track([narrow[id(one)] for one in track.targets], track.window) for track in tracks]


class _Job:
    """One clip or picture, on its way into the temporary files `partial` of `writers`."""

    def __init__(
        self, frames: FileFrames, target: Target, writers: list[Writer], partial: list[Path]
    ):
        self._frames, self._target, self._writers, self._partial = frames, target, writers, partial
        self._samples = [
            Sample(frames, partial[0])
        ]  # of the source, and then of each file that missed
        self._aims: list[float] = []  # one for each sample
        self._tracks = target.tracks(frames.lazy.length, frames.lazy.length)
        self._joins = find_joins(self._samples[0].lazy, target.window)
        self.effects: list[Tensor] = []  # of the last attempt on each frame

    def attempts(self) -> Iterator[_Attempt]:
        """From the fastest, which gives the smallest file, to the surest."""
        frames = self._frames
        if not self._target.has_correction:
            return iter(_LOSSLESS[:1])
        if all(writer.is_exact for writer in self._writers):
            return iter(_LOSSLESS[: 1 + any(source.is_banded for source in frames.sources)])
        can_sample = frames.lazy.length > 1 and not frames.has_alpha
        return iter((_SAMPLED + _EXACT[1:] if can_sample else _EXACT) + _LAST)

    def _sampled(self, aim: float) -> Iterator[tuple[slice, Tensor]]:
        """The correction so far, and then one more, fitted on the file that it gave."""
        if self._aims:
            frames, saved = self._frames, self.saved()
            with closing(FileFrames(saved, frames.channels, frames.store, False)) as read_back:
                self._samples.append(Sample(read_back, self._partial[0], seed=len(self._aims)))
        self._aims.append(aim)
        stages = [
            fitted_steps(
                sample.lazy, _narrowed(self._tracks, own), not i, None if i else self._joins
            )
            for i, (sample, own) in enumerate(zip(self._samples, self._aims, strict=True))
        ]
        return apply_steps(self._frames.lazy, stages)

    def _frames_of(
        self, chunks: Iterator[tuple[slice, Tensor]], is_sampled: bool
    ) -> Iterator[np.ndarray]:
        frames, sample, self.effects = self._frames, self._samples[0], []
        frames.stage, stretch = "Fitting", frames.stretch(self._tracks)
        for part, y in chunks:
            frames.stage = "Writing"
            if is_sampled:
                self.effects += map(effect, sample.lazy.read(part), sample.of(y))
            else:
                self.effects += stretch.effects(part, y)
            alpha = frames.alpha(part)
            yield from (y if alpha is None else torch.cat([y, alpha], 1)).numpy()

    def write(self, attempt: _Attempt) -> None:
        for source in self._frames.sources:
            source.debands = attempt.debands
        if attempt.is_sampled:
            chunks = self._sampled(attempt.aim)
        else:
            stretch = self._frames.stretch(_narrowed(self._tracks, attempt.aim))
            chunks = stretch.finish(
                self._joins.levelled(stretch.frames) if self._joins else stretch.frames
            )
        corrected = self._frames_of(chunks, attempt.is_sampled)
        try:
            for writer, path in zip(self._writers, self._partial, strict=True):
                with writing(writer.path):
                    own = islice(corrected, sum(map(len, writer.sources)))
                    writer.write(path, own, attempt.quality)
            next(corrected, None)  # the driver gives its warnings after the last frame
        finally:
            self._frames.close()

    def saved(self) -> list[Media]:
        return open_all(self._partial, [writer.times for writer in self._writers])

    def close(self) -> None:
        for sample in self._samples:
            sample.close()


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


def _is_miss(message: Message) -> bool:
    """Whether it says that images are outside a band."""
    return bool(message.images) and "band" in message.cause


def _failure(name: str, said: HeldWarnings, is_lossy: bool) -> OutsideBandError:
    """With the cause that the driver has warned of, if there is one."""
    causes = [f" {one.before}it{one.after}" for one in said.messages if _is_miss(one)][:1]
    lossy = " Lossy encoding may be the cause: name a .png, or a video with lossless=True."
    text = f"{name} could not be brought into the band, and was not saved."
    return OutsideBandError("".join([text, *causes, lossy * is_lossy]))


@torch.no_grad()
def enforce_media(
    sources: Sequence[Media],
    outs: Sequence[Path],
    target: Target,
    options: WriteOptions,
    kept: Container[Path] = (),
) -> Metrics:
    """Correct the clip that `sources` make up, and return the metrics of what was saved.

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
    with (
        closing(FileFrames(sources, writers[0].channels, store, has_alpha)) as frames,
        together(outs, kept) as partial,
        closing(_Job(frames, target, writers, [partial[path] for path in outs])) as job,
    ):
        can_sample = True
        for attempt in job.attempts():
            if attempt.is_sampled and not can_sample:
                continue
            with held() as said:
                try:
                    job.write(attempt)
                except NeedsEveryPixel:
                    can_sample = False
                    job.write(attempt._replace(is_sampled=False))
            metrics = measure_media(saved := job.saved(), target, "Checking")
            if metrics.in_band.all():
                # What it said of a narrower band does not matter.
                said.messages = [one for one in said.messages if not _is_miss(one)]
                release([(said, None)])
                _warn_of_losses(writers, saved)
                warn_if_forced(torch.stack(job.effects, 1))
                return metrics
        raise _failure(name, said, not all(writer.is_exact for writer in writers))
