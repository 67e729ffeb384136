"""The one driver that measures, steers, corrects, verifies and warns, for every kind of target."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import TypeVar

import torch
from torch import Tensor

from .._projection import Metrics, Note, concatenated, join
from .._warnings import gathered, held, name_images, numbered, release, warn
from .constraint import Constraint
from .forced import warn_of_stopping
from .frames import Clip, Store

_TURNS = 24  # at most, of correcting for several bands in turn
_PROJECTION_TURNS = 200  # each ends on a band's edge, so these draw nearer more slowly
_CLIP_TURNS = 6  # each turn of a clip is worked out again whenever its frames are read
_ROUNDING = 1e-6  # of V_δ in float32, within which progress cannot be seen

T = TypeVar("T")
Observed = list[Tensor]  # what each constraint observed of the same images
Read = Callable[[Constraint, Tensor], Tensor]  # (N, ...) from what that constraint observed


class Bands:
    """Constraints that all hold on the same images: some single ones, or the frames of a clip.

    `until` has the `steers_until` of each, if any stops steering before the end of a run.
    """

    def __init__(self, constraints: Sequence[Constraint], until: Sequence[float] = ()):
        self.constraints, self._until = constraints, until or [0.0] * len(constraints)
        self._exact = [one for one in constraints if one.has_correction]
        self.is_windowed = any(one.windows.size > 1 for one in constraints)

    def observe(self, x: Tensor, frames: slice = slice(None)) -> Observed:
        return [one.observe(x, frames) for one in self.constraints]

    def _whole(self, chunks: Sequence[Observed]) -> Iterator[tuple[Constraint, Tensor]]:
        """Each constraint, with what it observed of all the chunks."""
        return zip(self.constraints, map(torch.cat, zip(*chunks, strict=True)), strict=True)

    def metrics(self, chunks: Sequence[Observed]) -> Metrics:
        """From what was observed of all the images, in any number of chunks."""
        return reduce(join, (one.metrics(seen) for one, seen in self._whole(chunks)))

    def rows(self, chunks: Sequence[Observed], read: Read) -> Tensor:
        """A row for each image, with what is `read` of each constraint in turn."""
        return torch.cat([read(one, seen).flatten(1) for one, seen in self._whole(chunks)], 1)

    def measure(self, x: Tensor) -> Metrics:
        return reduce(join, (one.metrics(one.observe(x)) for one in self.constraints))

    def note(self, x: Tensor, y: Tensor) -> Note:
        notes = [one.note(x, y) for one in self.constraints]

        def read() -> tuple[Metrics, Metrics]:
            before, after = zip(*(note() for note in notes), strict=True)
            return reduce(join, before), reduce(join, after)

        return read

    def _acting_at(self, level: float) -> list[Constraint]:
        pairs = zip(self.constraints, self._until, strict=True)
        return [one for one, until in pairs if level >= until]

    def steer(self, x: Tensor, free: Tensor | None, level: float) -> Tensor:
        for one in self._acting_at(level):
            x = one.guarded("steer", x, free)
        return x

    def project(self, x: Tensor, level: float) -> Tensor:
        acting = self._acting_at(level)
        if len(acting) > 1 and not x.is_meta:
            return Bands(acting)._project_in_turn(x)
        for one in acting:
            x = one.project(x)
        return x

    def _project_in_turn(self, x: Tensor) -> Tensor:
        """Alternating projections, until all bands hold or the images draw no nearer to them.

        The caller checks the result: in the middle of a run, a miss does not matter.
        """
        distance = torch.tensor(torch.inf)
        with held() as said:
            for turn in range(_PROJECTION_TURNS):
                for one in self.constraints:
                    x = one.project(x)
                metrics = self.measure(x)
                if not (outside := ~metrics.in_band.cpu()).any():
                    break
                if turn % 8 == 0:
                    before, distance = distance, metrics.V_delta.cpu()
                    if not ((distance < 0.9 * before + _ROUNDING) & outside).any():
                        break
        release([(said.without_misses(), None)])  # a later turn may have made up for those
        return x

    def correct(self, frames: Clip, broken: Tensor, first: bool = True) -> Clip:
        """`finish` without the rounding and the check. `broken` marks the images with a NaN."""
        if not self._exact or broken.all():
            return frames
        if len(self._exact) > 1:
            return Bands(self._exact)._alternate(frames, broken, first)
        return self._exact[0].correct_frames(frames, first)

    def finish(self, frames: Clip) -> Iterator[tuple[slice, Tensor]]:
        """Yield the images chunk by chunk, corrected and as they will be stored. Then warn of
        those that are outside a band.

        An image with a NaN, which the run has reported, or with no free pixel is left alone.
        """
        broken = torch.cat([x.sum((1, 2, 3)).isnan().cpu() for _, x in frames])
        broken = broken.any().expand_as(broken) if self.is_windowed else broken
        yield from self.verified(self.correct(frames, broken), broken)

    def verified(self, frames: Clip, broken: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """`finish`, for images that have been corrected."""
        bounded, chunks = self.constraints[0].bounded, []
        for part, y in frames.stored() if self._exact and bounded else frames:
            chunks.append([self.observe(form, part) for form in frames.forms(y, bounded)])
            yield part, y
        forms = [*zip(*chunks, strict=True)]
        missed = [self._missed(form, frames) for form in forms]
        self._warn((missed[0] | missed[-1]) & ~broken, frames, forms[-1])

    def _missed(self, chunks: Sequence[Observed], frames: Clip) -> Tensor:
        """(constraints, images) on the host: where an image that may change is not accepted."""
        missed = []
        for one, seen in self._whole(chunks):
            can_move = one.windows.mean(frames.movable.double()) > 0
            missed.append(~one.accepts(seen).cpu() & can_move)
        return torch.stack(missed)

    def _alternate(self, frames: Clip, broken: Tensor, first: bool) -> Clip:
        """Correct for each band in turn until all hold. Failing that, the last one does."""
        *others, last = self.constraints
        is_clip = self.is_windowed or frames.is_sample
        done, distance = broken, torch.tensor(torch.inf)
        for one in others:
            frames = one.correct_frames(frames, first)
        result = frames
        for turn in range(_CLIP_TURNS if is_clip else _TURNS):
            for one in others * bool(turn):
                frames = one.correct_frames(frames, first=False)
            if is_clip:
                frames = last.correct_frames(frames, first and not turn)
                stored, result = frames.stored(), result if turn else frames
            else:  # the next turn starts from unrounded values, so that rounding does not add up
                loose = last.correct_frames(
                    replace(frames, store=lambda same: same), first and not turn
                )
                frames = replace(loose, store=frames.store)
                stored = last.correct_frames(frames.stored(), first=False).stored()
            chunks = [self.observe(x, part) for part, x in stored]
            passed = ~self._missed(chunks, frames).any(0)
            passed = passed.all().expand_as(passed) if is_clip else passed
            result, done = result.where(passed & ~done, stored), done | passed
            if turn % 4 == 0:  # bands that conflict never draw nearer
                before, distance = distance, self.metrics(chunks).V_delta.cpu()
                if not ((distance < 0.9 * before) & ~done).any():
                    break
            if done.all():
                break
        return result if is_clip else last.correct_frames(result.stored(), first=False)

    def _warn(self, missed: Tensor, frames: Clip, chunks: Sequence[Observed]) -> None:
        def named(images: Tensor) -> str:
            return name_images(images.nonzero().flatten().tolist())

        for (one, seen), images in zip(self._whole(chunks), missed, strict=True):
            if images.any() and one._may_stop_short and not frames.is_exact:
                deviation = one.metrics(seen).max_deviation.cpu()[images].max()
                warn_of_stopping(named(images), deviation, one.delta.min(), len(self._exact) > 1)
                continue
            if images.any() and one in self._exact[:-1]:
                last = self._exact[-1].name
                both = "the joined targets" if one.name == last else f"{one.name} and {last}"
                warn(
                    f"The bands of {both} cannot both be held in {named(images)} by a smooth "
                    "change: they ask for different light, their blocks cross, or too many pixels "
                    "tie at one colour. The result is outside the first band. Use a larger delta, "
                    'grids that nest, or exposure="free".'
                )
                continue
            for masked in (True, False):
                if (own := images & (frames.is_masked == masked)).any():
                    warn(one.explain(named(own), masked))


class BoundTarget:
    """A target, or a list of them, on batches of one shape: what `binding.bind` returns.

    Images are (N, C, H, W) in [0, 1], with the frames of each clip together. `free` is
    (N or 1, 1, H, W) in [0, 1], and pixels where it is 0 come back bit for bit.

    Args:
        groups: the indices of some images, with the bands that hold on just those.
    """

    def __init__(self, groups: Sequence[tuple[list[int], Bands]], like: Tensor):
        self.shape, self.groups = like.shape, groups
        self._said: set[str] = set()  # a run binds once, and warns of each cause once
        if len(groups) > 1:
            self._indices = [torch.tensor(own, device=like.device) for own, _ in groups]
            self._order = torch.cat(self._indices).argsort()

    def _split(self, x: Tensor) -> list[Tensor]:
        """The images of each group. A batch of one stands for all."""
        if len(self.groups) == 1 or len(x) == 1:
            return [x] * len(self.groups)
        return [x[index] for index in self._indices]

    def _each(self, act: Callable[..., T], x: Tensor, *more: Tensor | None) -> list[T]:
        """`act(bands, x, *more)` for each group, with its part of each of those."""
        parts = [[None] * len(self.groups) if y is None else self._split(y) for y in (x, *more)]
        groups = zip(self.groups, *parts, strict=True)
        if torch.compiler.is_compiling():  # it cannot follow context variables
            return [act(bands, *tensors) for (_, bands), *tensors in groups]
        results = []
        with gathered(self._said):
            for (own, bands), *tensors in groups:
                with numbered(own if len(self.groups) > 1 else range(len(x))):
                    results.append(act(bands, *tensors))
        return results

    def _joined(self, each: Sequence[Tensor]) -> Tensor:
        return each[0] if len(each) == 1 else torch.cat([*each])[self._order]

    def _merged(self, each: Sequence[Metrics]) -> Metrics:
        if len(each) == 1:
            return each[0]
        return Metrics(*(values[self._order] for values in concatenated(each)))

    def measure(self, x: Tensor) -> Metrics:
        """One value for each image."""
        return self._merged(self._each(Bands.measure, x))

    def rows(self, x: Tensor, read: Read) -> list[Tensor]:
        """`Bands.rows`. Their lengths differ if the images' targets do."""
        each = self._each(lambda bands, own: bands.rows([bands.observe(own)], read), x)
        found: dict[int, Tensor] = {}
        for (images, _), rows in zip(self.groups, each, strict=True):
            found.update(zip(images, rows, strict=True))
        return [found[image] for image in sorted(found)]

    def compare(self, x: Tensor, y: Tensor) -> tuple[Metrics, Metrics]:
        return self.measure(x), self.measure(y)

    def note(self, x: Tensor, y: Tensor) -> Note:
        """`compare`, with as much as possible left until the log is read. It keeps no image."""
        notes = self._each(Bands.note, x, y)

        def read() -> tuple[Metrics, Metrics]:
            before, after = zip(*(note() for note in notes), strict=True)
            return self._merged(before), self._merged(after)

        return read

    def steer(self, x: Tensor, free: Tensor | None = None, level: float = math.inf) -> Tensor:
        """`x` moved towards the band, for one sampling step. Images in the band stay.

        A band whose `steers_until` is above the noise `level` is left out, here and in `project`.
        """
        return self._joined(self._each(partial(Bands.steer, level=level), x, free))

    def project(self, x: Tensor, level: float = math.inf) -> Tensor:
        """The paper's Π_δ, with no smoothing and no upper bound."""
        return self._joined(self._each(partial(Bands.project, level=level), x))

    def finish(
        self, x: Tensor, store: Store | None, free: Tensor | None = None, is_exact: bool = True
    ) -> Tensor:
        """`x` in the band as `store` rounds it and in 8 bits, or else a warning that says why."""

        def finish(bands: Bands, images: Tensor, mask: Tensor | None) -> Tensor:
            frames = replace(Clip.of(images, store, mask), is_exact=is_exact)
            chunks = [y for _, y in bands.finish(frames)]
            return chunks[0] if len(chunks) == 1 else torch.cat(chunks)

        return self._joined(self._each(finish, x, free))
