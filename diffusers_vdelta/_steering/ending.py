"""The end of a call under `constrain`: check the returned pictures, and put them in the band."""

import torch
from torch import Tensor

from .._diffusers.parts import find_scheduler
from .._diffusers.returned import ReturnedImages, find_output, fitting_ranges, planes, ranges
from .._diffusers.schedulers import holds_mass
from .._log import VDeltaLog
from .._targets.forced import warn_if_left_far
from .._targets.passes import measure_images
from .._targets.target import Targets
from .._warnings import is_trial, name_images, warn
from .call import PipelineCall
from .pixel_pass import pixel_pass


@torch.no_grad()
def end_call(call: PipelineCall, result: object) -> object:
    """`result`, which `call.check` has seen, with its pictures in the band."""
    target, (output, put) = call.options.target, find_output(result)
    if not call.has_pixels(output) or holds_mass(find_scheduler(call.watch.caller.pipe)):
        _warn_of_trouble(call, "The result is not constrained as it should be.")
        return result
    if call.returned is None:
        call.check_pictures(result, may_learn=False)
    if (returned := call.returned) is None:
        call.trouble = call.trouble or "It returns no images that can be read."
        _warn_of_trouble(call, "What it returns is left as it is. Use enforce on the final images.")
        return result
    if not (possible := ranges(returned)):
        call.trouble = "It returns values that are in neither [0, 1] nor [-1, 1]."
        _warn_of_trouble(call, "They are left as they are, and may be outside the band.")
        return result
    free = _free(call, returned)
    if not call.trouble and call.expected is not None:
        if fitting := fitting_ranges(returned, possible, call.expected, free):
            possible = fitting
        else:
            call.trouble = "The pictures that it returns are not the ones that it sampled."
    returned.is_signed = possible[0]
    call.watch.decodes.clear()
    if not call.options.has_pixel_pass:
        _warn_of_trouble(call, "The log does not describe this run.")
        if call.adapter and call.adapter.codec:  # the last rows are those of the real pictures
            call.log._measure_again(measure_images(returned.unsigned(), target, check=False))
        return result
    _warn_of_trouble(
        call,
        "So the returned picture was not steered as it should be, and only the last correction of "
        "its pixels puts it in the band, which may show.",
    )
    if call.keeps_unknown_part and not call.trouble:
        warn(
            f"{type(call.watch.caller.pipe).__name__}: It replaces a part of its sample between "
            "the steps, but there is no telling from its mask what it keeps. So all of the picture "
            "is corrected, also what should have stayed as it is."
        )
    corrected = _correct(call, returned, free)
    if not call.trouble:
        _warn_if_left_far(call.log)
    return put(returned.restore(corrected))


def _warn_if_left_far(log: VDeltaLog) -> None:
    """If the pass has not warned of itself. Of several tries, it does that only for those kept."""
    done, entries = log._record.done, log._entries
    if done and entries and not done.values.is_meta and (is_trial() or not done.forced):
        warn_if_left_far(done.values, log._distances(), lambda: entries[0].values[1])


def _warn_of_trouble(call: PipelineCall, consequence: str) -> None:
    if call.trouble:
        warn(f"{type(call.watch.caller.pipe).__name__}: {call.trouble} {consequence}")


def _free(call: PipelineCall, returned: ReturnedImages) -> Tensor | None:
    """What may change: neither the pixels that the pipeline kept, nor a pinned frame."""
    images, free = len(returned.pictures), call.free
    frames = len(returned.frames) // images
    if call.given is not None and call.given.any() and call.runs == 1 and frames > 1:
        # Hunyuan Video cuts frames off the start after decoding.
        whole = max(frames, getattr(call.adapter, "returned_frames", None) or 0)
        sampled = ~over_frames(call.given, whole)[whole - frames :]
        sampled = sampled.float().repeat(images).view(-1, 1, 1, 1)
        free = sampled if free is None else free * sampled
    return None if free is None else free.to(planes(returned.frames[0]).device)


def over_frames(flags: Tensor, count: int) -> Tensor:
    """A value for each latent frame, as one for each of the `count` frames that they decode to."""
    steps = torch.arange(count) * (len(flags) - 1)
    return flags[-(-steps // max(count - 1, 1))]


def _outside(pictures: object, target: Targets) -> set[int]:
    in_band = measure_images(pictures, target, check=False).in_band
    return set((~in_band).nonzero().flatten().tolist())


def _correct(call: PipelineCall, returned: ReturnedImages, free: Tensor | None) -> object:
    target, wraps = call.options.target, call.adapter.wraps if call.adapter else (False, False)
    corrected = pixel_pass(returned.unsigned(), target, call.log, free, wraps)
    if free is not None and (kept := free.flatten(1).amax(1) == 0).any():
        indices = kept.cpu().expand(len(returned.frames)).nonzero().flatten().tolist()
        if outside := sorted(_outside(corrected, target).intersection(indices)):
            warn(
                f"The pipeline keeps {name_images(outside)} to its input, as a pinned frame or by "
                "a mask. That is left as it is, outside the band. Take the target from that "
                "input, or give a ClipTarget that starts from it."
            )
    if not returned.is_signed:
        return corrected
    stored = returned.signed(corrected)
    if lost := sorted(_outside(stored.unsigned(), target) - _outside(corrected, target)):
        warn(
            f"Rounding to the pipeline's own output type left {name_images(lost)} just outside "
            'the band. Ask for output_type="np".'
        )
    return stored.pictures
