"""Any diffusers autoencoder as two functions between the scheduler's latents and images.

VAEs differ in how their latents are scaled, whether they have a time axis, the least that they take
and the range that they give. A `Codec` hides that. It can be called at any size and at any moment
of a run, and leaves the VAE and the global generators as they were.
"""

import copy
import functools
import inspect
import itertools
import math
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import torch
from diffusers import ModelMixin
from torch import Tensor
from torch.nn import BatchNorm2d, Conv2d, Conv3d, Module
from torch.nn.functional import pad

from .._device import fork_rng
from .layouts import Scaling
from .offload import Converted, eager, execution_device, fingerprint, room_for
from .parts import Pipeline, Variables, conventions_of, find_scheduler, uncompiled
from .watch import unwatched

_SIDES = (2, 4, 8, 16)  # in latents, of the pictures that a VAE is tried on
# For a float16 VAE that asks to be upcast, the dtypes to try under each value of `upcasts`.
_PRECISIONS = {True: [torch.float32], False: [torch.float16], None: [torch.float16, torch.float32]}

_CAPABILITIES: WeakKeyDictionary[ModelMixin, "Capabilities"] = WeakKeyDictionary()


class UnreadableSample(ValueError):
    """There is no telling what picture a sample stands for. `cause` says why, with no advice."""

    def __init__(self, cause: str, cure: str = "", can_be_learned: bool = False):
        super().__init__(f"{cause} {cure}".strip())
        self.cause, self.can_be_learned = cause, can_be_learned


@dataclass(frozen=True)
class Capabilities:
    """What a VAE needs of its input, and what it gives."""

    has_time: bool  # it takes (B, C, F, H, W)
    least_side: int  # in latents
    least_latents: int  # latent frames
    least_frames: int  # that it encodes
    colours: int
    batches: bool  # Hunyuan Video 1.5's fails on more than one clip
    memory: float  # about how many values a call holds at once, for each value of its image
    growth: float  # values of the image for each value of its latents


@dataclass
class DecodeSettings:
    """How one pipeline uses its VAE."""

    scaling: Scaling
    extras: dict[str, object] = field(default_factory=dict)  # further arguments of `decode`
    # image = scale · output + shift for each colour, if not the usual
    colours: tuple[Sequence[float], Sequence[float]] | None = None
    stills: bool = False  # a video VAE decodes each latent frame by itself


