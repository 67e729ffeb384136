"""Calling any diffusers autoencoder on a few small frames, with no side effect."""

import copy
import inspect
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from diffusers import ModelMixin
from torch import Tensor

from .parts import uncompiled
from .watch import unwatched


class UnreadableSample(ValueError):
    """There is no telling what picture a sample stands for. `cause` says why, with no advice."""

    def __init__(self, cause: str, cure: str = ""):
        super().__init__(f"{cause} {cure}".strip())
        self.cause = cause


@dataclass(frozen=True)
class VaeCapabilities:
    """What a VAE needs of its input, and what it gives."""

    has_time: bool  # it takes (B, C, F, H, W)
    least_side: int
    least_latents: int  # latent frames
    least_frames: int = 1  # that it encodes
    colours: int = 3
    draws: bool = True  # it draws from the global generator
    batches: bool = True  # Hunyuan Video 1.5's fails on more than one clip


@contextmanager
def _ready(vae: ModelMixin, draws: bool) -> Iterator[tuple[torch.device, torch.dtype]]:
    """The device and dtype for the VAE's input, with the VAE upcast if it asks for that."""
    upcast = vae.dtype == torch.float16 and vae.config.get("force_upcast")
    hook = getattr(vae, "_hf_hook", None)  # offloading moves the weights on demand
    device = torch.device(getattr(hook, "execution_device", None) or vae.device)
    devices, kind = ([], "cpu") if device.type in ("cpu", "meta") else ([device], device.type)
    try:
        if upcast:
            torch.nn.Module.to(vae, torch.float32)
        with torch.no_grad(), unwatched(), torch.random.fork_rng(devices, draws, device_type=kind):
            yield device, vae.dtype
    finally:
        if upcast:
            torch.nn.Module.to(vae, torch.float16)


def _call(vae: ModelMixin, name: str, x: Tensor, extras: dict[str, Any]) -> Any:
    """Allegro's VAE only takes whole tiles, so a smaller input is made a tile by itself."""
    method, kernel = getattr(vae, name), vars(vae).get("kernel")
    # Our many sizes would each compile a function that the user has compiled for one.
    method = getattr(method, "_torchdynamo_orig_callable", method)
    if kernel and x.ndim == 5:
        space, time = vae.spatial_compression_ratio, vae.config.temporal_compression_ratio
        ratios = (time, space, space) if name == "decode" else (1, 1, 1)
        size = tuple(n * ratio for n, ratio in zip(x.shape[2:], ratios, strict=True))
        if any(n < least for n, least in zip(size, kernel, strict=True)):
            twin = copy.copy(vae)
            twin.kernel, twin.stride, twin.use_tiling = size, size, True
            method = getattr(type(vae), name).__get__(twin)
    result = method(x, **extras)
    return result if isinstance(result, Tensor) else result[0]


def _parameters(method: Any) -> set[str]:
    """In older diffusers, the decorator of `decode` hides its signature."""
    if getattr(method, "__name__", "") == "wrapper":
        method = inspect.getclosurevars(method).nonlocals.get("method", method)
    return set(inspect.signature(method).parameters)


def by_frame(vae: ModelMixin, video: Tensor) -> Tensor:
    """A decoded video as (B, F, C, H, W), which only Allegro's VAE gives by itself."""
    return video if "kernel" in vars(uncompiled(vae)) else video.transpose(1, 2)


