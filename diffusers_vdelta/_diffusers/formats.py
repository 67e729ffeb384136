"""The format of a sample: which latents the pipeline will decode, and how it scales them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .caller import CallInfo, Grid, Sizes
from .layouts import (
    Axes,
    Scaling,
    solutions,
    solve,
)
from .parts import Pipeline, description_of
from .vae import Codec, DecodeSettings, UnreadableSample, guess_scaling

# Working out the map of a function that only rearranges, drops, scales and shifts values.


_BASE = 16  # digits this small survive a function that computes in half precision


def probe(function: Callable[[Tensor], Tensor], sample: Tensor) -> tuple[Axes, Scaling]:
    """Call `function` on zeros to find its shift, on a constant to find its scale, and on the
    digits of each value's index to find where that value goes."""

    def ask(x: Tensor) -> Tensor:
        raw = function(x.float().view(sample.shape).clone())
        if not isinstance(raw, Tensor) or raw.ndim not in (4, 5):
            raise ValueError(
                "The function given to describe_pipeline must return a tensor of shape "
                f"(B, C, H, W) or (B, C, F, H, W); got {getattr(raw, 'shape', type(raw))}."
            )
        return (raw.transpose(1, 2) if raw.ndim == 5 else raw[:, None]).float().to(sample.device)

    places = torch.arange(sample.numel(), device=sample.device)
    shift = ask(torch.zeros_like(places))
    scale = (ask(torch.full_like(places, _BASE)) - shift) / _BASE
    index, unit = torch.zeros_like(shift, dtype=torch.long), 1
    while unit < len(places):
        digit = ((ask(places // unit % _BASE) - shift) / scale).nan_to_num(0, 0, 0)
        index += unit * digit.round().long()
        unit *= _BASE
    gathered = Axes.gathering(index.clamp_(0, len(places) - 1), sample.shape)
    test = torch.randn(sample.shape, generator=torch.Generator().manual_seed(0)).to(sample.device)
    actual, expected = ask(test), gathered.view(test) * scale[0] + shift[0]
    if not scale.all() or not (actual - expected).norm() <= 0.02 * actual.norm():
        raise ValueError(
            "The function given to describe_pipeline may only rearrange, drop, scale and shift "
            "the sample's values, alike for every image. Leave out all else, such as noise."
        )
    scale, shift = scale.cpu(), shift.cpu()
    scaling = Scaling(scale[0], shift[0])
    plain = scaling.by_channel()
    same = scale.allclose(plain.scale, atol=1e-5) and shift.allclose(plain.shift, atol=1e-5)
    return gathered, plain if same else scaling


# The format of a sample: which latents the pipeline will decode, and how it scales them.


_IMAGES = ("b c h w", "b cpq h w", "b h w c", "b hw cpq", "hw cpq")
_VIDEOS = ("b c f h w", "b f c h w", "b f h w c", "b fhw cpq", "fhw cpq", "c f h w")
_LAST_FRAME = ("b f c 1 h w", "b fc 1 h w")  # a picture, after its references
# With no pipeline to go by, a sample in any other order is more likely a mistake.
_PLAIN = ("b c h w", "b cpq h w", "b c f h w", "b f c h w", "b hw cpq", "b fhw cpq")


class NoLayout(UnreadableSample):
    """No known pattern fits the sample. Its order can still be learned from what is decoded."""


@dataclass
class LatentFormat:
    axes: Axes
    settings: DecodeSettings | None = None  # None without a VAE
    dropped: tuple[int, int] = (0, 0)  # frames at either end that are not decoded

    @property
    def kept(self) -> slice:
        return slice(self.dropped[0], self.axes.dims[1] - self.dropped[1])


@dataclass
class LearnedFormat:
    """The format that a pipeline turned out to have, in a form that holds for other sizes."""

    pattern: str
    patch: int
    settings: DecodeSettings
    dropped: tuple[int, int] | None  # None if the guess was right
    grids: list[Grid] = field(default_factory=list)


LEARNED: WeakKeyDictionary[Pipeline, LearnedFormat] = WeakKeyDictionary()


def _patterns(caller: CallInfo, codec: Codec | None, sizes: Sizes) -> list[str]:
    """The patterns to try. Where two fit a sample equally well, the earlier is taken."""
    own, is_video = caller.conventions.pattern, codec is not None and codec.is_video
    images, videos = list(_IMAGES), list(_VIDEOS)
    if own in videos:
        videos.sort(key=lambda pattern: pattern != own)
    elif own:
        images.insert(0, own)
    if not is_video and codec is not None:
        videos = ["bf c h w"] * bool(sizes.frames) + videos[:3]
    found = (videos + images if sizes.frames else images + videos) + list(_LAST_FRAME)
    if codec is None or not hasattr(codec.vae, "bn"):
        found.remove("b cpq h w")  # it would pass off the wrong VAE as the right one
    return found if codec and caller.pipe is not None else [one for one in found if one in _PLAIN]


def _with_conditions(
    sample: Tensor, channels: int, caller: CallInfo, sizes: Sizes
) -> Iterator[Axes]:
    """Videos whose tokens have those of keyframes or references after them, or before them."""
    if sample.ndim != 3 or not sizes.frames:
        return
    for height, width in sizes.stated[:1]:
        count = sizes.frames * height * width
        shape = sample[:, :count].shape
        known = {"c": channels, "f": sizes.frames, "h": height, "w": width}
        if (extra := sample.shape[1] - count) and (axes := solve("b fhw c", shape, known)):
            t = caller.token_timesteps()
            held = t < t.max() if t is not None and len(t) == sample.shape[1] else None
            after = held is None or bool(held[count:].all() or not held[:extra].all())
            yield replace(axes, shape=sample.shape, extra=(0, extra) if after else (extra, 0))


def candidates(
    sample: Tensor, channels: int, caller: CallInfo, codec: Codec | None, sizes: Sizes
) -> list[Axes]:
    """The known arrangements that fit the sample, those first that agree with the call."""
    grids = sizes.stated + sizes.possible
    found = [
        axes
        for pattern in _patterns(caller, codec, sizes)
        for axes in solutions(pattern, sample.shape, channels, grids, sizes.frames)
    ]
    found += _with_conditions(sample, channels, caller, sizes)

    def disagreement(axes: Axes) -> int:
        patch, (frames, _, *grid) = axes.sizes["p"], axes.dims[1:]
        stated = any([n // patch * patch for n in one] == grid for one in sizes.stated)
        has_tokens = "hw" in axes.pattern or "bf" in axes.pattern
        odd = frames != (sizes.frames or 1) and (has_tokens or bool(sizes.frames))
        return 2 * (not stated) + (odd and (has_tokens or axes.sizes["f"] == 1))

    return sorted(found, key=disagreement)


def guess_dropped(axes: Axes, caller: CallInfo, sizes: Sizes) -> tuple[int, int]:
    """References and padding come first, and are cut off before decoding."""
    frames = axes.dims[1]
    if axes.pattern in _LAST_FRAME:
        return frames - 1, 0
    if not (sizes.frames and caller.conventions.drops_frames):
        return 0, 0
    spare = frames - sizes.frames if sizes.padding is None else sizes.padding
    return (spare if 0 < spare < frames else 0), 0


def guess_settings(codec: Codec, caller: CallInfo, scaling: Scaling) -> DecodeSettings:
    settings = DecodeSettings(scaling)
    if not caller.conventions.quantizes:
        settings.extras["force_not_quantize"] = True
    if codec.vae.config.get("timestep_conditioning"):
        level = caller.variables.get("decode_timestep")
        settings.extras["temb"] = level[0] if isinstance(level, list) else level
    std, mean = (getattr(caller.pipe, f"pixel_{name}", None) for name in ("std", "mean"))
    if std is not None and mean is not None:
        settings.colours = (std, mean)
    return settings


def _as_learned(
    sample: Tensor, channels: int, caller: CallInfo, sizes: Sizes
) -> LatentFormat | None:
    if caller.pipe is None or (learned := LEARNED.get(caller.pipe)) is None:
        return None
    grids = sizes.stated + learned.grids + sizes.possible
    for axes in solutions(learned.pattern, sample.shape, channels, grids, sizes.frames):
        dropped = learned.dropped or guess_dropped(axes, caller, sizes)
        frames = axes.dims[1] - sum(dropped)
        if (
            axes.sizes["p"] == learned.patch
            and frames > 0
            and learned.settings.scaling.covers(frames)
        ):
            return LatentFormat(axes, learned.settings, dropped)
    return None


def find_format(
    sample: Tensor, channels: int, caller: CallInfo, codec: Codec | None, sizes: Sizes
) -> LatentFormat:
    """As the pipeline is described, else as an earlier run has shown, else by the best guess."""
    if latents := description_of(caller.pipe).latents:
        gathered, scaling = probe(lambda x: latents(caller.pipe, x, caller.variables), sample)
        if gathered.dims[2] != channels:
            raise ValueError(
                f"The function given to describe_pipeline returns {gathered.dims[2]} channels, "
                f"where {channels} are needed. Return what the VAE's decode takes."
            )
        return LatentFormat(gathered, guess_settings(codec, caller, scaling) if codec else None)
    if learned := _as_learned(sample, channels, caller, sizes):
        return learned
    axes = next(iter(candidates(sample, channels, caller, codec, sizes)), None)
    if axes is None:
        raise _no_layout(sample, channels)
    latent_format = LatentFormat(axes, None, guess_dropped(axes, caller, sizes))
    if codec:
        scaling = guess_scaling(codec.vae, channels, caller.pipe, axes.pattern)
        covers = scaling.covers(axes.dims[1])
        latent_format.settings = guess_settings(
            codec, caller, scaling if covers else scaling.by_channel()
        )
    return latent_format


def _no_layout(sample: Tensor, channels: int) -> NoLayout:
    if sample.ndim == 3 and sample.shape[2] in (channels, 4 * channels):
        return NoLayout(
            f"Cannot tell the height and width of {sample.shape[1]} packed tokens.",
            "Pass latent_size=(height, width) of the unpacked latents.",
        )
    return NoLayout(
        f"A sample of shape {tuple(sample.shape)} is in no known layout of {channels} channels.",
        "Check that the VAE or the latent target is this model's, or use describe_pipeline.",
    )
