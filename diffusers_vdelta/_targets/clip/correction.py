"""The one path on which a clip is corrected, in memory or in a file: fit, apply, verify, retry.

The first attempts are fitted on a sample of the pixels. The last is `Stretch.finish`, on all of
them, and is the only one that single images in memory and the pixel pass take. A picture that goes
to a file is a clip of one frame.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ..._warnings import HeldWarnings, held, muted, name_images, numbered, release
from ..binding import bind_tracks
from ..constraint import Constraint
from ..finishing import warn_of_stopping
from ..frames import Chunks, Clip, to_8_bits
from ..passes import Stretch, UserStretch
from ..report import effect
from ..target import Track
from .sample import (
    FrameChanges,
    NeedsEveryPixel,
    apply_changes,
    faded,
    fitted_changes,
    pixels_of,
    sample_of,
)
from .transitions import Fades, find_fades, find_joins, warn_of_fades, without_fades


class Attempt(NamedTuple):
    aim: float | None  # the part of δ that it may use. With None, it changes nothing
    quality: int = 0  # of a lossy encoding: 0 is the usual, and 2 the best
    is_sampled: bool = False  # if so, it also makes up for what the attempts before it have missed
    debands: bool = True  # whether the source is read as `Media.debands` says


class Verdict(NamedTuple):
    """For each frame, the worst of its bands."""

    max_deviation: Tensor
    V_delta: Tensor
    exposure_error: Tensor
    outside: Tensor  # 1 if it misses a band that must be reached
    short: Tensor  # its deviation from a band that it may stop short of, if it does
    delta: Tensor  # of that band

    @property
    def passes(self) -> bool:
        return not (self.outside + self.short + self.exposure_error).any()


Pick = Callable[[Tensor], Iterator[Tensor]]  # each frame, at those flat indices alone
# Keeps the frames of an attempt, and opens them again as they were kept.
Save = Callable[[Chunks, Attempt], AbstractContextManager[tuple[Clip, Pick]]]

_UNCHANGED = Attempt(None, debands=False)
_LOSSLESS = [Attempt(1, debands=False), Attempt(1)]
# Each retry aims less far inside: a file answers a small change more strongly than its sample does.
_SAMPLED = [Attempt(0.7, 0, True), *(Attempt(aim, 1, True) for aim in (0.55, 0.7, 0.85))]
_EVERY_PIXEL = [Attempt(0.7), Attempt(0.5, 1)]
_LAST = [Attempt(0.5, 2), Attempt(1, 2)]
_LONG = 1 << 24  # pixels of a clip that is not written twice for a band that it may miss
_SAMPLING_ERROR = 0.004  # of a share
_NEAR = 3e-4  # the V_δ that this can give a clip that is in its band
_FLAT = 0.1  # of the usual spread of a frame's values


class Correction:
    """Of one clip, of which `sample` has a few pixels. More samples may wait in `folder`."""

    def __init__(self, stretch: Stretch, sample: Clip, folder: Path | None = None):
        self._stretch, self._frames, self._tracks = stretch, stretch.frames, stretch.clips[0]
        if stretch.follows:  # a window would blur its cuts, and is in the band if its frames are
            self._tracks = [Track(track.targets, 1) for track in self._tracks]
        self.sample, self._folder, self._is_exact = sample, folder, stretch.frames.is_exact
        self._can_correct = any(track.targets[0].has_correction for track in self._tracks)
        self._can_sample = sample.length > 1 and not any(self._frames.transparent(slice(0, 1)))
        self._is_long = (
            sample.length > 1 and sample.length * self._frames.like[0, 0].numel() > _LONG
        )
        self.fades: Fades = {}
        if sample.length > 1 and self._can_correct and not (self._is_exact or stretch.follows):
            self.fades = find_fades(sample)
            _check_reference(sample, self._tracks, self.fades)
        self._whole = self._for_fitting(sample)
        window = max(track.window for track in self._tracks)
        self._joins = find_joins(self._whole, window)
        self._stages: list[tuple[Clip, float | None]] = []  # a sample to fit on, and the aim
        self._samples = ExitStack()  # of the results that missed
        self.effects: list[Tensor] = []  # of the last attempt on each frame

    def run(
        self, save: Save, is_lossy: bool, is_banded: bool = False, takes_first: bool = False
    ) -> tuple[HeldWarnings, Verdict]:
        """Save and read back until the clip is in the band and, if it can be, at its exposure.

        Returns what the last attempt has said, and what was found in its result. If that is worse
        than an earlier one, it starts again, and then `takes_first` that is in the band.
        """
        self._stages, sample, least = [], self._whole, math.inf
        for attempt in self._attempts(is_lossy, is_banded):
            self._stages += [(sample, attempt.aim)] * attempt.is_sampled
            try:
                with held() as said, save(self._corrected(attempt), attempt) as (saved, pick):
                    check = self._verified(saved, pick, said)
                    miss = math.inf if check.outside.any() else check.short.max().item()
                    least = min(least, miss) if attempt.aim else least
                    is_enough = takes_first and miss == least
                    if miss < math.inf and (is_enough or self._is_final(attempt, said, check)):
                        break
                    if attempt.is_sampled and is_lossy:
                        sample = self._sample_of(pick)
            except NeedsEveryPixel:
                self._can_sample = False
                return self.run(save, is_lossy, is_banded, takes_first)
        if miss > least and not takes_first:
            return self.run(save, is_lossy, is_banded, takes_first=True)
        return said, check

    def report(self, said: HeldWarnings, check: Verdict) -> None:
        """What is left to say of a result that reaches all the bands that it must."""
        release([(said.without_misses(), None)])  # those were of a narrower band, or of a sample
        warn_of_fades(self.fades)
        if short := check.short.nonzero().flatten().tolist():
            is_joined = len(self._tracks) > 1
            warn_of_stopping(name_images(short), check.short.max(), check.delta.max(), is_joined)

    def changes(self) -> Iterator[FrameChanges]:
        """For each frame, the correction so far, as far as it can be carried over from a sample."""
        own = self._whole if self.sample.length > 1 else replace(self._frames, is_sample=True)
        stages = [
            fitted_changes(sample, _narrowed(self._tracks, aim), not i, None if i else self._joins)
            for i, (sample, aim) in enumerate(self._stages or [(own, 1)])
        ]
        for index, each in enumerate(zip(*stages, strict=True)):
            changes = [change for stage in each for change in stage]
            yield faded(changes, self.fades[index]) if index in self.fades else changes

    def close(self) -> None:
        self._samples.close()

    # Fitting and applying

    def _attempts(self, is_lossy: bool, is_banded: bool) -> list[Attempt]:
        """From the fastest, which gives the smallest file, to the surest."""
        if not self._can_correct:
            return _LOSSLESS[:1]
        first = [_UNCHANGED] * (self.sample.length > 1 and self._is_in_band)
        if is_lossy:
            fitted = _SAMPLED + _EVERY_PIXEL[1:] if self._can_sample else _EVERY_PIXEL
            return first + fitted + _LAST
        aim = 1 if self.sample.like.shape == self._frames.like.shape else 0.8
        sampled = [Attempt(aim, is_sampled=True, debands=False)] * self._can_sample
        return first + sampled + _LOSSLESS[: 1 + is_banded]

    def _corrected(self, attempt: Attempt) -> Chunks:
        """The frames of an attempt. It notes their `effects` as they go by."""
        frames, self.effects = self._frames, []
        if attempt.is_sampled:
            pixels = pixels_of(frames.like)
            for part, y in apply_changes(frames, self.changes()):
                self.effects += map(effect, self.sample.read(part), Clip.of(y).at(pixels).whole())
                yield part, y
            return
        whole = without_fades(frames, self.fades)
        stretch = replace(self._stretch, frames=whole, clips=[_narrowed(self._tracks, attempt.aim)])
        levelled = self._joins.levelled(whole) if self._joins else whole
        for part, y in stretch.finish(levelled) if attempt.aim else frames:
            if any(is_faded := [index in self.fades for index in range(part.start, part.stop)]):
                y = frames.read(part).where(y.new_tensor(is_faded).view(-1, 1, 1, 1) > 0, y)
            self.effects += self._stretch.effects(part, y)
            yield part, y

    def _sample_of(self, pick: Pick) -> Clip:
        """At other pixels than before, so that the error of sampling is made up for too."""
        like, store = self._frames.like, self._frames.store
        few = (x[..., : like.shape[1], :, :] for x in pick(pixels_of(like, len(self._stages))))
        sample = self._samples.enter_context(sample_of(few, like, store, self._folder))
        return self._for_fitting(sample)

    def _for_fitting(self, sample: Clip) -> Clip:
        return replace(without_fades(sample, self.fades), is_exact=self._is_exact)

    # Verifying

    @cached_property
    def _is_in_band(self) -> bool:
        """All pixels are read only if the sample is near."""
        near = _estimate(self.sample, self._tracks, self.fades)
        if near and (near.V_delta.max() > _NEAR or near.exposure_error.max() > 1 / 255):
            return False
        return _verify(self._stretch, self._is_exact, self.fades).passes

    def _may_stop_short(self) -> bool:
        """Whether every band may be missed."""
        bands = bind_tracks([_first_frame(self._tracks)], self._frames.like).bands
        return not self._is_exact and all(one._may_stop_short for one in bands)

    def _verified(self, saved: Clip, pick: Pick, said: HeldWarnings) -> Verdict:
        """By all pixels. But a sample is enough to show that a long clip has stopped well short."""
        if self._is_long and self._can_sample and said.has_miss and self._may_stop_short():
            near = _estimate(self._sample_of(pick), self._stretch.clips[0], self.fades)
            if near and near.short.max() > near.delta.max() + _SAMPLING_ERROR:
                return near
        return _verify(replace(self._stretch, frames=saved), self._is_exact, self.fades)

    def _is_final(self, attempt: Attempt, said: HeldWarnings, check: Verdict) -> bool:
        """For a result in the bands that it must reach: whether nothing better is worth a try."""
        # For its exposure alone, a clip does not get the best quality, which not all players show.
        is_best = attempt.quality >= (1 if self.sample.length > 1 else 2) and not attempt.is_sampled
        if check.exposure_error.any() and not is_best:
            return False
        # A band that may be missed gets one more try, if only the saving has lost it.
        has_tried = attempt.quality > 0 or (self._is_long and attempt.aim is not None)
        return not check.short.any() or said.has_miss or has_tried


def correct_in_memory(stretch: UserStretch) -> list[Tensor]:
    """`put` the corrected images, and return the `effect` on each."""
    frames, effects = stretch.frames, list[Tensor]()
    if frames.length == len(stretch.clips):  # single images, which take the last attempt at once
        for part, y in stretch.finish(frames):
            effects += stretch.effects(part, y)
            stretch.put(part, y)
        return effects

    @contextmanager
    def save(chunks: Chunks, attempt: Attempt) -> Iterator[tuple[Clip, Pick]]:
        for part, y in chunks:
            stretch.put(part, y.clone())
        yield (saved := stretch.results()), lambda pixels: (x for _, x in saved.at(pixels))

    few = (x for _, x in frames.at(pixels_of(frames.like)))
    with (
        numbered(range(stretch.first, stretch.first + frames.length)),
        sample_of(few, frames.like, frames.store, None) as sample,
        closing(Correction(replace(stretch, first=0), sample)) as correction,
    ):
        said, check = correction.run(save, is_lossy=False)
        if check.outside.any() or check.exposure_error.any():
            release([(said, None)])  # the last attempt has said why
            warn_of_fades(correction.fades)
        else:
            correction.report(said, check)
    return correction.effects


def _narrowed(tracks: list[Track], aim: float | None) -> list[Track]:
    """With the part `aim` of δ. Frames that shared a target still do."""
    if aim is None or aim == 1:
        return tracks
    distinct = {id(one): one for track in tracks for one in track.targets}
    narrow = {key: one.narrowed(aim) for key, one in distinct.items()}
    return [Track([narrow[id(one)] for one in track.targets], track.window) for track in tracks]


def _first_frame(tracks: list[Track]) -> list[Track]:
    return [Track(track.targets[:1], 1) for track in tracks]


def _verify(stretch: Stretch, is_exact: bool, fades: Fades) -> Verdict:
    """Of the frames as they are and, if they are floats, in 8 bits. Those in `fades` pass."""

    def read(one: Constraint, observed: Tensor) -> Tensor:
        metrics, may_stop = one.metrics(observed), one._may_stop_short and not is_exact
        deviation, outside = metrics.max_deviation, ~metrics.in_band
        delta = torch.full_like(deviation, one.delta.min().item() if may_stop else 0)
        errors = (
            one._exposure_error(observed),
            outside & (not may_stop),
            deviation * outside * may_stop,
        )
        return torch.stack([deviation, metrics.V_delta, *errors, delta], 1)

    frames = without_fades(stretch.frames, fades)
    forms = [frames] + [frames.then(lambda x, _: to_8_bits(x))] * (frames.store is not None)
    rows = zip(*(replace(stretch, frames=form).rows(read) for form in forms), strict=True)
    worst = torch.stack([torch.cat(row).view(-1, len(Verdict._fields)).amax(0) for row in rows], 1)
    return Verdict(*worst.cpu().index_fill(1, torch.tensor([*fades], dtype=torch.long), 0))


def _estimate(sample: Clip, tracks: list[Track], fades: Fades) -> Verdict | None:
    """`_verify`, on a sample. None if that cannot tell, as when a region is too small for it."""
    with suppress(ValueError), muted():
        return _verify(Stretch(replace(sample, store=None), [tracks]), False, fades)
    return None


def _check_reference(sample: Clip, tracks: list[Track], fades: Fades) -> None:
    """A target that a blank or a faded frame meets would turn the whole clip into that."""
    if any(one is not track.targets[0] for track in tracks for one in track.targets):
        return  # keyframes may ask for a fade
    (spreads,) = sample.collect(lambda x, _: [x.std((2, 3), correction=0).amax(1).cpu()])
    has_picture = (spreads >= _FLAT * spreads.median()).tolist()
    whole = next((i for i in range(sample.length) if has_picture[i] and i not in fades), 0)
    first, x = (sample.read(slice(i, i + 1)) for i in (0, whole))
    single = _first_frame(tracks)
    found, *useless = (_estimate(Clip.of(y), single, {}) for y in (x, first, 0 * x, 0 * x + 1))
    is_far = found and (found.short + found.exposure_error).any()
    if is_far and any(one and one.passes for one in useless):
        raise ValueError(
            "The reference is black, white, of one colour or a part of a fade, and holding the "
            f"clip to it would ruin the picture. Take another, such as frame={whole} of this clip."
        )
