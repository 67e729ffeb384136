"""The map between a pipeline's sample and the images that it returns."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from types import MethodType

import torch
from torch import Tensor
from torch.nn import Conv2d, Module

from .._files.images import working
from .caller import CallInfo, Sizes, decode_chunk, find_sizes
from .formats import LatentFormat, candidates, find_format
from .layouts import (
    Doubled,
    Layout,
    PinnedFrames,
    Rearranged,
    VideoPart,
    find_part,
    find_pinned,
    guess_scaling,
)
from .masks import Inpainting, find_inpainting, find_postprocess
from .parts import Config, denoisers, find_vae, has_place_for_vae, uncompiled
from .postprocess import PinnedOutput, Postprocess
from .vae import Codec, UnreadableSample, is_codec

# Whether a pipeline draws textures that tile, by circular padding in its convolutions.


_SIDE = 9


def _probe(layer: Conv2d) -> tuple[bool, bool]:
    """See where a corner pixel spreads to. Scripts that tile along one axis only replace a method
    of the layer, and leave its `padding_mode` as it is."""
    twin = copy.copy(layer)
    for name, method in vars(layer).items():
        if isinstance(method, MethodType) and method.__self__ is layer:
            vars(twin)[name] = MethodType(method.__func__, twin)
        elif name == "forward":  # a hook's, which would move or cast the layer's own weights
            del vars(twin)[name]
    weight = torch.ones(layer.groups, 1, *layer.kernel_size, device="cpu", dtype=torch.float32)
    vars(twin)["_parameters"] = {"weight": weight, "bias": None}
    x = weight.new_zeros(1, layer.groups, _SIDE, _SIDE)
    x[..., 0, 0] = 1
    y = twin.forward(x)[0, 0]
    return bool(y[-1, 0]), bool(y[0, -1])


def find_wraps(models: Iterable[Module]) -> tuple[bool, bool]:
    """Whether any of `models` joins the top edge to the bottom one, and the left to the right."""
    rows = columns = False
    for model in models:
        layers = (one for one in model.modules() if isinstance(one, Conv2d))
        wide = (one for one in layers if min(one.kernel_size) > 1 and max(one.stride) == 1)
        if (layer := next(wide, None)) is not None:
            try:
                found = _probe(layer)
            except (AttributeError, RuntimeError, TypeError):  # it needs more than its weights
                found = (layer.padding_mode == "circular",) * 2
            rows, columns = rows or found[0], columns or found[1]
    return rows, columns


# The map between a pipeline's sample and the images that it returns.


_PIXELS = ("b c h w", "b c f h w", "b f c h w")


@dataclass
class PipelineAdapter:
    layout: Layout  # between the sample and (N, C, h, w)
    codec: Codec | None  # between that and images, for latents that are seen as pixels
    postprocess: Postprocess = field(default_factory=Postprocess)  # from those to the output
    returned_frames: int | None = None  # of each video, where that is known
    latent_format: LatentFormat | None = None  # what the layout and the codec were made from
    pinned: PinnedFrames | None = None
    inpainting: Inpainting | None = None
    part: VideoPart | None = None
    wraps: tuple[bool, bool] = (False, False)  # the picture tiles from top to bottom; sideways

    def decode(self, sample: Tensor) -> Tensor:
        """The images of `sample`, before any postprocessing: (N, C, H, W) in [0, 1]."""
        z = self.layout.unpack(working(sample))
        x = self.codec.decode(z.float(), self.layout.frames) if self.codec else z / 2 + 0.5
        return x.clamp(0, 1)

    def images(self, sample: Tensor) -> Tensor:
        """What the pipeline would show of `sample`."""
        return self.postprocess.place(self.decode(sample))[0]


def find_adapter(
    sample: Tensor,
    caller: CallInfo,
    codec: Codec | None,
    *,
    channels: int | None = None,
    borrows_vae: bool = False,
    latent_size: tuple[int, int] | None = None,
    scheduler: Config | None = None,
) -> PipelineAdapter:
    """Work out what picture `sample` stands for.

    Args:
        codec: the VAE that was given, if any. With `borrows_vae`, the pipeline's own will do.
        channels: those of a latent target. The latents themselves are then wanted.
        scheduler: the config of the scheduler that steps `sample`.
    """
    vae = find_vae(caller.pipe)
    own = Codec(vae) if is_codec(vae) else None
    if channels:
        own = own if own and own.channels == channels else None
        sizes = find_sizes(caller, vae, bool(own and own.is_video), latent_size)
        latent_format = find_format(sample, channels, caller, own, sizes)
        return PipelineAdapter(
            _layout(sample, caller, LatentFormat(latent_format.axes)),
            None,
            latent_format=latent_format,
            wraps=_wraps(caller, None),
        )
    codec = codec or (own if borrows_vae else None)
    if codec is None:
        return _pixel_adapter(sample, caller, vae is not None or borrows_vae, scheduler or {})
    if own and own.channels != codec.channels:
        raise ValueError(
            f"The pipeline's latents have {own.channels} channels, but those of the VAE given as "
            f"vae= have {codec.channels}. Pass one that was made for this model, or none."
        )
    own = own or codec
    sizes = find_sizes(caller, own.vae, own.is_video, latent_size)
    latent_format = find_format(sample, own.channels, caller, own, sizes)
    codec = _configured(codec, own, latent_format, caller, sizes)
    codec.capabilities  # noqa: B018  (a VAE that cannot be called fails here, before the run)
    codec.scale_and_shift(sample.device)  # uploaded now, so that no later step waits for it
    return _latent_adapter(sample, caller, codec, latent_format, sizes)


def _wraps(caller: CallInfo, codec: Codec | None) -> tuple[bool, bool]:
    vaes = (find_vae(caller.pipe), codec and codec.vae)
    decoders = [getattr(vae, "decoder", vae) for vae in vaes]
    return find_wraps(
        one for one in (*decoders, *denoisers(caller.pipe)) if isinstance(one, Module)
    )


def _configured(
    codec: Codec, own: Codec, latent_format: LatentFormat, caller: CallInfo, sizes: Sizes
) -> Codec:
    """`codec`, set to decode as the pipeline does with its `own`. A VAE of another class, such as
    an `AutoencoderTiny`, keeps its own statistics."""
    vae, settings, upcasts = codec.vae, latent_format.settings, caller.conventions.upcasts
    assert settings is not None
    if uncompiled(vae) is not uncompiled(own.vae):
        upcasts = upcasts or None
        scaling = guess_scaling(vae, codec.channels, caller, latent_format.axes.pattern)
        is_alike = type(uncompiled(vae)) is type(uncompiled(own.vae))
        settings = replace(settings, scaling=scaling) if is_alike else codec.settings
    length = sizes.length if caller.conventions.cuts_length else None
    return Codec(vae, settings, upcasts, decode_chunk(caller), length, caller.fingerprints)


def _latent_adapter(
    sample: Tensor, caller: CallInfo, codec: Codec, latent_format: LatentFormat, sizes: Sizes
) -> PipelineAdapter:
    pinned = find_pinned(sample, latent_format.axes, latent_format.kept, caller, sizes)
    layout = _layout(sample, caller, latent_format, pinned, codec)
    stride = 1 if codec.settings.stills else sizes.stride
    is_part = bool(stride and (sizes.length or 0) > layout.frames * stride)
    part = find_part(sample, latent_format.axes, sizes) if is_part else None
    inpainting = find_inpainting(caller)
    if inpainting and part:  # any frame of the mask may be this part's
        inpainting = replace(inpainting, mask=inpainting.mask.amax(0, keepdim=True))
    postprocess = find_postprocess(caller, inpainting, layout.images, layout.frames)
    if pinned:
        free = (~pinned.where).float().repeat(layout.images).view(-1, 1, 1, 1)
        postprocess = PinnedOutput(postprocess, free.to(sample.device))
    returned = (layout.frames - 1) * stride + 1 if stride and layout.frames > 1 else None
    if caller.conventions.cuts_length and returned:
        returned = sizes.length
    return PipelineAdapter(
        layout,
        codec,
        postprocess,
        returned,
        latent_format,
        pinned,
        inpainting,
        part,
        _wraps(caller, codec),
    )


def _samples_latents(caller: CallInfo, scheduler: Config, channels: int) -> bool:
    """Whether a model for which no VAE was found is a latent model all the same.

    In a loop of the user's own, only the scheduler can tell: latent checkpoints come with Stable
    Diffusion's betas, or with a shifted flow, and never clip their samples.
    """
    if channels in (1, 3):
        return False
    if caller.pipe is not None:
        return caller.is_a("Prior") or has_place_for_vae(caller.pipe)
    if channels % 4 or scheduler.get("clip_sample") or scheduler.get("thresholding"):
        return False
    shifts = (scheduler.get(name, 1) for name in ("shift", "flow_shift"))
    is_shifted = scheduler.get("use_dynamic_shifting") or any(shift != 1 for shift in shifts)
    has_its_betas = scheduler.get("beta_schedule") == "scaled_linear"
    return bool(is_shifted or has_its_betas or scheduler.get("beta_start") == 0.00085)


def _pixel_adapter(
    sample: Tensor, caller: CallInfo, has_vae: bool, scheduler: Config
) -> PipelineAdapter:
    sizes, counts = find_sizes(caller, None, False), [3, 1, 4, 2]
    if sample.ndim > 3 and sample.shape[-1] > 4:  # or else the channels may come last
        counts.append(sample.shape[1])
    found = [axes for n in counts for axes in candidates(sample, n, caller, None, sizes)]
    axes = next((one for one in found if one.pattern in _PIXELS), None)
    if has_vae or axes is None or _samples_latents(caller, scheduler, axes.dims[2]):
        raise UnreadableSample(
            f"The target describes pixels, but the sample {tuple(sample.shape)} is a latent, and "
            "there is no VAE to decode it.",
            "Use constrain(pipe, target), pass vae=pipe.vae, or make the target with "
            "BlockTarget.from_latents.",
        )
    layout, inpainting = _layout(sample, caller, LatentFormat(axes)), find_inpainting(caller)
    postprocess = find_postprocess(caller, inpainting, layout.images, layout.frames)
    returned = layout.frames if layout.frames > 1 else None
    return PipelineAdapter(
        layout, None, postprocess, returned, inpainting=inpainting, wraps=_wraps(caller, None)
    )


def _layout(
    sample: Tensor,
    caller: CallInfo,
    latent_format: LatentFormat,
    pinned: PinnedFrames | None = None,
    codec: Codec | None = None,
) -> Layout:
    axes, scaling = latent_format.axes, codec.settings.scaling if codec else None
    if axes.pattern == "b c h w" and (not scaling or scaling.is_uniform):
        labels = caller.variables.get("class_labels")
        doubled = caller.is_a("DiTPipeline") and labels is not None and len(sample) > len(labels)
        return Doubled(len(sample) // 2) if doubled else Layout(len(sample))
    return Rearranged(axes, latent_format.dropped, pinned, scaling, sample.device)
