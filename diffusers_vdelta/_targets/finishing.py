"""Putting images into all of their bands: by the last correction, or by projection.

`bands` are constraints that hold on the same images, which are single ones or the frames of a clip.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from .._projection import Metrics, join
from .._warnings import Message, held, name_images, numbered, release, warn
from .constraint import Constraint
from .frames import Chunks, Clip

_TURNS = 24  # at most, of correcting for several bands in turn
_CLIP_TURNS = 6  # each turn of a clip is worked out again whenever its frames are read
_PROJECTION_TURNS = 200  # each ends on a band's edge, so these draw nearer more slowly
_ROUNDING = 1e-6  # of V_δ in float32, within which progress cannot be seen
_CURE = "exact=True forces it in"

Bands = Sequence[Constraint]
Observed = Sequence[Tensor]  # what each band observed of the same images


def finish(bands: Bands, frames: Clip, numbers: Sequence[int]) -> Chunks:
    """The images chunk by chunk, corrected and as they will be stored. After the last, a warning
    names those that are outside a band, by their `numbers`.

    An image with a NaN, which the run has reported, or with no free pixel is left alone.
    """
    with numbered(numbers):
        broken = torch.cat([x.sum((1, 2, 3)).isnan().cpu() for _, x in frames])
        broken = broken.any().expand_as(broken) if is_windowed(bands) else broken
        corrected = correct(bands, frames, broken)
    return verified(bands, corrected, broken, numbers)


def is_windowed(bands: Bands) -> bool:
    """Whether a band holds for means over several frames, which cannot be judged one by one."""
    return any(one.windows.size > 1 for one in bands)


def correct(bands: Bands, frames: Clip, broken: Tensor, first: bool = True) -> Clip:
    """The corrected images, not yet rounded or checked. `broken` marks those with a NaN."""
    able = [one for one in bands if one.has_correction]
    if not able or broken.all():
        return frames
    if len(able) == 1:
        return able[0].correct_frames(frames, first)
    return _correct_in_turn(able, frames, broken, first)


def verified(bands: Bands, frames: Clip, broken: Tensor, numbers: Sequence[int]) -> Chunks:
    """The second half of `finish`: round the corrected `frames`, check them, and warn."""
    are_pixels, chunks = bands[0].bounded, []
    is_rounded = are_pixels and any(one.has_correction for one in bands)
    for part in frames.parts():
        with numbered(numbers):  # which must not last over a yield
            y = frames.read(part)
            y = frames.holding(y, part).stored().whole() if is_rounded else y
            chunks.append([_observed(bands, x, part) for x in frames.forms(y, are_pixels)])
        yield part, y
    forms = [_whole(form) for form in zip(*chunks, strict=True)]
    missed = _missed(bands, forms[0], frames)
    for form in forms[1:]:
        missed |= _missed(bands, form, frames)
    with numbered(numbers):
        _warn_of_misses(bands, missed & ~broken, frames, forms[-1])


def _observed(bands: Bands, x: Tensor, part: slice) -> Observed:
    return [one.observe(x, part) for one in bands]


def _whole(chunks: Sequence[Observed]) -> Observed:
    return [torch.cat(each) for each in zip(*chunks, strict=True)]


def _missed(bands: Bands, observed: Observed, frames: Clip) -> Tensor:
    """(bands, images) on the host: where an image that may change is not accepted."""
    missed = []
    for one, seen in zip(bands, observed, strict=True):
        can_move = one.windows.mean(frames.movable.double()) > 0
        missed.append(~one.accepts(seen).cpu() & can_move)
    return torch.stack(missed)


# Several bands take turns


def _correct_in_turn(bands: Bands, frames: Clip, broken: Tensor, first: bool) -> Clip:
    """Correct for each band in turn until all hold. Failing that, the last one does."""
    *others, last = bands
    is_clip = is_windowed(bands) or frames.is_sample
    done, distance = broken, torch.tensor(torch.inf)
    for turn in range(_CLIP_TURNS if is_clip else _TURNS):
        is_first = first and turn == 0
        for one in others:
            frames = one.correct_frames(frames, is_first)
        if is_clip:
            frames = last.correct_frames(frames, is_first)
            fallback, stored = frames, frames.stored()
        else:  # the next turn starts from unrounded values, so that rounding does not add up
            unrounded = last.correct_frames(replace(frames, store=lambda same: same), is_first)
            fallback, frames = frames, replace(unrounded, store=frames.store)
            stored = last.correct_frames(frames.stored(), first=False).stored()
        if turn == 0:
            result = fallback

        observed = _whole([_observed(bands, x, part) for part, x in stored])
        passed = ~_missed(bands, observed, frames).any(0)
        passed = passed.all().expand_as(passed) if is_clip else passed
        result, done = result.where(passed & ~done, stored), done | passed
        if done.all():
            break
        if turn % 4 == 0:  # bands that conflict never draw nearer
            before, distance = distance, _metrics(bands, observed).V_delta.cpu()
            if not ((distance < 0.9 * before) & ~done).any():
                break
    return result if is_clip else last.correct_frames(result.stored(), first=False)


def project_in_turn(bands: Bands, x: Tensor) -> Tensor:
    """Alternating projections, until all bands hold or the images draw no nearer to them.

    The caller checks the result: in the middle of a run, a miss does not matter.
    """
    distance = torch.tensor(torch.inf)
    with held() as said:
        for turn in range(_PROJECTION_TURNS):
            for one in bands:
                x = one.project(x)
            metrics = _metrics(bands, [one.observe(x) for one in bands])
            if not (outside := ~metrics.in_band.cpu()).any():
                break
            if turn % 8 == 0:
                before, distance = distance, metrics.V_delta.cpu()
                if not ((distance < 0.9 * before + _ROUNDING) & outside).any():
                    break
    release([(said.without_misses(), None)])  # a later turn may have made up for those
    return x


def _metrics(bands: Bands, observed: Observed) -> Metrics:
    return reduce(join, (one.metrics(seen) for one, seen in zip(bands, observed, strict=True)))


# Why images are outside a band


def _warn_of_misses(bands: Bands, missed: Tensor, frames: Clip, observed: Observed) -> None:
    def named(images: Tensor) -> str:
        return name_images(images.nonzero().flatten().tolist())

    able = [one for one in bands if one.has_correction]
    for one, seen, images in zip(bands, observed, missed, strict=True):
        if not images.any():
            continue
        if one._may_stop_short and not frames.is_exact:
            deviation = one.metrics(seen).max_deviation.cpu()[images].max()
            warn_of_stopping(named(images), deviation, one.delta.min(), len(able) > 1)
        elif one in able[:-1]:
            last = able[-1].name
            both = "the joined targets" if one.name == last else f"{one.name} and {last}"
            warn(
                f"The bands of {both} cannot both be held in {named(images)} by a smooth "
                "change: they ask for different light, their blocks cross, or too many pixels "
                "tie at one colour. The result is outside the first band. Use a larger delta, "
                'grids that nest, or exposure="free".'
            )
        else:
            for masked in (True, False):
                if (own := images & (frames.is_masked == masked)).any():
                    warn(one.explain(named(own), masked))


def warn_of_stopping(images: str, deviation: Tensor, delta: Tensor, is_joined: bool) -> None:
    joined = ' If joined targets cannot both be held, give the blocks exposure="free".' * is_joined
    warn(
        f"The colours are corrected, which leaves {images} outside the histogram's band: a bin's "
        f"share is up to {deviation:.3f} from the reference's, where delta is {delta:.3g}. That is "
        "usual if the content differs, or if many pixels tie at one colour. Going further could "
        f"harm the picture; {_CURE}.{joined}"
    )


def is_of_stopping(message: Message) -> bool:
    return _CURE in message.after
