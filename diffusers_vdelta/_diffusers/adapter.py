"""The map between a pipeline's sample and the images that it returns.

It has three stages: a `Layout` unpacks the sample, a `Codec` decodes the latents, and a
`Postprocess` cuts or overlays the images. `find_adapter` works them out at the start of a run.
"""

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
from .layouts import Axes, Doubled, Layout, PinnedFrames, Rearranged, VideoPart
from .masks import Inpainting, find_inpainting, for_each, sources
from .parts import Config, denoisers, drawn_cell, find_vae, has_place_for_vae, uncompiled
from .postprocess import Postprocess
from .vae import Codec, UnreadableSample, guess_scaling, is_codec

_PIXELS = ("b c h w", "b c f h w", "b f c h w")  # the orders in which pixel models sample
_CLEAN = 0.15  # Cosmos gives its pinned frames a tenth of the first timestep; others give them 0
_SIDE = 9  # of the picture on which a convolution's padding is tried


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
            wraps=_wraps(caller),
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


def _latent_adapter(
    sample: Tensor, caller: CallInfo, codec: Codec, latent_format: LatentFormat, sizes: Sizes
) -> PipelineAdapter:
    pinned = _find_pinned(sample, latent_format, caller, sizes)
    layout = _layout(sample, caller, latent_format, pinned, codec)
    stride = 1 if codec.settings.stills else sizes.stride
    returned = (layout.frames - 1) * stride + 1 if stride and layout.frames > 1 else None
    if caller.conventions.cuts_length and returned:
        returned = sizes.length

    is_part = bool(stride and (sizes.length or 0) > layout.frames * stride)
    part = _find_part(sample, latent_format.axes, sizes) if is_part else None
    inpainting = find_inpainting(caller)
    if inpainting and part:  # any frame of the mask may be this part's
        inpainting = replace(inpainting, mask=inpainting.mask.amax(0, keepdim=True))

    postprocess = _postprocess(caller, inpainting, layout)
    if pinned:
        free = (~pinned.where).float().repeat(layout.images)
        postprocess.free_frames = free.view(-1, 1, 1, 1).to(sample.device)
    wraps = _wraps(caller, codec)
    return PipelineAdapter(
        layout, codec, postprocess, returned, latent_format, pinned, inpainting, part, wraps
    )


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
    postprocess = _postprocess(caller, inpainting, layout)
    returned = layout.frames if layout.frames > 1 else None
    return PipelineAdapter(
        layout, None, postprocess, returned, inpainting=inpainting, wraps=_wraps(caller)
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


# The three stages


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


def _configured(
    codec: Codec, own: Codec, latent_format: LatentFormat, caller: CallInfo, sizes: Sizes
) -> Codec:
    """`codec`, set to decode as the pipeline does with its `own`. A VAE of another class, such as
    an `AutoencoderTiny`, keeps its own statistics."""
    vae, settings, upcasts = codec.vae, latent_format.settings, caller.conventions.upcasts
    assert settings is not None
    if uncompiled(vae) is not uncompiled(own.vae):
        upcasts = upcasts or None
        scaling = guess_scaling(vae, codec.channels, caller.pipe, latent_format.axes.pattern)
        is_alike = type(uncompiled(vae)) is type(uncompiled(own.vae))
        settings = replace(settings, scaling=scaling) if is_alike else codec.settings
    length = sizes.length if caller.conventions.cuts_length else None
    return Codec(vae, settings, upcasts, decode_chunk(caller), length, caller.fingerprints)


def _postprocess(caller: CallInfo, inpainting: Inpainting | None, layout: Layout) -> Postprocess:
    if caller.is_a("VisualClozeGeneration"):
        if (columns := drawn_cell(caller.pipe, caller.variables)) is None:
            raise UnreadableSample("It returns several pictures from one sample.")
        return Postprocess(columns=columns)
    if inpainting is None:
        return Postprocess(aspect=_asked_aspect(caller))
    images, frames = layout.images, layout.frames
    mask = for_each(inpainting.mask, images, frames)
    if frames > 1 or (source := next(sources(caller, inpainting.argument.name), None)) is None:
        return Postprocess(mask=mask)
    return Postprocess(mask=mask, source=for_each(source, images, frames), box=inpainting.box)


def _asked_aspect(caller: CallInfo) -> float | None:
    """With resolution binning, a pipeline samples a size that it knows, and cuts that down."""
    variables = caller.variables
    if not (variables.get("use_resolution_binning") and caller.conventions.crops_to_size):
        return None
    height, width = (variables.get(f"orig_{n}") or variables.get(n) for n in ("height", "width"))
    return width / height if height and width else None


# Videos of which the sample is not all


def _find_pinned(
    sample: Tensor, latent_format: LatentFormat, caller: CallInfo, sizes: Sizes
) -> PinnedFrames | None:
    """A pipeline leaves such frames out of the sample, or tells the denoiser they are clean."""
    axes, kept = latent_format.axes, latent_format.kept
    before = None if caller.conventions.in_chunks else _before_the_sample(sample, axes, sizes)
    if before is not None:
        values = torch.cat([before, axes.view(sample.detach())], 1).float()
        outside = before.shape[1]
        return PinnedFrames(torch.arange(values.shape[1]) < outside, values, outside)
    t, frames = caller.token_timesteps(), axes.dims[1]
    if t is None or frames < 2:
        return None
    t = t[axes.extra[0] : len(t) - axes.extra[1]]
    if not len(t) or len(t) % frames:
        return None
    where = (t.view(frames, -1).amax(1) < _CLEAN * t.max())[kept]
    if not where.any():
        return None
    given = caller.denoised.get("hidden_states")  # the sample itself may hold only noise there
    if isinstance(given, Tensor) and given[: len(sample)].shape == sample.shape:
        sample = given[: len(sample)].to(sample.device)
    return PinnedFrames(where, axes.view(sample.detach())[:, kept].float().clone())


def _before_the_sample(sample: Tensor, axes: Axes, sizes: Sizes) -> Tensor | None:
    """Pipelines step `latents[:, :, 1:]`, which is a view: the first frame is just before it."""
    if "f" not in (groups := axes.pattern.split()):
        return None
    axis, shape = groups.index("f"), list(sample.shape)
    count, rest = divmod(int(sample.storage_offset()), sample.stride(axis) or 1)
    if rest or not count or count + shape[axis] != sizes.frames:
        return None
    shape[axis] = count
    before = sample.detach().as_strided(shape, sample.stride(), 0)
    return Axes(axes.pattern, axes.sizes | {"f": count}, before.shape).view(before)


def _find_part(sample: Tensor, axes: Axes, sizes: Sizes) -> VideoPart:
    """A sample that is a view of the whole video's noise (B, C, F, h, w) shows where it lies."""
    groups, plane = axes.pattern.split(), axes.dims[3] * axes.dims[4]
    if "c" in groups and sizes.frames and sample.stride(groups.index("c")) == sizes.frames * plane:
        return VideoPart(int(sample.storage_offset()) // plane, sizes.frames, sizes.length)
    return VideoPart()


# Textures that tile, by circular padding in the convolutions


def _wraps(caller: CallInfo, codec: Codec | None = None) -> tuple[bool, bool]:
    vaes = (find_vae(caller.pipe), codec and codec.vae)
    decoders = [getattr(vae, "decoder", vae) for vae in vaes]
    return find_wraps(
        one for one in (*decoders, *denoisers(caller.pipe)) if isinstance(one, Module)
    )


def find_wraps(models: Iterable[Module]) -> tuple[bool, bool]:
    """Whether any of `models` joins the top edge to the bottom one, and the left to the right."""
    rows = columns = False
    for model in models:
        layers = (one for one in model.modules() if isinstance(one, Conv2d))
        wide = (one for one in layers if min(one.kernel_size) > 1 and max(one.stride) == 1)
        if (layer := next(wide, None)) is not None:
            try:
                found = _try_padding(layer)
            except (AttributeError, RuntimeError, TypeError):  # it needs more than its weights
                found = (layer.padding_mode == "circular",) * 2
            rows, columns = rows or found[0], columns or found[1]
    return rows, columns


def _try_padding(layer: Conv2d) -> tuple[bool, bool]:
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
