"""The map between a pipeline's sample and the images that it returns.

It has three stages: a `Layout` unpacks the sample, a `Codec` decodes the latents, and a
`Postprocess` cuts or overlays the images. `find_adapter` works them out at the start of a run.
"""

import copy
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from types import MethodType
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn import Conv2d, Module
from torch.nn.functional import pad

from .._files.images import working
from .formats import Clues, LatentFormat, VideoPart
from .layouts import Axes, Doubled, Layout, PinnedFrames, Rearranged, Scaling
from .masks import Inpainting, Inputs, MaskArgument, for_each
from .parts import (
    Box,
    CallInfo,
    Config,
    Grid,
    Pipeline,
    denoisers,
    drawn_cell,
    find_vae,
    uncompiled,
)
from .returned import cut, resized
from .vae import Codec, DecodeSettings, UnreadableSample, guess_scaling, is_codec

_SIDE = 9  # of the picture on which a convolution's padding is tried
_MOST_CAST = 0.1  # the largest shift of colour that is taken for a tint of the whole picture
_MOST_GROWTH = 16  # of the area, when a small crop is pasted into a large source


@dataclass
class PipelineAdapter:
    layout: Layout  # between the sample and (N, C, h, w)
    codec: Codec | None = None  # between that and images, for latents that are seen as pixels
    postprocess: "Postprocess" = field(default_factory=lambda: Postprocess())  # then to the output
    wraps: tuple[bool, bool] = (False, False)  # the picture tiles from top to bottom; sideways
    returned_frames: int | None = None  # of each video, where that is known
    latent_format: LatentFormat | None = None  # of latents that the pipeline may decode
    pinned: PinnedFrames | None = None
    inpainting: Inpainting | None = None
    part: VideoPart | None = None

    def decode(self, sample: Tensor) -> Tensor:
        """The images of `sample`, before any postprocessing: (N, C, H, W) in [0, 1]."""
        z = self.layout.unpack(working(sample))
        x = self.codec.decode(z.float(), self.layout.frames) if self.codec else z / 2 + 0.5
        return x.clamp(0, 1)

    def images(self, sample: Tensor) -> Tensor:
        """What the pipeline would show of `sample`."""
        return self.postprocess.place(self.decode(sample))[0]


@dataclass
class Learned:
    """What earlier calls of a pipeline have shown, where it was not as guessed."""

    latent_format: LatentFormat | None = None
    mask: MaskArgument | None = None
    chunk: int | None = None  # the most images or clips that it decodes at once


_LEARNED: WeakKeyDictionary[Pipeline, Learned] = WeakKeyDictionary()


def learned_of(pipe: Pipeline | None) -> Learned:
    return Learned() if pipe is None else _LEARNED.setdefault(pipe, Learned())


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
    vae, learned = find_vae(caller.pipe), learned_of(caller.pipe)
    own = Codec(vae) if is_codec(vae) else None
    codec = codec or (own if borrows_vae else None)
    if channels:
        own = own if own and own.channels == channels else None
        clues = Clues(sample, caller, own, latent_size)
        found = clues.latent_format(channels, learned.latent_format)
        adapter = PipelineAdapter(_layout(sample, caller, found.axes))
        adapter.latent_format = found if own else None
    elif codec:
        adapter = _latent_adapter(sample, caller, codec, own or codec, latent_size)
    else:
        has_vae = vae is not None or borrows_vae
        axes = Clues(sample, caller, None).pixel_axes(has_vae, scheduler or {})
        adapter = PipelineAdapter(_layout(sample, caller, axes))
        adapter.returned_frames = axes.dims[1] if axes.dims[1] > 1 else None

    if not channels:
        inputs = Inputs(caller)
        adapter.inpainting = inputs.read(inputs.guess(learned.mask))
        adapter.postprocess = _postprocess(caller, inputs, adapter)
    if adapter.pinned:
        free = (~adapter.pinned.where).float().repeat(adapter.layout.images)
        adapter.postprocess.free_frames = free.view(-1, 1, 1, 1).to(sample.device)
    decoders = [getattr(one, "decoder", one) for one in (vae, adapter.codec and adapter.codec.vae)]
    adapter.wraps = find_wraps([*decoders, *denoisers(caller.pipe)])
    return adapter


