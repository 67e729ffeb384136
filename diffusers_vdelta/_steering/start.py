"""Working out, at a run's first step, what kind of sample the scheduler is stepping."""

from typing import Any

from torch import Tensor

from .._pipelines.caller import Caller, find_vae
from .._pipelines.codec import Codec
from .._pipelines.layouts import Layout, find_layout
from .._schedulers.families import holds_mass
from .._targets.binding import Targets, is_latent, per_image
from .decoded import DecodedSpace
from .options import Options
from .spaces import LatentSpace, PixelSpace, Space


def locate(options: Options, sample: Tensor, caller: Caller) -> tuple[Layout, Codec | None]:
    """The layout of `sample`, and the codec through which its images are seen, if any."""
    codec, vae, channels = options.codec, find_vae(caller.pipe), None
    first = options.target[0] if isinstance(options.target, tuple) else options.target
    if (spec := getattr(first, "_spec", None)) and spec.latent:
        codec, channels = None, len(spec.w_ref)
    elif codec or (options.borrows_vae and vae is not None):
        codec = codec or Codec(vae)
        channels = codec.channels
    elif vae is not None or options.borrows_vae or _too_many_channels(sample):
        raise ValueError(
            f"The target describes pixels, but the sample {tuple(sample.shape)} is a latent. Use "
            "constrain(pipe, target), pass vae=pipe.vae, or make the target with "
            "BlockTarget.from_latents."
        )
    layout = find_layout(sample, channels, caller, options.latent_size)
    if codec and (found := layout.unpack(sample).shape[1]) != channels:
        raise ValueError(
            f"The sample has {found} channels, but the VAE's latents have {channels}. Pass the "
            "VAE of this model, or none for a pixel model."
        )
    return layout, codec


def _too_many_channels(sample: Tensor) -> bool:
    return sample.ndim > 3 and not {1, 3} & set(sample.shape[1:-2])


def make_space(
    target: Targets, layout: Layout, codec: Codec | None, calls: int | None, scheduler: Any
) -> Space:
    target = per_image(target, layout.images, layout.frames)
    if codec:
        return DecodedSpace(target, codec, calls, layout.frames)
    if is_latent(target):
        return LatentSpace(target)
    return Space(target) if holds_mass(scheduler) else PixelSpace(target)
