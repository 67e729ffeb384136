"""The end of a call under `constrain`: check the returned pictures, and put them in the band."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._maths.metrics import Metrics
from .._pipelines.autoencoder import by_frame
from .._pipelines.codec import Codec
from .._pipelines.masks import find_inpainting
from .._pipelines.parts import find_scheduler, find_vae
from .._pipelines.pinned import over_frames
from .._pipelines.returned import ReturnedImages, find_output, find_pictures, planes
from .._pipelines.verify import thumbnails, verify
from .._schedulers.families import holds_mass
from .._targets.binding import is_latent
from .._targets.classes.target import ClassTarget
from .._targets.passes import joined, stretches
from .._warnings import name_images, warn
from .call import PipelineCall
from .pixel_pass import pixel_pass


@torch.no_grad()
def end_call(call: PipelineCall, result: Any) -> Any:
    caller, target, adapter = call.watch.caller, call.options.target, call.adapter
    output, put = find_output(result)
    are_latents = caller.variables.get("output_type") == "latent" and isinstance(output, Tensor)
    of_pixels = not (isinstance(target, ClassTarget) or is_latent(target))
    if are_latents or not of_pixels or holds_mass(find_scheduler(caller.pipe)):
        _say(call, "The result is not constrained as it should be.")
        return result
    returned = find_pictures(
        output, bool(adapter and adapter.layout.images == 1 < adapter.layout.frames)
    )
    if returned is None:
        call.trouble = call.trouble or "It returns no images that can be read."
        _say(call, "What it returns is left as it is. Use enforce on the final images.")
        return result
    free = _free(call, returned)
    expected = [] if call.trouble else [thumbnails([x]) for x in _expected(call)]
    call.watch.decodes.clear()
    is_signed, is_expected = verify(returned, expected, free)
    if is_signed is None:
        call.trouble = "It returns values that are in neither [0, 1] nor [-1, 1]."
        _say(call, "They are left as they are, and may be outside the band.")
        return result
    returned.is_signed = is_signed
    if not is_expected:
        call.trouble = "The pictures that it returns are not the ones that it sampled."
    if not call.options.has_pixel_pass:
        _say(call, "The log does not describe this run.")
        if adapter and adapter.codec:  # observed latents: the last rows are those of the pictures
            step, timestep, _ = call.log._entries.pop()
            metrics = _measure(returned.plain(), target)
            call.log._add(step, timestep, metrics, metrics)
        return result
    _say(
        call,
        "So the returned picture was not steered as it should be, and only the last correction of "
        "its pixels puts it in the band, which may show.",
    )
    return put(returned.restore(_correct(call, returned, free)))


def _say(call: PipelineCall, consequence: str) -> None:
    if call.trouble:
        warn(f"{type(call.watch.caller.pipe).__name__}: {call.trouble} {consequence}")


def _free(call: PipelineCall, returned: ReturnedImages) -> Tensor | None:
    """What may change: neither what is outside an inpainting mask, nor a pinned frame."""
    images, first = len(returned.pictures), planes(returned.frames[0])
    frames, free = len(returned.frames) // images, None
    if inpainting := find_inpainting(call.watch.caller):
        free = inpainting.free(images, frames, (first.shape[2], first.shape[3]))
    if call.given is not None and call.given.any() and call.runs == 1 and frames > 1:
        # Hunyuan Video cuts frames off the start after decoding.
        whole = max(frames, getattr(call.adapter, "returned_frames", None) or 0)
        sampled = ~over_frames(call.given, whole)[whole - frames :]
        sampled = sampled.float().repeat(images).view(-1, 1, 1, 1)
        free = sampled if free is None else free * sampled
    return None if free is None else free.to(first.device)


def _expected(call: PipelineCall) -> Iterator[Tensor]:
    """The pictures that the run stands for, from the pipeline's own decodes if there are any."""
    adapter, sample = call.adapter, call.final
    if adapter is None or sample is None or sample.is_meta:
        return
    if not (adapter.codec and adapter.latent_format and call.decodes):
        yield adapter.images(sample)
        return
    codec = Codec(find_vae(call.watch.caller.pipe), adapter.latent_format.settings)
    for decode in call.decodes:
        x = decode.output
        x = by_frame(decode.vae, x).flatten(0, 1) if x.ndim == 5 else x
        for part in [x] if adapter.layout.frames == 1 else x.split(8):
            yield adapter.postprocess.place(codec.show(part).clamp(0, 1))[0]


def _measure(pictures: Any, target: Any) -> Metrics:
    found, _ = stretches(pictures, target, False, check=False)
    return joined(
        [one.metrics([one.observe(one.reel.read(p), p) for p in one.reel.parts()]) for one in found]
    )


def _outside(pictures: Any, target: Any) -> set[int]:
    return set((~_measure(pictures, target).in_band).nonzero().flatten().tolist())


def _correct(call: PipelineCall, returned: ReturnedImages, free: Tensor | None) -> Any:
    target: Any = call.options.target
    corrected = pixel_pass(returned.plain(), target, call.log, free)
    if free is not None and (kept := free.flatten(1).amax(1) == 0).any():
        indices = kept.cpu().expand(len(returned.frames)).nonzero().flatten().tolist()
        if outside := sorted(_outside(corrected, target).intersection(indices)):
            warn(
                f"The pipeline keeps {name_images(outside)} to its input, as a pinned frame or by "
                "a black mask. That is left as it is, outside the band. Take the target from that "
                "input, or give a ClipTarget that starts from it."
            )
    if returned.is_plain:
        return corrected
    stored = returned.stored(corrected)
    if lost := sorted(_outside(stored.plain(), target) - _outside(corrected, target)):
        warn(
            f"Rounding to the pipeline's own output type left {name_images(lost)} just outside "
            'the band. Ask for output_type="np".'
        )
    return stored.pictures