def _latent_adapter(
    sample: Tensor, caller: CallInfo, given: Codec, own: Codec, latent_size: Grid | None
) -> PipelineAdapter:
    """One that decodes with the `given` VAE as the pipeline does with its `own`."""
    if own.channels != given.channels:
        raise ValueError(
            f"The pipeline's latents have {own.channels} channels, but those of the VAE given as "
            f"vae= have {given.channels}. Pass one that was made for this model, or none."
        )
    clues, conventions = Clues(sample, caller, own, latent_size), caller.conventions
    found = clues.latent_format(own.channels, learned_of(caller.pipe).latent_format)

    vae, settings, upcasts = given.vae, found.settings, conventions.upcasts
    if uncompiled(vae) is not uncompiled(own.vae):
        upcasts = upcasts or None
        if type(uncompiled(vae)) is type(uncompiled(own.vae)):
            settings = replace(
                settings, scaling=guess_scaling(vae, caller.pipe, found.axes.pattern)
            )
        else:  # such as an `AutoencoderTiny`, which does not scale as the pipeline does
            settings = DecodeSettings(guess_scaling(vae))
    length = clues.length if conventions.cuts_length else None
    codec = Codec(vae, settings, upcasts, decode_chunk(caller), length, caller.fingerprints)
    codec.capabilities  # noqa: B018  (a VAE that cannot be called fails here, before the run)
    codec.scale_and_shift(sample.device)  # uploaded now, so that no later step waits for it

    pinned = clues.pinned(found)
    layout = _layout(sample, caller, found.axes, found.dropped, pinned, settings.scaling)
    adapter = PipelineAdapter(layout, codec, latent_format=found, pinned=pinned)
    stride = 1 if settings.stills else clues.stride
    if stride and layout.frames > 1:
        decoded = (layout.frames - 1) * stride + 1
        adapter.returned_frames = length if conventions.cuts_length else decoded
    if stride and (clues.length or 0) > layout.frames * stride:
        adapter.part = clues.part(found.axes)
    return adapter