def decode(
    vae: ModelMixin, capabilities: VaeCapabilities, raw: Tensor, extras: dict[str, Any]
) -> Tensor:
    """(B, F, C, h, w) to (B, F', colours, H, W), in the VAE's own range and dtype."""
    clips, frames = raw.shape[:2]
    if clips > 1 and not capabilities.batches:
        return torch.cat([decode(vae, capabilities, clip, extras) for clip in raw.split(1)])
    if frames < capabilities.least_latents:
        raw = raw[:, torch.arange(capabilities.least_latents).clamp(max=frames - 1)]
    wanted = _parameters(type(uncompiled(vae)).decode)
    with _ready(vae, capabilities.draws) as (device, dtype):
        extras = dict(extras)
        if "num_frames" in wanted:
            extras["num_frames"] = raw.shape[1]
        if "temb" in wanted and vae.config.get("timestep_conditioning"):
            level = extras.get("temb") or 0.0
            extras["temb"] = torch.full((clips,), level, device=device, dtype=dtype)
        if "generator" in wanted:
            extras["generator"] = torch.Generator().manual_seed(0)
        raw = raw.transpose(1, 2) if capabilities.has_time else raw.flatten(0, 1)
        extras = {k: v for k, v in extras.items() if k in wanted}
        x = _call(vae, "decode", raw.to(device, dtype), extras)
    x = by_frame(vae, x) if capabilities.has_time else x.unflatten(0, (clips, -1))
    share = (frames - 1) / max(capabilities.least_latents - 1, frames - 1, 1)
    return x[:, : round((x.shape[1] - 1) * share) + 1] if frames < capabilities.least_latents else x


def encode(vae: ModelMixin, capabilities: VaeCapabilities, x: Tensor) -> Tensor:
    """Stills (N, colours, H, W) to (N, C, h, w): the posterior's mode, which draws nothing."""
    if len(x) > 1 and not capabilities.batches:
        return torch.cat([encode(vae, capabilities, still) for still in x.split(1)])
    if capabilities.has_time:
        x = x.unsqueeze(2).repeat(1, 1, capabilities.least_frames, 1, 1)
    with _ready(vae, capabilities.draws) as (device, dtype):
        raw = _call(vae, "encode", x.to(device, dtype), {})
    raw = raw if isinstance(raw, Tensor) else raw.mode()
    return raw[:, :, 0] if capabilities.has_time else raw


def _try(
    vae: ModelMixin, z: Tensor, has_time: bool, latents: int, extras: dict[str, Any]
) -> VaeCapabilities:
    side = z.shape[-1]
    x = decode(vae, VaeCapabilities(has_time, side, 1), z.repeat(1, latents, 1, 1, 1), extras)
    draws = hasattr(vae, "decoder_scheduler") or any(vae.config.get("decoder_inject_noise") or ())
    for frames in dict.fromkeys((1, x.shape[1])):
        capabilities = VaeCapabilities(
            has_time, side, latents, frames, x.shape[2], draws or _is_foreign(vae)
        )
        try:
            if encode(vae, capabilities, x[:, 0]).shape == z[0].shape:
                return replace(capabilities, batches=_takes_batches(vae, capabilities, x[:, 0]))
        except Exception:
            if frames == x.shape[1]:
                raise
    raise ValueError("its encoder does not give back the size that its decoder took")


def _takes_batches(vae: ModelMixin, capabilities: VaeCapabilities, x: Tensor) -> bool:
    try:
        return len(encode(vae, capabilities, torch.cat([x, x]))) == 2
    except RuntimeError:
        return False


def _is_foreign(vae: ModelMixin) -> bool:
    return not type(uncompiled(vae)).__module__.startswith("diffusers.")


_CAPABILITIES: WeakKeyDictionary[Any, VaeCapabilities] = WeakKeyDictionary()


def capabilities_of(
    vae: ModelMixin, channels: int, is_video: bool, extras: dict[str, Any]
) -> VaeCapabilities:
    """Found once for each VAE, by trying ever larger inputs."""
    errors = []
    forms = [(is_video, 1), (not is_video, 1)] + [(True, n) for n in (2, 3, 7) if is_video]
    for (has_time, latents), side in itertools.product(forms, (2, 4, 8, 16)):
        if vae in _CAPABILITIES:
            break
        try:
            z = torch.zeros(1, 1, channels, side, side)
            _CAPABILITIES[vae] = _try(vae, z, has_time, latents, extras)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            errors.append(f"{type(error).__name__}: {error!s:.200}")
    if vae not in _CAPABILITIES:
        raise UnreadableSample(
            f"{type(vae).__name__} cannot decode and encode a small picture ({errors[3]}).",
            "Pass another autoencoder of the same latents as vae=.",
        )
    return _CAPABILITIES[vae]