class Codec:
    """Latents are (N, C, h, w) and images (N, 1 or 3, H, W), nominally in [0, 1]; all float32.

    Args:
        settings: by default, those that the VAE's own statistics suggest.
        upcasts: whether to obey `force_upcast`. None does so only once float16 has overflowed.
        chunk: the most images or clips in one call.
        length: the pipeline cuts its decoded videos down to so many frames.
        fingerprints: where the codecs of one call share them, so that the weights are read once.
    """

    def __init__(
        self,
        vae: ModelMixin,
        settings: DecodeSettings | None = None,
        upcasts: bool | None = True,
        chunk: int | None = None,
        length: int | None = None,
        fingerprints: dict[int, int] | None = None,
    ):
        if not is_codec(vae):
            raise TypeError(f"vae must be a diffusers autoencoder, got {type(vae).__name__}.")
        self.vae, self.channels = vae, _channels(vae)
        if settings:
            self.settings = settings
        self._upcasts, self._chunk, self._length = upcasts, chunk, length
        self._fingerprints = fingerprints
        self._uploaded: dict[torch.device, Tensor] = {}

        cls, encoder = type(uncompiled(vae)), getattr(vae, "encoder", None) or vae
        self.is_tiny = any(one.__name__.startswith("AutoencoderTiny") for one in cls.__mro__)
        self.is_video = any(isinstance(module, Conv3d) for module in encoder.modules())
        self._draws = (  # from the global generator
            hasattr(vae, "decoder_scheduler")
            or any(vae.config.get("decoder_inject_noise") or ())
            or not cls.__module__.startswith("diffusers.")
        )

    def __deepcopy__(self, memo: object) -> "Codec":
        return self  # pipelines copy their scheduler, and must not copy the weights with it

    def decode(self, z: Tensor, frames: int = 1) -> Tensor:
        """One image for each latent. A video VAE decodes clips of `frames` latents, each of which
        is then represented by one of the frames that it covers."""
        can, extras = self.capabilities, self._extras()
        frames = 1 if self.settings.stills else frames
        length = frames if can.has_time and self.is_video else 1  # of the clips that it decodes
        scale, shift = self.scale_and_shift(z.device)
        raw = (z * scale + shift).unflatten(0, (-1, length))
        if length < can.least_latents:
            raw = torch.cat([raw, *[raw[:, -1:]] * (can.least_latents - length)], 1)

        parts = []
        for chunk in self._chunks(raw.transpose(1, 2)):
            if "num_frames" in extras:  # Stable Video Diffusion's takes each chunk for a clip
                extras["num_frames"] = len(chunk) if frames > 1 and self._chunk else frames
            needs = math.inf if length > 1 else chunk.numel() * can.growth * can.memory
            parts.append(self._call("decode", chunk, extras, can.has_time, needs))
        x = (torch.cat(parts) if len(parts) > 1 else parts[0]).transpose(1, 2)
        return self.show(self._one_frame_each(x, length).flatten(0, 1).to(z.device))

    def encode(self, x: Tensor) -> Tensor:
        """Each image as a still."""
        can = self.capabilities
        x = pad(x, (0, 0, 0, 0, 0, can.colours - x.shape[1]), value=1.0)
        gain, level = self._colours(x)
        stills = ((x - level) / gain).unsqueeze(2).repeat(1, 1, can.least_frames, 1, 1)
        parts = [
            self._call("encode", chunk, {}, can.has_time, chunk.numel() * can.memory)
            for chunk in self._chunks(stills)
        ]
        scale, shift = self.scale_and_shift(x.device)
        return (torch.cat(parts)[:, :, 0].to(x.device).float() - shift) / scale

    def show(self, output: Tensor) -> Tensor:
        """The VAE's output (N, colours, H, W) as images, with no alpha or depth."""
        scale, shift = self._colours(x := output.to(torch.float32, copy=True))
        return x.mul_(scale).add_(shift)[:, :3]

    @functools.cached_property
    def settings(self) -> DecodeSettings:
        return DecodeSettings(guess_scaling(self.vae))

    @functools.cached_property
    def capabilities(self) -> Capabilities:
        """Found once for each VAE."""
        if self.vae not in _CAPABILITIES:
            _CAPABILITIES[self.vae] = self._find_capabilities()
        return _CAPABILITIES[self.vae]

    @property
    def least_side(self) -> int:
        """The smallest height and width, in latents, that the VAE takes."""
        return self.capabilities.least_side

    @property
    def key(self) -> Hashable:
        """Changes when the map between latents and images does. It may wait for the device."""
        settings, scaling = self.settings, self.settings.scaling.by_channel()
        usage = settings.extras, settings.colours, scaling.scale.tolist(), scaling.shift.tolist()
        precision = self.vae.dtype, self.vae.dtype == torch.float16 and self._upcasts
        known = {} if self._fingerprints is None else self._fingerprints
        if id(self.vae) not in known:
            known[id(self.vae)] = fingerprint(self.vae)
        return f"{dict(self.vae.config)} {precision} {usage}", known[id(self.vae)]

    def scale_and_shift(self, device: torch.device) -> tuple[Tensor | float, Tensor | float]:
        """raw = scale · z + shift. Statistics for each channel are uploaded once."""
        scaling = self.settings.scaling.by_channel()
        if scaling.scale.numel() == 1:
            return scaling.scale.item(), scaling.shift.item()
        if device not in self._uploaded:
            self._uploaded[device] = torch.stack([scaling.scale, scaling.shift]).to(device)
        scale, shift = self._uploaded[device]
        return scale, shift

    def _colours(self, like: Tensor) -> tuple[Tensor | float, Tensor | float]:
        if self.settings.colours is None:  # Paella's VQ model is the one that works in [0, 1]
            return (1.0, 0.0) if hasattr(self.vae, "vquantizer") else (0.5, 0.5)
        scale, shift = (like.new_tensor(one).view(-1, 1, 1) for one in self.settings.colours)
        return scale, shift

    def _one_frame_each(self, x: Tensor, latents: int) -> Tensor:
        """Of decoded clips (B, F, colours, H, W), a frame for each of their first `latents`."""
        if latents < (least := self.capabilities.least_latents):
            x = x[:, : round((x.shape[1] - 1) * (latents - 1) / (least - 1)) + 1]
        if (count := x.shape[1]) == latents:
            return x
        last = min(self._length or count, count) - 1
        shown = torch.linspace(0, last, latents, device=x.device).round().long()
        if self._length:  # the cut may take all the frames of Allegro's last latent
            shown = shown.maximum(torch.arange(latents, device=x.device) * (count // latents))
        return x[:, shown]

    # Calling the VAE

    def _extras(self) -> dict[str, object]:
        """The further arguments that this VAE's `decode` takes."""
        method = type(uncompiled(self.vae)).decode
        if getattr(method, "__name__", "") == "wrapper":  # older diffusers hides the signature
            method = inspect.getclosurevars(method).nonlocals.get("method", method)
        ours = {"num_frames": 1, "generator": torch.Generator().manual_seed(0)}
        extras = {**self.settings.extras, **ours}
        if self.vae.config.get("timestep_conditioning"):
            extras.setdefault("temb", None)
        return {name: extras[name] for name in extras.keys() & inspect.signature(method).parameters}

    def _chunks(self, x: Tensor) -> tuple[Tensor, ...]:
        """With tiling on, memory is short, and a batch of small pictures may outweigh a tile."""
        is_single = not self.capabilities.batches or getattr(self.vae, "use_tiling", False)
        return x.split(1 if is_single else self._chunk or len(x))

    def _call(
        self, name: str, x: Tensor, extras: Variables, has_time: bool, needs: float = 0
    ) -> Tensor:
        """The VAE's `decode`, or the mode of its `encode`, which draws nothing.

        Both take and give (B, C, F, H, W) here, with one frame unless the VAE `has_time`. The call
        `needs` room for so many values on the device.
        """
        device, dtypes = execution_device(self.vae), [self.vae.dtype]
        if dtypes == [torch.float16] and self.vae.config.get("force_upcast"):
            dtypes = _PRECISIONS[self._upcasts]
        for dtype in dtypes:
            given = (x if has_time else x[:, :, 0]).to(dtype).to(device)
            more = dict(extras)
            if "temb" in extras:
                more["temb"] = given.new_full((len(x),), more["temb"] or 0.0)
            room = room_for(uncompiled(self.vae), 0 if self.is_tiny else needs * dtype.itemsize)
            with torch.no_grad(), unwatched(), ExitStack() as stack:
                if self._draws:
                    stack.enter_context(fork_rng(device))
                vae = eager(stack.enter_context(room))
                if dtype != self.vae.dtype:
                    stack.enter_context(Converted(upcast=True))
                if _takes_tiles(vae) and has_time:
                    result = _call_in_tiles(vae, name, given)
                else:
                    method = getattr(vae, name)
                    result = getattr(method, "_torchdynamo_orig_callable", method)(given, **more)
                    result = result if isinstance(result, Tensor) else result[0]
                    result = result if isinstance(result, Tensor) else result.mode()
            if dtype == dtypes[-1] or result.isfinite().all():
                break
        return result if has_time else result.unsqueeze(2)

    # Finding out what it takes and gives

    def _find_capabilities(self) -> Capabilities:
        """Try ever larger inputs, with a time axis and without."""
        is_video, errors = self.is_video, []
        forms = [(is_video, 1), (not is_video, 1)] + [(True, n) for n in (2, 3, 7) if is_video]
        for (has_time, latents), side in itertools.product(forms, _SIDES):
            try:
                return self._try(has_time, latents, side)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:
                errors.append(f"{type(error).__name__}: {error!s:.200}")
        telling = errors[len(_SIDES) - 1]  # of the largest picture in the likeliest form
        raise UnreadableSample(
            f"{type(self.vae).__name__} cannot decode and encode a small picture ({telling}).",
            "Pass another autoencoder of the same latents as vae=.",
        )

    def _try(self, has_time: bool, latents: int, side: int) -> Capabilities:
        """If the VAE decodes so many latent frames of this `side`, and encodes the result."""
        z = torch.zeros(1, self.channels, latents, side, side)
        x = self._call("decode", z, self._extras(), has_time)
        for frames in dict.fromkeys((1, x.shape[2])):
            still = x[:, :, :1].repeat(1, 1, frames, 1, 1)
            try:
                if self._call("encode", still, {}, has_time)[:, :, 0].shape == z[:, :, 0].shape:
                    break
            except Exception:
                if frames == x.shape[2]:
                    raise
        else:
            raise ValueError("its encoder does not give back the size that its decoder took")
        try:
            batches = len(self._call("encode", torch.cat([still, still]), {}, has_time)) == 2
        except RuntimeError:
            batches = False
        memory, growth = _memory(self.vae), x.numel() * latents / z.numel()
        return Capabilities(has_time, side, latents, frames, x.shape[1], batches, memory, growth)


def is_codec(vae: object) -> bool:
    has_both = hasattr(vae, "encode") and hasattr(vae, "decode")
    return isinstance(vae, Module) and has_both and _channels(vae) > 0


def _channels(vae: object) -> int:
    """Of its latents, or 0 if its config does not say."""
    config = getattr(vae, "config", None)
    names = ("vq_embed_dim", "latent_channels", "z_dim", "z_channels")
    return next(filter(None, map(config.get, names)), 0) if isinstance(config, dict) else 0


def _memory(vae: ModelMixin) -> float:
    """A decoder holds about eight tensors as large as the input of its last convolution."""
    modules = getattr(vae, "decoder", vae).modules()
    layers = [one for one in modules if isinstance(one, Conv2d | Conv3d)]
    return 8 * layers[-1].in_channels / layers[-1].out_channels if layers else math.inf


# Allegro's VAE only takes whole tiles, and leaves black whatever they do not cover. It is also the
# one that decodes to (B, F, C, H, W).


def _takes_tiles(vae: ModelMixin) -> bool:
    return "kernel" in vars(uncompiled(vae))


def by_frame(vae: ModelMixin, video: Tensor) -> Tensor:
    """A video that `vae` has decoded, as (B, F, C, H, W)."""
    return video if _takes_tiles(vae) else video.transpose(1, 2)


def _call_in_tiles(vae: ModelMixin, name: str, x: Tensor) -> Tensor:
    space, time = vae.spatial_compression_ratio, vae.config.temporal_compression_ratio
    ratios = (time, space, space) if name == "decode" else (1, 1, 1)
    size = [n * ratio for n, ratio in zip(x.shape[2:], ratios, strict=True)]
    twin = copy.copy(vae)
    twin.use_tiling, twin.kernel = True, tuple(map(min, size, vae.kernel))
    twin.stride = tuple(map(min, size, vae.stride))
    for axis, tiling in enumerate(zip(size, twin.kernel, twin.stride, ratios, strict=True), 2):
        length, kernel, stride, ratio = tiling
        if spare := (kernel - length) % stride // ratio:
            x = torch.cat([x, *[x.narrow(axis, -1, 1)] * spare], axis)
    result = getattr(type(vae), name)(twin, x)[0]
    if name == "encode":
        return result.mode()
    return result.transpose(1, 2)[:, :, : size[0], : size[1], : size[2]]


# How its latents are scaled


def guess_scaling(vae: ModelMixin, pipe: Pipeline | None = None, pattern: str = "") -> Scaling:
    """From those of the VAE's statistics that the pipeline's family uses."""
    uses, config, channels = conventions_of(pipe).uses, vae.config, _channels(vae)
    if uses("batch_norm") and isinstance(bn := getattr(vae, "bn", None), BatchNorm2d):
        return _batch_norm(bn, config.get("batch_norm_eps", 1e-4), channels, pattern)
    scale = 1.0
    if uses("scaling_factor") and "scaling_factor" in config:
        scale = 1 / (config["scaling_factor"] or 1)
    elif uses("scaling_factor"):  # Paella's VQ model multiplies
        scale = config.get("scale_factor") or 1
    if uses("sigma_data"):
        scale /= getattr(find_scheduler(pipe), "config", {}).get("sigma_data") or 1
    if uses("latents_mean"):
        mean, std = (_statistic(vae, f"latents_{name}", channels) for name in ("mean", "std"))
        if mean is not None and std is not None:
            return Scaling(std * scale, mean)
    shift = config.get("shift_factor") if uses("shift_factor") else None
    return Scaling(torch.full((1, 1, 1, 1), float(scale)), torch.tensor(float(shift or 0)))


def _statistic(vae: ModelMixin, name: str, channels: int) -> Tensor | None:
    """From the config or a buffer, for each channel and perhaps each frame."""
    value = vae.config[name] if name in vae.config else getattr(vae, name, None)
    if value is None or (value := torch.as_tensor(value).float()).numel() % channels:
        return None
    return value.cpu().reshape(channels, -1).T[..., None, None]


def _batch_norm(bn: BatchNorm2d, eps: float, channels: int, pattern: str) -> Scaling:
    """FLUX.2's kind, with statistics for each value of a patch, in the order of a token."""
    assert bn.running_mean is not None and bn.running_var is not None
    mean, variance = torch.stack([bn.running_mean, bn.running_var]).float().cpu()
    std = (variance + eps).sqrt()
    side = math.isqrt(len(std) // channels)

    def tile(values: Tensor) -> Tensor:
        if "pqc" in pattern:
            return values.view(1, side, side, channels).permute(0, 3, 1, 2)
        return values.view(1, channels, side, side)

    return Scaling(tile(std), tile(mean))