def _layout(
    sample: Tensor,
    caller: CallInfo,
    axes: Axes,
    dropped: tuple[int, int] = (0, 0),
    pinned: PinnedFrames | None = None,
    scaling: Scaling | None = None,
) -> Layout:
    if axes.pattern == "b c h w" and (not scaling or scaling.is_uniform):
        labels = caller.variables.get("class_labels")
        doubled = caller.is_a("DiTPipeline") and labels is not None and len(sample) > len(labels)
        return Doubled(len(sample) // 2) if doubled else Layout(len(sample))
    return Rearranged(axes, dropped, pinned, scaling, sample.device)


def decode_chunk(caller: CallInfo) -> int | None:
    """How many images the pipeline decodes at once, by an argument such as `decode_chunk_size`."""
    for name, value in caller.variables.items():
        if re.search("(decod|vae).*(chunk|batch)", name) and type(value) is int and value > 0:
            return value
    return learned_of(caller.pipe).chunk


# What a pipeline does to decoded images before it returns them


def _postprocess(caller: CallInfo, inputs: Inputs, adapter: PipelineAdapter) -> "Postprocess":
    variables, layout = caller.variables, adapter.layout
    if caller.is_a("VisualClozeGeneration"):
        if (columns := drawn_cell(caller.pipe, variables)) is None:
            raise UnreadableSample("It returns several pictures from one sample.")
        return Postprocess(columns=columns)
    if inpainting := adapter.inpainting:
        # Any frame of the mask may be that of a part of the video.
        mask = inpainting.mask.amax(0, keepdim=True) if adapter.part else inpainting.mask
        mask = for_each(mask, layout.images, layout.frames)
        if layout.frames > 1 or (source := next(inputs.sources(inpainting), None)) is None:
            return Overlay(mask=mask)
        return Overlay(mask=mask, source=for_each(source, layout.images, 1), box=inpainting.box)
    if variables.get("use_resolution_binning") and caller.conventions.crops_to_size:
        # The pipeline samples a size that it knows, and cuts that down.
        height, width = (
            variables.get(f"orig_{n}") or variables.get(n) for n in ("height", "width")
        )
        return Postprocess(aspect=width / height if height and width else None)
    return Postprocess()


@dataclass
class Postprocess:
    """Images are returned as they are decoded, or a part of each is: the middle, `aspect` times as
    wide as it is high, or what lies between the shares `columns` of the width."""

    aspect: float | None = None
    columns: tuple[float, float] | None = None
    free_frames: Tensor | None = None  # (N, 1, 1, 1): 0 for a frame that may not change

    def place(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Decoded images (N, C, H, W) of any resolution as the pipeline will return them, and how
        free each pixel of that is: (N or 1, 1, H, W) in [0, 1], or None if all are."""
        return self._pin(self.crop(x), None)

    def crop(self, x: Tensor) -> Tensor:
        """The geometry of `place` alone: the decoded pixels, where they will be returned."""
        return cut(x, self._part(x))

    def lift(self, change: Tensor, like: Tensor) -> Tensor:
        """A change of the picture that `place(like)` gave, as a change of `like`."""
        if (part := self._part(like)) is None:
            return change
        (height, width), (left, top, right, bottom) = like.shape[2:], part
        return pad(change, (left, width - right, top, height - bottom), mode="replicate")

    def _part(self, x: Tensor) -> Box | None:
        if self.columns:
            left, right = (round(share * x.shape[3]) for share in self.columns)
            return left, 0, right, x.shape[2]
        return _middle(x, self.aspect) if self.aspect else None

    def _pin(self, picture: Tensor, free: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if self.free_frames is None or len(picture) != len(self.free_frames):
            return picture, free
        frames = self.free_frames.expand(-1, 1, *picture.shape[2:])
        return picture, frames if free is None else frames * free


@dataclass(kw_only=True)
class Overlay(Postprocess):
    """Only what is under `mask` is drawn, and the rest is that of `source`. With a `box`, the
    decoded image is first shrunk into that box of the source. Each tensor has 1 or N rows."""

    mask: Tensor
    source: Tensor | None = None
    box: Box | None = None
    _small: tuple[Tensor, Tensor | None] | None = None  # those two, as `_like` last resized them

    def place(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        x, inside = self._paste(x, self.box) if self.box else (x, None)
        mask, source = self._like(x)
        if source is None:
            return self._pin(x, mask)
        if inside is None:
            cast = _cast(x - source, 1 - mask)
            x = x + ((x - cast).clamp(0, 1) - x.clamp(0, 1)).detach()
        else:
            mask = mask * inside
        return self._pin(source + mask * (x - source), mask)

    def crop(self, x: Tensor) -> Tensor:
        return self.place(x)[0] if self.box else x

    def lift(self, change: Tensor, like: Tensor) -> Tensor:
        if not self.box:
            return change
        inside = cut(change, self._scaled(self.box, (change.shape[2], change.shape[3])))
        return _put(inside, _middle(like, _aspect(self.box)), (like.shape[2], like.shape[3]))

    def _paste(self, x: Tensor, box: Box) -> tuple[Tensor, Tensor]:
        """`x` in its box on a black picture, and 1 where that box is."""
        height, width = self.mask.shape[2:]
        most = math.sqrt(_MOST_GROWTH * x.shape[2] * x.shape[3] / (height * width))
        scale = min(1.0, x.shape[3] / (box[2] - box[0]), most)  # the detail that x has
        size = (max(round(height * scale), 1), max(round(width * scale), 1))
        box, shown = self._scaled(box, size), cut(x, _middle(x, _aspect(box)))
        return _put(shown, box, size), _put(torch.ones_like(x[:1, :1]), box, size)

    def _scaled(self, box: Box, size: Grid) -> Box:
        """`box` in a picture of this size."""
        (rows, columns), (height, width) = size, self.mask.shape[2:]
        left, right = (round(n * columns / width) for n in box[::2])
        top, bottom = (round(n * rows / height) for n in box[1::2])
        left, top = min(left, columns - 1), min(top, rows - 1)
        return left, top, max(right, left + 1), max(bottom, top + 1)

    def _like(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The mask and the source, with the size, the channels and the device of `x`."""
        size, small = (x.shape[2], x.shape[3]), self._small
        if small is None or small[0].shape[2:] != size or small[0].device != x.device:
            source = None if self.source is None else resized(self.source, size).to(x.device)
            self._small = small = resized(self.mask.float(), size).to(x.device), source
        mask, source = (one if one is None or len(one) == len(x) else one[-1:] for one in small)
        assert mask is not None
        if source is not None and source.shape[1] > x.shape[1]:
            source = source.mean(1, keepdim=True)
        elif source is not None and source.shape[1] not in (1, x.shape[1]):
            source = torch.cat([source.expand(len(x), -1, -1, -1), x[:, 3:]], 1)
        return mask, source


def _aspect(box: Box) -> float:
    return (box[2] - box[0]) / (box[3] - box[1])


def _middle(x: Tensor, aspect: float) -> Box:
    """The largest box in the middle of `x` that is `aspect` times as wide as it is high."""
    height, width = x.shape[2:]
    rows = max(min(height, round(width / aspect)), 1)
    columns = max(min(width, round(height * aspect)), 1)
    left, top = (width - columns) // 2, (height - rows) // 2
    return left, top, left + columns, top + rows


def _put(x: Tensor, box: Box, size: Grid) -> Tensor:
    """`x` stretched over `box`, with zeros around it."""
    left, top, right, bottom = box
    x = resized(x, (bottom - top, right - left))
    return pad(x, (left, size[1] - right, top, size[0] - bottom))


def _cast(difference: Tensor, weight: Tensor) -> Tensor:
    """The mean of `difference` under `weight`, if it is a small shift of colour that is alike all
    over; or else 0. The pixel pass takes that out of the whole picture, so steering must not take
    it out of the patch alone."""
    total = weight.sum((2, 3), keepdim=True).clamp_min(1e-6)
    mean = (difference * weight).sum((2, 3), keepdim=True) / total
    rest = ((difference - mean).abs() * weight).sum((2, 3), keepdim=True) / total
    size = mean.abs().amax(1, keepdim=True)
    return mean * ((size < _MOST_CAST) & (rest.mean(1, keepdim=True) < size))


# Textures that tile, by circular padding in the convolutions


def find_wraps(models: Iterable[object]) -> tuple[bool, bool]:
    """Whether any of `models` joins the top edge to the bottom one, and the left to the right."""
    rows = columns = False
    for model in (one for one in models if isinstance(one, Module)):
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
