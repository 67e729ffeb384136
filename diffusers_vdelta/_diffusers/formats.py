"""The format of a sample: which latents the pipeline will decode, and how it scales them.

Unless the pipeline is described, the format is guessed from the sample's shape, the sizes that the
call asks for, and the habits of the pipeline's family. `check.py` compares that with what is really
decoded.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import torch
from torch import Tensor

from .layouts import Axes, PinnedFrames, Scaling, solutions, solve
from .parts import CallInfo, Config, Grid, Variables, description_of, find_vae, has_place_for_vae
from .vae import Codec, DecodeSettings, UnreadableSample, guess_scaling

_IMAGES = ("b c h w", "b cpq h w", "b h w c", "b hw cpq", "hw cpq")
_VIDEOS = ("b c f h w", "b f c h w", "b f h w c", "b fhw cpq", "fhw cpq", "c f h w")
_PIXELS = ("b c h w", "b c f h w", "b f c h w")  # the orders in which pixel models sample
_LAST_FRAME = ("b f c 1 h w", "b fc 1 h w")  # a picture, after its references
# With no pipeline to go by, a sample in any other order is more likely a mistake.
_PLAIN = ("b c h w", "b cpq h w", "b c f h w", "b f c h w", "b hw cpq", "b fhw cpq")

# What pipelines and VAEs call the number of pixels, and of frames, for each latent.
_SPACE = ("scale_factor_spatial", "spatial_compression_ratio", "spatial_scale_factor")
_TIME = ("scale_factor_temporal", "temporal_compression_ratio", "temporal_scale_factor")

_BASE = 16  # digits this small survive a function that computes in half precision
_CLEAN = 0.15  # Cosmos gives its pinned frames a tenth of the first timestep; others give them 0


@dataclass
class LatentFormat:
    axes: Axes
    settings: DecodeSettings
    dropped: tuple[int, int]  # frames at either end that are not decoded
    drops_as_guessed: bool = True  # or else so many at every length of the video

    @property
    def kept(self) -> slice:
        return slice(self.dropped[0], self.axes.dims[1] - self.dropped[1])


@dataclass
class VideoPart:
    """A sample that is only some of the latent frames of a longer video."""

    start: int | None = None  # its first one, if that is known
    frames: int = 0  # of the whole video
    length: int | None = None  # the frames that those decode to


class Clues:
    """What a call says of its `sample`, whose shape alone may be a mere row of tokens.

    `codec` is the VAE that the latents were made for, if that is known.
    """

    def __init__(
        self, sample: Tensor, caller: CallInfo, codec: Codec | None, latent_size: Grid | None = None
    ):
        self._sample, self._caller, self._codec = sample, caller, codec
        self._conventions = caller.conventions
        self._vae = codec.vae if codec else find_vae(caller.pipe)
        variables, factor = caller.variables, self._ratio((*_SPACE, "scale_factor")) or 1

        # Heights and widths in latents: as the pipeline would work them out, and at other scales.
        self._stated: list[Grid] = [(latent_size[0], latent_size[1])] if latent_size else []
        self._stated += [grid for prefix, grid in _sizes(caller.denoised) if not prefix]
        self._possible: list[Grid] = []
        given = variables.get("latents")
        if caller.is_watched and isinstance(given, Tensor) and given.ndim > 3:
            self._possible.append((given.shape[-2], given.shape[-1]))
        for prefix, (height, width) in _sizes(caller.prepared) + _sizes(variables):
            k = 1 if prefix.startswith("latent") else factor
            self._stated.append((height // k, width // k))
            self._possible += [(height >> n, width >> n) for n in range(7)]

        # The frames for each latent frame after the first.
        self.stride = stride = self._ratio(_TIME) if codec and codec.is_video else 1
        asked, prepared = _frames(variables), _frames(caller.prepared)
        self._frames = _frames(caller.denoised)  # the latent frames that the call asks for
        self._padding: int | None = None  # further ones that the pipeline asked noise for
        if stride and (count := asked or prepared):
            self._frames = self._frames or (count - 1) // stride + 1
            if asked and prepared:  # a pipeline may also round the number, by less than a stride
                self._padding = max(int((prepared - asked) / stride + 0.5), 0)
        videos = [v for k, v in variables.items() if "video" in k and isinstance(v, list)]
        self.length = asked or max(map(len, videos), default=None)  # the whole video's frames

    def latent_format(self, channels: int, learned: LatentFormat | None) -> LatentFormat:
        """As the pipeline is described, else as an earlier call has shown, else as guessed."""
        sample, pipe = self._sample, self._caller.pipe
        if latents := description_of(pipe).latents:
            axes, scaling = _probe(lambda x: latents(pipe, x, self._caller.variables), sample)
            if axes.dims[2] != channels:
                raise ValueError(
                    f"The function given to describe_pipeline returns {axes.dims[2]} channels, "
                    f"where {channels} are needed. Return what the VAE's decode takes."
                )
            return LatentFormat(axes, self.settings(scaling), (0, 0))
        if learned and (known := self._at_this_size(learned, channels)):
            return known
        if not (found := self.candidates(channels)):
            raise _no_layout(sample, channels)
        axes, scaling = found[0], Scaling(torch.ones(1, 1, 1, 1), torch.zeros(1))
        if self._codec:
            scaling = guess_scaling(self._codec.vae, pipe, axes.pattern)
        scaling = scaling if scaling.covers(axes.dims[1]) else scaling.by_channel()
        return LatentFormat(axes, self.settings(scaling), self.dropped(axes))

    def pixel_axes(self, has_vae: bool, scheduler: Config) -> Axes:
        """Those of a sample that no VAE is to decode, and that must therefore be pixels."""
        sample, counts = self._sample, [3, 1, 4, 2]
        if sample.ndim > 3 and sample.shape[-1] > 4:  # or else the channels may come last
            counts.append(sample.shape[1])
        found = [axes for n in counts for axes in self.candidates(n) if axes.pattern in _PIXELS]
        if has_vae or not found or _samples_latents(self._caller, scheduler, found[0].dims[2]):
            raise UnreadableSample(
                f"The target describes pixels, but the sample {tuple(sample.shape)} is a latent, "
                "and there is no VAE to decode it.",
                "Use constrain(pipe, target), pass vae=pipe.vae, or make the target with "
                "BlockTarget.from_latents.",
            )
        return found[0]

    def candidates(self, channels: int) -> list[Axes]:
        """The known arrangements that fit the sample, those first that agree with the call."""
        found, grids = list[Axes](), self._stated + self._possible
        for pattern in self._patterns():
            found += solutions(pattern, self._sample.shape, channels, grids, self._frames)
        return sorted(found + self._with_conditions(channels), key=self._disagreement)

    def dropped(self, axes: Axes) -> tuple[int, int]:
        """References and padding come first, and are cut off before decoding."""
        frames = axes.dims[1]
        if axes.pattern in _LAST_FRAME:
            return frames - 1, 0
        if not (self._frames and self._conventions.drops_frames):
            return 0, 0
        spare = frames - self._frames if self._padding is None else self._padding
        return (spare if 0 < spare < frames else 0), 0

    def settings(self, scaling: Scaling) -> DecodeSettings:
        caller, settings = self._caller, DecodeSettings(scaling)
        if not self._conventions.quantizes:
            settings.extras["force_not_quantize"] = True
        if self._codec and self._codec.vae.config.get("timestep_conditioning"):
            level = caller.variables.get("decode_timestep")
            settings.extras["temb"] = level[0] if isinstance(level, list) else level
        std, mean = (getattr(caller.pipe, f"pixel_{name}", None) for name in ("std", "mean"))
        if std is not None and mean is not None:
            settings.colours = (std, mean)
        return settings

    def _at_this_size(self, learned: LatentFormat, channels: int) -> LatentFormat | None:
        old, shape = learned.axes, self._sample.shape
        grids = [*self._stated, old.dims[3:], *self._possible]
        for axes in solutions(old.pattern, shape, channels, grids, self._frames):
            dropped = self.dropped(axes) if learned.drops_as_guessed else learned.dropped
            frames, scaling = axes.dims[1] - sum(dropped), learned.settings.scaling
            if axes.sizes["p"] == old.sizes["p"] and frames > 0 and scaling.covers(frames):
                return replace(learned, axes=axes, dropped=dropped)
        return None

    def _patterns(self) -> list[str]:
        """The patterns to try. Where two fit a sample equally well, the earlier is taken."""
        codec, own = self._codec, self._conventions.pattern
        images, videos = list(_IMAGES), list(_VIDEOS)
        if own in videos:
            videos.sort(key=lambda pattern: pattern != own)
        elif own:
            images.insert(0, own)
        if codec and not codec.is_video:
            videos = ["bf c h w"] * bool(self._frames) + videos[:3]
        found = (videos + images if self._frames else images + videos) + list(_LAST_FRAME)
        if codec is None or not hasattr(codec.vae, "bn"):
            found.remove("b cpq h w")  # it would pass off the wrong VAE as the right one
        if codec is None or self._caller.pipe is None:
            return [one for one in found if one in _PLAIN]
        return found

    def _with_conditions(self, channels: int) -> list[Axes]:
        """Videos whose tokens have those of keyframes or references after them, or before them."""
        sample = self._sample
        if sample.ndim != 3 or not self._frames or not self._stated:
            return []
        height, width = self._stated[0]
        count = self._frames * height * width
        known = {"c": channels, "f": self._frames, "h": height, "w": width}
        axes, extra = solve("b fhw c", sample[:, :count].shape, known), sample.shape[1] - count
        if not (axes and extra):
            return []
        t = self._token_timesteps()
        held = t < t.max() if t is not None and len(t) == sample.shape[1] else None
        after = held is None or bool(held[count:].all() or not held[:extra].all())
        return [replace(axes, shape=sample.shape, extra=(0, extra) if after else (extra, 0))]

    def _disagreement(self, axes: Axes) -> int:
        """With the size that the call asks for, and less so with its number of frames."""
        patch, (_, frames, _, height, width) = axes.sizes["p"], axes.dims
        stated = [(h // patch * patch, w // patch * patch) for h, w in self._stated]
        has_tokens = "hw" in axes.pattern or "bf" in axes.pattern
        is_odd = frames != (self._frames or 1) and (has_tokens or frames == 1)
        return 2 * ((height, width) not in stated) + is_odd

    def _ratio(self, names: tuple[str, ...]) -> int | None:
        pipe, vae = self._caller.pipe, self._vae
        config = getattr(vae, "config", None)
        config = config if isinstance(config, Mapping) else {}
        values = [getattr(pipe, f"vae_{name}", None) for name in names]
        values += [config.get(name) or getattr(vae, "__dict__", {}).get(name) for name in names]
        return next(filter(None, map(_whole, values)), None)

    # Videos of which the sample is not all

    def pinned(self, latent_format: LatentFormat) -> PinnedFrames | None:
        """A pipeline leaves such frames out of the sample, or tells the denoiser they are clean."""
        sample, axes, kept = self._sample.detach(), latent_format.axes, latent_format.kept
        if (before := self._before_the_sample(axes)) is not None:
            values, outside = torch.cat([before, axes.view(sample)], 1).float(), before.shape[1]
            return PinnedFrames(torch.arange(values.shape[1]) < outside, values, outside)
        t, frames = self._token_timesteps(), axes.dims[1]
        if t is None or frames < 2:
            return None
        t = t[axes.extra[0] : len(t) - axes.extra[1]]
        if not len(t) or len(t) % frames:
            return None
        where = (t.view(frames, -1).amax(1) < _CLEAN * t.max())[kept]
        if not where.any():
            return None
        given = self._caller.denoised.get("hidden_states")  # the sample may hold only noise there
        if isinstance(given, Tensor) and given[: len(sample)].shape == sample.shape:
            sample = given[: len(sample)].detach().to(sample.device)
        return PinnedFrames(where, axes.view(sample)[:, kept].float().clone())

    def part(self, axes: Axes) -> VideoPart:
        """A sample that is a view of the whole video's noise (B, C, F, h, w) shows where it is."""
        sample, frames = self._sample, self._frames
        groups, plane = axes.pattern.split(), axes.dims[3] * axes.dims[4]
        if "c" in groups and frames and sample.stride(groups.index("c")) == frames * plane:
            return VideoPart(int(sample.storage_offset()) // plane, frames, self.length)
        return VideoPart()

    def _before_the_sample(self, axes: Axes) -> Tensor | None:
        """Pipelines step `latents[:, :, 1:]`, which is a view: the first frame is just before."""
        sample, groups = self._sample, axes.pattern.split()
        if "f" not in groups or self._conventions.in_chunks:
            return None
        axis, shape = groups.index("f"), list(sample.shape)
        count, rest = divmod(int(sample.storage_offset()), sample.stride(axis) or 1)
        if rest or not count or count + shape[axis] != self._frames:
            return None
        shape[axis] = count
        before = sample.detach().as_strided(shape, sample.stride(), 0)
        return Axes(axes.pattern, axes.sizes | {"f": count}, before.shape).view(before)

    def _token_timesteps(self) -> Tensor | None:
        """The timestep of each token, if the denoiser got several: a given token's is lower."""
        t = self._caller.denoised.get("timestep")
        if not isinstance(t, Tensor) or t.ndim < 2 or t.is_meta or t[0].numel() < 2:
            return None
        return t[0].detach().flatten().float().cpu()


def _no_layout(sample: Tensor, channels: int) -> UnreadableSample:
    """No known pattern fits the sample. Its order can still be learned from what is decoded."""
    cause = f"A sample of shape {tuple(sample.shape)} is in no known layout of {channels} channels."
    cure = "Check that the VAE or the latent target is this model's, or use describe_pipeline."
    if sample.ndim == 3 and sample.shape[2] in (channels, 4 * channels):
        cause = f"Cannot tell the height and width of {sample.shape[1]} packed tokens."
        cure = "Pass latent_size=(height, width) of the unpacked latents."
    return UnreadableSample(cause, cure, can_be_learned=True)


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


def _whole(value: object) -> int | None:
    return int(value) if isinstance(value, Integral) and int(value) > 0 else None


def _frames(source: Variables) -> int | None:
    return _whole(source.get("num_frames")) or _whole(source.get("video_length"))


def _sizes(source: Variables) -> list[tuple[str, Grid]]:
    """Every `height` with its `width`, and the prefix of their names; the plain ones first."""
    prefixes = sorted((k.removesuffix("height") for k in source if k.endswith("height")), key=len)
    found = ((p, _whole(source[f"{p}height"]), _whole(source.get(f"{p}width"))) for p in prefixes)
    return [(prefix, (h, w)) for prefix, h, w in found if h and w]


def _probe(function: Callable[[Tensor], Tensor], sample: Tensor) -> tuple[Axes, Scaling]:
    """The map of a function that only rearranges, drops, scales and shifts values.

    Call it on zeros to find its shift, on a constant to find its scale, and on the digits of each
    value's index to find where that value goes.
    """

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
