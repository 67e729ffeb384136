"""A VAE as two functions between the scheduler's latents and images."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, TypeGuard

import torch
from diffusers import ModelMixin
from torch import Tensor
from torch.nn.functional import pad

from .._protocols import Autoencoder
from . import autoencoder
from .caller import CallInfo
from .parts import uncompiled
from .scaling import Scaling, guess_scaling


def channels_of(vae: object) -> int | None:
    config = getattr(vae, "config", None)
    names = ("vq_embed_dim", "latent_channels", "z_dim", "z_channels")
    return next(filter(None, map(config.get, names)), None) if isinstance(config, dict) else None


def is_codec(vae: object) -> TypeGuard[Autoencoder]:
    has_both = hasattr(vae, "encode") and hasattr(vae, "decode")
    return isinstance(vae, torch.nn.Module) and has_both and channels_of(vae) is not None


@dataclass
class DecodeSettings:
    """How one pipeline uses its VAE."""

    scaling: Scaling
    extras: dict[str, Any] = field(default_factory=dict)  # further arguments of `decode`
    colours: tuple[Any, Any] | None = None  # image = scale · output + shift, if not the usual
    stills: bool = False  # a video VAE decodes each latent frame by itself


class Codec:
    """Latents are (N, C, h, w) and images (N, 1 or 3, H, W), nominally in [0, 1]; all float32."""

    def __init__(self, vae: object, settings: DecodeSettings | None = None):
        if not is_codec(vae):
            raise TypeError(f"vae must be a diffusers autoencoder, got {type(vae).__name__}.")
        self.vae: ModelMixin = vae
        self.channels, self._settings = channels_of(vae) or 0, settings
        self.is_tiny = any(c.__name__ == "AutoencoderTiny" for c in type(uncompiled(vae)).__mro__)
        modules = (getattr(vae, "encoder", None) or vae).modules()
        self.is_video = any(isinstance(module, torch.nn.Conv3d) for module in modules)

    def __deepcopy__(self, memo: object) -> "Codec":
        return self  # pipelines copy their scheduler, and must not copy the weights with it

    @property
    def settings(self) -> DecodeSettings:
        return self._settings or DecodeSettings(guess_scaling(self.vae, self.channels, CallInfo()))

    @property
    def capabilities(self) -> autoencoder.VaeCapabilities:
        return autoencoder.capabilities_of(
            self.vae, self.channels, self.is_video, self.settings.extras
        )

    @property
    def least_side(self) -> int:
        """The smallest height and width, in latents, that the VAE takes."""
        return self.capabilities.least_side

    @property
    def key(self) -> Hashable:
        """Changes when the map does, for one VAE."""
        settings = self.settings
        scaling = settings.scaling.by_channel()
        extras = settings.extras, settings.colours
        numbers = [one.tolist() for one in (scaling.scale, scaling.shift) if not one.is_meta]
        return f"{dict(self.vae.config)} {self.vae.dtype} {numbers} {extras}"

    def _scale_and_shift(self, like: Tensor) -> tuple[Tensor, Tensor]:
        scaling = self.settings.scaling.by_channel()
        scale, shift = (
            v.to(like.device, non_blocking=True) for v in (scaling.scale, scaling.shift)
        )
        return scale, shift

    def _colours(self, like: Tensor) -> tuple[Any, Any]:
        if self.settings.colours is None:  # Paella's VQ model is the one that works in [0, 1]
            return (1.0, 0.0) if hasattr(self.vae, "vquantizer") else (0.5, 0.5)
        scale, shift = (like.new_tensor(one).view(-1, 1, 1) for one in self.settings.colours)
        return scale, shift

    def show(self, output: Tensor) -> Tensor:
        """The VAE's output (N, colours, H, W) as images. Transparency is laid over white, and
        further channels, such as depth, are dropped."""
        scale, shift = self._colours(output := output.float())
        x = output * scale + shift
        if x.shape[1] == 4:
            return 1 - x[:, 3:].clamp(0, 1) * (1 - x[:, :3].clamp(0, 1))
        return x[:, :3]

    def decode(self, z: Tensor, frames: int = 1) -> Tensor:
        """One image for each latent. A video VAE decodes clips of `frames` latents, each of which
        is then represented by the last frame that it covers."""
        scale, shift = self._scale_and_shift(z)
        frames = (
            1
            if self.settings.stills or (self.capabilities.has_time and not self.is_video)
            else frames
        )
        raw = (z * scale + shift).unflatten(0, (-1, frames))
        x = autoencoder.decode(self.vae, self.capabilities, raw, self.settings.extras)
        if x.shape[1] != frames:
            x = x[:, torch.linspace(0, x.shape[1] - 1, frames, device=x.device).round().long()]
        return self.show(x.flatten(0, 1).to(z.device))

    def encode(self, x: Tensor) -> Tensor:
        """Each image as a still."""
        x = pad(x, (0, 0, 0, 0, 0, self.capabilities.colours - x.shape[1]), value=1.0)
        gain, level = self._colours(x)
        raw = autoencoder.encode(self.vae, self.capabilities, (x - level) / gain)
        scale, shift = self._scale_and_shift(x)
        return (raw.to(x.device, torch.float32) - shift) / scale
