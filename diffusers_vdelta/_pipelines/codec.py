"""A VAE as two functions between the scheduler's latents and images."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


class Codec:
    """Latents are (N, C, h, w) and images (N, 1 or 3, H, W), nominally in [0, 1]; all float32."""

    def __init__(self, vae: Any):
        if not all(hasattr(vae, name) for name in ("encoder", "encode", "decode", "config")):
            raise TypeError(f"vae must be a diffusers autoencoder, got {type(vae).__name__}.")
        self.vae, config = vae, vae.config
        self.channels: int = (
            config.get("vq_embed_dim") or config.get("latent_channels") or config.get("z_dim")
        )
        self.is_tiny = any(cls.__name__ == "AutoencoderTiny" for cls in type(vae).__mro__)
        self.is_video = any(isinstance(module, torch.nn.Conv3d) for module in vae.encoder.modules())
        self.least_side = 2  # the smallest height and width, in latents, that the VAE takes

    @property
    def key(self) -> Hashable:
        """Changes when the map does, for one VAE."""
        return f"{dict(self.vae.config)} {self.vae.dtype}"

    def __deepcopy__(self, memo: Any) -> "Codec":
        return self  # pipelines copy their scheduler, and must not copy the weights with it

    def _scale_and_shift(self, device: torch.device) -> tuple[Any, Any]:
        """The VAE's own latents are the scheduler's times the scale, plus the shift."""
        config = self.vae.config
        scale, shift = 1 / (config.get("scaling_factor") or 1), config.get("shift_factor") or 0
        if config.get("latents_mean") is None or config.get("latents_std") is None:
            return scale, shift
        mean, std = (
            torch.tensor(config[name]).view(-1, 1, 1).to(device, non_blocking=True)
            for name in ("latents_mean", "latents_std")
        )
        return scale * std, mean

    @contextmanager
    def _ready(self) -> Iterator[tuple[torch.device, torch.dtype]]:
        """The device and dtype for the VAE's input, with the VAE upcast if it asks for that."""
        upcast = self.vae.dtype == torch.float16 and self.vae.config.get("force_upcast")
        hook = getattr(self.vae, "_hf_hook", None)  # offloading moves the weights on demand
        device = getattr(hook, "execution_device", None)
        try:
            if upcast:
                torch.nn.Module.to(self.vae, torch.float32)
            with torch.no_grad():
                yield self.vae.device if device is None else device, self.vae.dtype
        finally:
            if upcast:
                torch.nn.Module.to(self.vae, torch.float16)

    def decode(self, z: Tensor, frames: int = 1) -> Tensor:
        """One image for each latent. A video VAE decodes clips of `frames` latents, each of which
        is then represented by the last frame that it covers."""
        scale, shift = self._scale_and_shift(z.device)
        raw = z * scale + shift
        if self.is_video:
            raw = raw.unflatten(0, (-1, frames)).transpose(1, 2)
        with self._ready() as (device, dtype):
            x = self.vae.decode(raw.to(device, dtype), return_dict=False)[0]
        if self.is_video:
            chosen = torch.linspace(0, x.shape[2] - 1, frames, device=x.device).round().long()
            x = x[:, :, chosen].transpose(1, 2).flatten(0, 1)
        return x.to(z.device, torch.float32) / 2 + 0.5

    def encode(self, x: Tensor) -> Tensor:
        """The posterior's mode, so that no random number is drawn."""
        with self._ready() as (device, dtype):
            signed = (2 * x - 1).to(device, dtype)
            raw = self.vae.encode(
                signed.unsqueeze(2) if self.is_video else signed, return_dict=False
            )[0]
        raw = raw if isinstance(raw, Tensor) else raw.mode()
        scale, shift = self._scale_and_shift(x.device)
        return (
            (raw[:, :, 0] if self.is_video else raw).to(x.device, torch.float32) - shift
        ) / scale
