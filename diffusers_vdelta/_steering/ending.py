"""The end of a call under `constrain`: check the returned pictures, and put them in the band."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._pipelines.canvas import Canvas
from .._pipelines.codec import Codec
from .._pipelines.likeness import mismatch, over_white, thumbnails
from .._pipelines.masks import find_inpainting
from .._pipelines.parts import find_vae
from .._pipelines.pins import over_frames
from .._pipelines.returned import Returned, find_output, find_pictures, like, planes
from .._schedulers.families import holds_mass
from .._targets.binding import bind, is_latent
from .._targets.classes.target import ClassTarget
from .._warnings import name_images, warn
from .attempt import Attempt
from .pixel_pass import pixel_pass


@torch.no_grad()
def end_call(attempt: Attempt, result: Any) -> Any:
    caller, options, lens = attempt.watch.caller, attempt.options, attempt.lens
    output, put = find_output(result)
    are_latents = caller.variables.get("output_type") == "latent" and isinstance(output, Tensor)
    target = options.target
    of_pixels = not (isinstance(target, ClassTarget) or is_latent(target))
    if are_latents or not of_pixels or holds_mass(getattr(caller.pipe, "scheduler", None)):
        _say(attempt, "The result is not constrained as it should be.")
        return result
    returned = find_pictures(output, bool(lens and lens.layout.images == 1 < lens.layout.frames))
    if returned is None:
        attempt.trouble = attempt.trouble or "The pipeline returns no images that can be read."
        _say(attempt, "What it returns is left as it is. Use enforce on the final images.")
        return result
    free = _free(attempt, returned)
    is_signed = _compare(attempt, returned, free)
    if is_signed is None:
        attempt.trouble = "The pipeline returns values that are in neither [0, 1] nor [-1, 1]."
        _say(attempt, "They are left as they are, and may be outside the band.")
        return result
    if not options.has_pixel_pass:
        _say(attempt, "The log does not describe this run.")
        if lens and lens.codec:  # observed latents: the last rows are those of the pictures
            step, timestep, _ = attempt.log._entries.pop()
            metrics = _measure(attempt, returned, returned.frames, is_signed)
            attempt.log._add(step, timestep, metrics, metrics)
        return result
    _say(
        attempt,
        "So the returned picture was not steered, and only the last correction of its pixels "
        "puts it in the band, which may show.",
    )
    return put(returned.restore(_correct(attempt, returned, free, is_signed)))


def _say(attempt: Attempt, consequence: str) -> None:
    if attempt.trouble:
        warn(f"{type(attempt.watch.caller.pipe).__name__}: {attempt.trouble} {consequence}")


def _free(attempt: Attempt, returned: Returned) -> Tensor | None:
    """What may change: neither what is outside an inpainting mask, nor a pinned frame."""
    images, first = len(returned.pictures), planes(returned.frames[0])
    frames, free = len(returned.frames) // images, None
    if inpainting := find_inpainting(attempt.watch.caller):
        free = inpainting.free(images, frames, (first.shape[2], first.shape[3]))
    if attempt.given is not None and attempt.given.any() and attempt.runs == 1 and frames > 1:
        given = attempt.given
        stride = (getattr(attempt.lens, "returned_frames", None) or frames) - 1
        whole = max(frames, stride + 1)  # Hunyuan Video cuts frames off after decoding
        sampled = ~over_frames(given, whole)[whole - frames :]
        sampled = sampled.float().repeat(images).view(-1, 1, 1, 1)
        free = sampled if free is None else free * sampled
    return None if free is None else free.to(first.device)


def _expected(attempt: Attempt) -> Iterator[Tensor]:
    """The pictures that the run stands for, from the pipeline's own decodes if there are any."""
    lens, sample = attempt.lens, attempt.final
    if lens is None or sample is None or sample.is_meta:
        return
    if not (lens.codec and lens.reading and attempt.decodes):
        yield lens.images(sample)
        return
    codec = Codec(find_vae(attempt.watch.caller.pipe), lens.reading.usage)
    for decode in attempt.decodes:
        x = decode.output
        x = x.transpose(1, 2).flatten(0, 1) if x.ndim == 5 else x
        canvas = lens.canvas if lens.layout.frames == 1 else getattr(lens.canvas, "inner", None)
        for part in [x] if lens.layout.frames == 1 else x.split(8):
            yield (canvas or lens.canvas or Canvas()).place(codec.show(part).clamp(0, 1))[0]


