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
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TypeGuard
from weakref import WeakKeyDictionary

import numpy as np
import torch
from diffusers import ModelMixin
from torch import Tensor
from torch.nn.functional import pad

from .._device import fork_rng
from .layouts import Scaling
from .offload import Converted, execution_device, room_for, shallow_copy, weights
from .parts import Autoencoder, Pipeline, Variables, conventions_of, find_scheduler, uncompiled
from .watch import unwatched

_SIDES = (2, 4, 8, 16)  # in latents, of the pictures that a VAE is tried on
_SAMPLED = 128  # values of each weight, for its fingerprint
_LAYER_SETTINGS = ("padding_mode", "scaling", "_active_adapter", "_disable_adapters")  # and LoRA's

_CAPABILITIES: WeakKeyDictionary[ModelMixin, "Capabilities"] = WeakKeyDictionary()


class UnreadableSample(ValueError):
    """There is no telling what picture a sample stands for. `cause` says why, with no advice."""

    def __init__(self, cause: str, cure: str = ""):
        super().__init__(f"{cause} {cure}".strip())
        self.cause = cause


@dataclass(frozen=True)
class Capabilities:
    """What a VAE needs of its input, and what it gives."""

    has_time: bool  # it takes (B, C, F, H, W)
    least_side: int = 1
    least_latents: int = 1  # latent frames
    least_frames: int = 1  # that it encodes
    colours: int = 3
    draws: bool = True  # it draws from the global generator
    batches: bool = True  # Hunyuan Video 1.5's fails on more than one clip
    memory: float = 0  # about how many values a call holds at once, for each value of its image
    growth: float = 0  # values of the image for each value of its latents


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
        vae: object,
        settings: DecodeSettings | None = None,
        upcasts: bool | None = True,
        chunk: int | None = None,
        length: int | None = None,
        fingerprints: dict[int, int] | None = None,
    ):
        if not is_codec(vae):
            raise TypeError(f"vae must be a diffusers autoencoder, got {type(vae).__name__}.")
        self.vae: ModelMixin = vae
        self.channels, self._settings = _channels(vae) or 0, settings
        self._upcasts, self._chunk, self._length = upcasts, chunk, length
        self.is_tiny, self._fingerprints = _is_tiny(vae), fingerprints
        modules = (getattr(vae, "encoder", None) or vae).modules()
        self.is_video = any(isinstance(module, torch.nn.Conv3d) for module in modules)
        self._uploaded: dict[torch.device, Tensor] = {}

    def __deepcopy__(self, memo: object) -> "Codec":
        return self  # pipelines copy their scheduler, and must not copy the weights with it

    def decode(self, z: Tensor, frames: int = 1) -> Tensor:
        """One image for each latent. A video VAE decodes clips of `frames` latents, each of which
        is then represented by one of the frames that it covers."""
        scale, shift = self.scale_and_shift(z.device)
        if self.settings.stills or (self.capabilities.has_time and not self.is_video):
            frames = 1
        x = self._decode_raw((z * scale + shift).unflatten(0, (-1, frames)))
        if (count := x.shape[1]) != frames:
            last = min(self._length or count, count) - 1
            shown = torch.linspace(0, last, frames, device=x.device).round().long()
            if self._length:  # the cut may take all the frames of Allegro's last latent
                shown = shown.maximum(torch.arange(frames, device=x.device) * (count // frames))
            x = x[:, shown]
        return self.show(x.flatten(0, 1).to(z.device))

    def encode(self, x: Tensor) -> Tensor:
        """Each image as a still."""
        x = pad(x, (0, 0, 0, 0, 0, self.capabilities.colours - x.shape[1]), value=1.0)
        gain, level = self._colours(x)
        raw = self._encode_raw((x - level) / gain)
        scale, shift = self.scale_and_shift(x.device)
        return (raw.to(x.device).float() - shift) / scale

    def show(self, output: Tensor) -> Tensor:
        """The VAE's output (N, colours, H, W) as images, with no alpha or depth."""
        scale, shift = self._colours(x := output.to(torch.float32, copy=True))
        return x.mul_(scale).add_(shift)[:, :3]

    @property
    def settings(self) -> DecodeSettings:
        return self._settings or DecodeSettings(guess_scaling(self.vae, self.channels))

    @functools.cached_property
    def capabilities(self) -> Capabilities:
        """Found once for each VAE."""
        if self.vae not in _CAPABILITIES:
            _CAPABILITIES[self.vae] = _find_capabilities(
                Codec(self.vae, self.settings, self._upcasts)
            )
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
            known[id(self.vae)] = _fingerprint(self.vae)
        return f"{dict(self.vae.config)} {precision} {usage}", known[id(self.vae)]

    def scale_and_shift(self, device: torch.device) -> tuple[Tensor | float, Tensor | float]:
        """raw = scale · z + shift. Statistics for each channel are uploaded once."""
        scaling = self.settings.scaling.by_channel()
        if scaling.scale.numel() == 1:
            return scaling.scale.item(), scaling.shift.item()
        if device not in self._uploaded or self._settings is None:
            self._uploaded[device] = torch.stack([scaling.scale, scaling.shift]).to(device)
        scale, shift = self._uploaded[device]
        return scale, shift

    def _colours(self, like: Tensor) -> tuple[Tensor | float, Tensor | float]:
        if self.settings.colours is None:  # Paella's VQ model is the one that works in [0, 1]
            return (1.0, 0.0) if hasattr(self.vae, "vquantizer") else (0.5, 0.5)
        scale, shift = (like.new_tensor(one).view(-1, 1, 1) for one in self.settings.colours)
        return scale, shift

    def _decode_raw(self, raw: Tensor) -> Tensor:
        """(B, F, C, h, w) to (B, F', colours, H, W), in the VAE's own range and dtype."""
        (clips, frames), least = raw.shape[:2], self.capabilities.least_latents
        if frames < least:
            raw = torch.cat([raw, *[raw[:, -1:]] * (least - frames)], 1)
        wanted = _parameters(type(uncompiled(self.vae)).decode)
        given = self._settings.extras if self._settings else {}
        extras = {name: value for name, value in given.items() if name in wanted}
        if "temb" in wanted and self.vae.config.get("timestep_conditioning"):
            extras.setdefault("temb", None)
        if "generator" in wanted:
            extras["generator"] = torch.Generator().manual_seed(0)
        has_time, parts = self.capabilities.has_time, []
        for z in self._chunks(raw.transpose(1, 2) if has_time else raw.flatten(0, 1)):
            if "num_frames" in wanted:  # Stable Video Diffusion's takes each chunk for a clip
                extras["num_frames"] = len(z) if frames > 1 and self._chunk else raw.shape[1]
            is_clip = has_time and frames > 1
            pixels = math.inf if is_clip else z.numel() * self.capabilities.growth
            parts.append(self._call("decode", z, extras, pixels))
        x = torch.cat(parts) if len(parts) > 1 else parts[0]
        x = by_frame(self.vae, x) if has_time else x.unflatten(0, (clips, -1))
        if frames < least:
            x = x[:, : round((x.shape[1] - 1) * (frames - 1) / (least - 1)) + 1]
        return x

    def _encode_raw(self, x: Tensor) -> Tensor:
        """Stills (N, colours, H, W) to (N, C, h, w): the posterior's mode, which draws nothing."""
        if self.capabilities.has_time:
            x = x.unsqueeze(2).repeat(1, 1, self.capabilities.least_frames, 1, 1)
        raw = torch.cat([self._call("encode", one, {}, one.numel()) for one in self._chunks(x)])
        return raw[:, :, 0] if self.capabilities.has_time else raw

    def _chunks(self, x: Tensor) -> tuple[Tensor, ...]:
        """With tiling on, memory is short, and a batch of small pictures may outweigh a tile."""
        is_single = not self.capabilities.batches or getattr(self.vae, "use_tiling", False)
        return x.split(1 if is_single else self._chunk or len(x))

    def _call(self, name: str, x: Tensor, extras: Variables, pixels: float) -> Tensor:
        """`pixels` counts the values on the image's side of the call."""
        may_overflow = self.vae.dtype == torch.float16 and self.vae.config.get("force_upcast")
        result = self._call_in(name, x, extras, pixels, bool(may_overflow and self._upcasts))
        if may_overflow and self._upcasts is None and not result.isfinite().all():
            return self._call_in(name, x, extras, pixels, True)
        return result

    def _call_in(
        self, name: str, x: Tensor, extras: Variables, pixels: float, upcast: bool
    ) -> Tensor:
        device, dtype = execution_device(self.vae), torch.float32 if upcast else self.vae.dtype
        needs = 0 if self.is_tiny else pixels * self.capabilities.memory * dtype.itemsize
        x = x.to(dtype).to(device)
        if "temb" in extras:
            extras = {**extras, "temb": x.new_full((len(x),), extras["temb"] or 0.0)}
        with ExitStack() as stack:
            stack.enter_context(torch.no_grad())
            stack.enter_context(unwatched())
            if self.capabilities.draws:
                stack.enter_context(fork_rng(device))
            vae = _eager(stack.enter_context(room_for(uncompiled(self.vae), needs)))
            if upcast:
                stack.enter_context(Converted(upcast=True))
            if "kernel" in vars(vae) and x.ndim == 5:
                return _call_in_tiles(vae, name, x)
            method = getattr(vae, name)
            result = getattr(method, "_torchdynamo_orig_callable", method)(x, **extras)
            result = result if isinstance(result, Tensor) else result[0]
            return result if isinstance(result, Tensor) else result.mode()


def is_codec(vae: object) -> TypeGuard[Autoencoder]:
    has_both = hasattr(vae, "encode") and hasattr(vae, "decode")
    return isinstance(vae, torch.nn.Module) and has_both and _channels(vae) is not None


def by_frame(vae: ModelMixin, video: Tensor) -> Tensor:
    """A decoded video as (B, F, C, H, W), which only Allegro's VAE gives by itself."""
    return video if "kernel" in vars(uncompiled(vae)) else video.transpose(1, 2)


def _channels(vae: object) -> int | None:
    config = getattr(vae, "config", None)
    names = ("vq_embed_dim", "latent_channels", "z_dim", "z_channels")
    return next(filter(None, map(config.get, names)), None) if isinstance(config, dict) else None


def _is_tiny(vae: ModelMixin) -> bool:
    return any(cls.__name__.startswith("AutoencoderTiny") for cls in type(uncompiled(vae)).__mro__)


def _parameters(method: Callable[..., object]) -> set[str]:
    """In older diffusers, the decorator of `decode` hides its signature."""
    if getattr(method, "__name__", "") == "wrapper":
        method = inspect.getclosurevars(method).nonlocals.get("method", method)
    return set(inspect.signature(method).parameters)


def _eager(vae: ModelMixin) -> ModelMixin:
    """`vae` or, if its parts are compiled, a shallow copy in which they are not. Our many sizes
    would each compile again what the user has compiled for one."""
    parts = dict(vae._modules)
    for name, part in vae.named_children():
        parts[name] = part = uncompiled(part)
        if part._compiled_call_impl:
            parts[name] = copy.copy(part)
            parts[name]._compiled_call_impl = None
    if parts == vae._modules:
        return vae
    twin = shallow_copy(vae)
    twin._modules = parts
    return twin


def _call_in_tiles(vae: ModelMixin, name: str, x: Tensor) -> Tensor:
    """Allegro's VAE only takes whole tiles, and leaves black whatever they do not cover."""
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
    return result[:, : size[0], :, : size[1], : size[2]] if name == "decode" else result.mode()


def _fingerprint(vae: ModelMixin) -> int:
    """A hash of some values of each weight, and of the layers' settings. It waits for the device.

    Tensors' version counters would not do: `param.data.copy_` leaves them as they are, and
    offloading replaces the tensors.
    """
    samples: dict[torch.device, list[Tensor]] = defaultdict(list)
    settings: list[object] = []
    for weight in weights(vae):
        if isinstance(weight, str):
            settings.append(weight)
        elif not weight.is_meta and type(values := weight.detach()) is Tensor:
            stride = values.numel() // _SAMPLED | 1  # odd, to vary the place within a kernel
            samples[values.device].append(values.flatten()[::stride].float())
    for module in vae.modules():
        settings += [vars(module)[name] for name in _LAYER_SETTINGS if name in vars(module)]
    parts = [torch.cat(parts).cpu().numpy() for parts in samples.values()]
    return hash((np.sort(np.concatenate([[], *parts])).tobytes(), str(settings)))


# How its latents are scaled


def guess_scaling(
    vae: Autoencoder, channels: int, pipe: Pipeline | None = None, pattern: str = ""
) -> Scaling:
    """From those of the VAE's statistics that the pipeline's family uses."""
    uses, config = conventions_of(pipe).uses, vae.config
    if uses("batch_norm") and isinstance(bn := getattr(vae, "bn", None), torch.nn.BatchNorm2d):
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


def _statistic(vae: Autoencoder, name: str, channels: int) -> Tensor | None:
    """From the config or a buffer, for each channel and perhaps each frame."""
    value = vae.config[name] if name in vae.config else getattr(vae, name, None)
    if value is None or (value := torch.as_tensor(value).float()).numel() % channels:
        return None
    return value.cpu().reshape(channels, -1).T[..., None, None]


def _batch_norm(bn: torch.nn.BatchNorm2d, eps: float, channels: int, pattern: str) -> Scaling:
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


# What it takes and gives


def _find_capabilities(codec: Codec) -> Capabilities:
    """Try ever larger inputs, with a time axis and without. `codec` serves for nothing else."""
    is_video, errors = codec.is_video, []
    forms = [(is_video, 1), (not is_video, 1)] + [(True, n) for n in (2, 3, 7) if is_video]
    for (has_time, latents), side in itertools.product(forms, _SIDES):
        try:
            return _try(codec, has_time, latents, side)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            errors.append(f"{type(error).__name__}: {error!s:.200}")
    telling = errors[len(_SIDES) - 1]  # of the largest picture in the likeliest form
    raise UnreadableSample(
        f"{type(codec.vae).__name__} cannot decode and encode a small picture ({telling}).",
        "Pass another autoencoder of the same latents as vae=.",
    )


def _try(codec: Codec, has_time: bool, latents: int, side: int) -> Capabilities:
    """The capabilities, if the VAE decodes so many frames of this `side` and encodes the result."""
    vae, z = codec.vae, torch.zeros(1, 1, codec.channels, side, side)
    codec.capabilities = Capabilities(has_time)
    x = codec._decode_raw(z.repeat(1, latents, 1, 1, 1))
    draws = hasattr(vae, "decoder_scheduler") or any(vae.config.get("decoder_inject_noise") or ())
    draws |= not type(uncompiled(vae)).__module__.startswith("diffusers.")
    for frames in dict.fromkeys((1, x.shape[1])):
        codec.capabilities = found = Capabilities(
            has_time, side, latents, frames, x.shape[2], draws
        )
        try:
            if codec._encode_raw(x[:, 0]).shape == z[0].shape:
                batches, growth = _takes_batches(codec, x[:, 0]), x.numel() / z.numel()
                return replace(found, batches=batches, memory=_memory(vae), growth=growth)
        except Exception:
            if frames == x.shape[1]:
                raise
    raise ValueError("its encoder does not give back the size that its decoder took")


def _takes_batches(codec: Codec, x: Tensor) -> bool:
    try:
        return len(codec._encode_raw(torch.cat([x, x]))) == 2
    except RuntimeError:
        return False


def _memory(vae: ModelMixin) -> float:
    """A decoder holds about eight tensors as large as the input of its last convolution."""
    modules = getattr(vae, "decoder", vae).modules()
    layers = [one for one in modules if isinstance(one, torch.nn.Conv2d | torch.nn.Conv3d)]
    return 8 * layers[-1].in_channels / layers[-1].out_channels if layers else math.inf
