"""Correct files into new files, and read those back until they keep to the target."""

from collections.abc import Container, Iterator, Sequence
from contextlib import closing, contextmanager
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
from ..._warnings import HeldWarnings, held, release, warn
from ..clip.joins import find_joins
from ..constraint import Constraint
from ..forced import effect, warn_if_forced
from ..passes import Stretch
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


@contextmanager
def opened(sources: Sequence[Media], target: Target, stage: str = "Measuring") -> Iterator[Stretch]:
    """The clip that `sources` make up, to be measured."""
    with closing(FileFrames.as_they_are(sources)) as frames:
        frames.stage = stage
        yield frames.stretch(target.tracks(frames.lazy.length, frames.lazy.length))


def measure_media(sources: Sequence[Media], target: Target) -> Metrics:
    """The metrics of each frame of the clip that `sources` make up."""
    with opened(sources, target) as stretch:
        return stretch.measure()


class _Check(NamedTuple):
    """The files that were read back and, for each of their frames, the worst of its bands."""

    saved: Sequence[Media]
    max_deviation: Tensor
    outside: Tensor  # 1 or 0
    exposure_error: Tensor


def _check(saved: Sequence[Media], target: Target) -> _Check:
    def read(one: Constraint, observed: Tensor) -> Tensor:
        *_, deviation, in_band = one.metrics(observed)
        return torch.stack([deviation, ~in_band, one._exposure_error(observed)], 1)

    with opened(saved, target, "Checking") as stretch:
        worst = [row.view(-1, 3).amax(0) for row in stretch.rows(read)]
    return _Check(saved, *torch.stack(worst, 1))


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

    def _attempts(self) -> list[_Attempt]:
        """From the fastest, which gives the smallest file, to the surest."""
        frames = self._frames
        if not self._target.has_correction:
            return _LOSSLESS[:1]
        if all(writer.is_exact for writer in self._writers):
            return _LOSSLESS[: 1 + any(source.is_banded for source in frames.sources)]
        can_sample = frames.lazy.length > 1 and not frames.has_alpha
        return (_SAMPLED + _EXACT[1:] if can_sample else _EXACT) + _LAST

    def run(self, needs_exposure: bool = True) -> tuple[HeldWarnings, _Check]:
        """Write and read back until the files are in the band and, if they can be, at its exposure.

        Returns what the last attempt has said, and what was found in its files.
        """
        attempts, can_sample, was_in_band = self._attempts(), True, False
        # For its exposure alone, a clip does not get the best quality, which not all players show.
        good_enough = attempts[-1 if self._frames.lazy.length == 1 else -1 - len(_LAST) :]
        for attempt in attempts:
            if attempt.is_sampled and not can_sample:
                continue
            with held() as said:
                try:
                    self._write(attempt)
                except NeedsEveryPixel:
                    can_sample = False
                    self._write(attempt._replace(is_sampled=False))
            check = _check(self.saved(), self._target)
            if check.outside.any():
                continue
            if not (needs_exposure and check.exposure_error.any()) or attempt in good_enough:
                return said, check
            was_in_band = True
        if was_in_band and needs_exposure:  # the search for the exposure has lost the band
            while len(self._samples) > 1:
                self._samples.pop().close()
            self._aims.clear()
            return self.run(needs_exposure=False)
        return said, check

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

    def _write(self, attempt: _Attempt) -> None:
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


def _failure(name: str, said: HeldWarnings, is_lossy: bool) -> OutsideBandError:
    """With the cause that the driver has warned of, if there is one."""
    causes = [f" {one.before}it{one.after}" for one in said.messages if one.is_miss][:1]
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
) -> Tensor:
    """Correct the clip that `sources` make up, and return each saved frame's largest deviation.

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
        is_lossy = not all(writer.is_exact for writer in writers)
        said, check = job.run()
        if check.outside.any():
            raise _failure(name, said, is_lossy)
        release([(said.without_misses(), None)])  # those were of a narrower band
        _warn_of_exposure(outs, check.exposure_error, is_lossy)
        _warn_of_losses(writers, check.saved)
        warn_if_forced(torch.stack(job.effects, 1))
        return check.max_deviation