def _compare(attempt: Attempt, returned: Returned, free: Tensor | None) -> bool | None:
    """Whether the pictures are in [-1, 1]; None for an unknown range. Notes if they are others."""
    first = returned.frames[0]
    is_float = hasattr(first, "dtype") and "float" in str(first.dtype)
    expected = list(map(lambda x: thumbnails([x]), _expected(attempt)))  # noqa: C417
    attempt.watch.decodes.clear()
    if expected and not attempt.trouble:
        errors = {}
        mask = free if free is not None and free.shape[2] > 1 else None
        for is_signed in (False, True) if is_float else (False,):
            seen = thumbnails(_unit(frame, is_signed) for frame in returned.frames)
            errors[is_signed] = mismatch(seen, torch.cat(expected), len(returned.pictures), mask)
            if errors[is_signed] <= 1 and not (is_float and planes(first).min() < -0.25):
                return is_signed
        if errors.get(True, 2) <= 1:
            return True
        attempt.trouble = "The pictures that it returns are not the ones that it sampled."
    if not is_float:
        return False
    low, high = zip(*(planes(f).nan_to_num().aminmax() for f in returned.frames), strict=True)
    return True if min(low) < -0.25 else None if max(high) > 1.5 else False


def _unit(frame: Any, is_signed: bool) -> Tensor:
    x = planes(frame)
    return over_white((x / 2 + 0.5 if is_signed else x).clamp(0, 1))


def _measure(attempt: Attempt, returned: Returned, frames: list[Any], is_signed: bool) -> Any:
    x = torch.cat([_unit(frame, is_signed) for frame in frames])
    target: Any = attempt.options.target
    return bind(target, x, len(x) // len(returned.pictures)).measure(x)


def _correct(attempt: Attempt, returned: Returned, free: Tensor | None, is_signed: bool) -> Any:
    """The pixel pass works in [0, 1] and without transparency."""
    target: Any = attempt.options.target
    frames = returned.frames
    if not is_signed and planes(frames[0]).shape[1] != 4:
        return pixel_pass(returned.pictures, target, attempt.log, free)
    x = torch.cat([_unit(frame, is_signed) for frame in frames])
    y = pixel_pass(x.unflatten(0, (len(returned.pictures), -1)), target, attempt.log, free)
    y = y.flatten(0, 1)
    stored = [
        like(_stored(old[None], new[None], planes(frame), is_signed), frame)
        for old, new, frame in zip(x, y, frames, strict=True)
    ]
    was_in = bind(target, y, len(y) // len(returned.pictures)).measure(y).in_band
    if (lost := was_in & ~_measure(attempt, returned, stored, is_signed).in_band).any():
        warn(
            f"Rounding to the pipeline's own output type left "
            f"{name_images(lost.nonzero().flatten().tolist())} just outside the band. Ask for "
            'output_type="np".'
        )
    return returned.with_frames(stored)


def _stored(old: Tensor, new: Tensor, raw: Tensor, is_signed: bool) -> Tensor:
    """`new` in the form of `raw`. A pixel gets more opaque only if it must, to be dark enough."""
    same = (old == new).all(1, keepdim=True)
    if raw.shape[1] == 4:
        alpha = (raw[:, 3:] / 2 + 0.5 if is_signed else raw[:, 3:]).clamp(0, 1)
        alpha = alpha.maximum((255 * (1 - new.amin(1, keepdim=True))).ceil().clamp(1, 255) / 255)
        new = torch.cat([(1 - (1 - new) / alpha).clamp(0, 1), alpha], 1)
    return raw.where(same, 2 * new - 1 if is_signed else new)
