"""TAEF2, Ollin Boer Bohan's small autoencoder for FLUX.2's latents (MIT).

Its weights, taef2_encoder.pth and taef2_decoder.pth, are at github.com/madebyollin/taesd.
"""

from pathlib import Path
from typing import Any

import torch
from diffusers import AutoencoderTiny, ConfigMixin, ModelMixin
from diffusers.configuration_utils import register_to_config
from diffusers.models.autoencoders.autoencoder_tiny import AutoencoderTinyOutput
from diffusers.models.autoencoders.vae import DecoderOutput
from torch import Tensor, nn


class _PooledBlock(nn.Module):
    """diffusers' residual block, after the normalised 1×1 branch that TAEF2 adds to it."""

    def __init__(self, block: Any):
        super().__init__()
        self.conv, widen, narrow = block.conv, (64, 256, 1), (256, 64, 1)
        self.pool = nn.Sequential(
            nn.Conv2d(*widen, bias=False),
            nn.GroupNorm(4, 256),
            nn.ReLU(),
            nn.Conv2d(*narrow, bias=False),
        )

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.pool(x)
        return (self.conv(x) + x).relu()


class Taef2(ModelMixin, ConfigMixin):
    """Not an `AutoencoderTiny`, so that the plugin rations its calls as for a full-size VAE."""

    @register_to_config
    def __init__(self, latent_channels: int = 32, scaling_factor: float = 1.0):
        super().__init__()
        tiny = AutoencoderTiny(latent_channels=latent_channels)
        self.encoder, self.decoder = tiny.encoder, tiny.decoder
        for layers, places in (
            (self.encoder.layers, (11, 12, 13)),
            (self.decoder.layers, (2, 3, 4)),
        ):
            for i in places:
                layers[i] = _PooledBlock(layers[i])

    @classmethod
    def from_folder(cls, folder: Path) -> "Taef2":
        vae = cls()
        encoder, decoder = (
            torch.load(Path(folder) / f"taef2_{part}.pth", weights_only=True)
            for part in ("encoder", "decoder")
        )
        vae.encoder.layers.load_state_dict(encoder)
        # The published decoder starts with a layer that has no weights, and diffusers' does not.
        parts = ((*key.split(".", 1), value) for key, value in decoder.items())
        vae.decoder.layers.load_state_dict({f"{int(i) - 1}.{name}": v for i, name, v in parts})
        return vae.eval().requires_grad_(False).to(memory_format=torch.channels_last)

    def encode(self, x: Tensor, return_dict: bool = True) -> Any:
        z = self.encoder(x)
        return AutoencoderTinyOutput(z) if return_dict else (z,)

    def decode(self, z: Tensor, return_dict: bool = True) -> Any:
        x = self.decoder(z)
        return DecoderOutput(x) if return_dict else (x,)
