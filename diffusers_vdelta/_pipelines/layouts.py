"""How each kind of pipeline lays out its sample, and the way to and from (N, C, H, W)."""

import inspect
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from .caller import Caller


@dataclass
class Layout:
    """(B, C, H, W). In every layout N = images · frames, with each image's frames together."""

    images: int
    frames: int = 1

    def unpack(self, x: Tensor) -> Tensor:
        return x

    def pack(self, x: Tensor) -> Tensor:
        return x


class Doubled(Layout):
    """(2B, C, H, W): DiT steps both halves of its guidance batch, and keeps the first."""

    def unpack(self, x: Tensor) -> Tensor:
        return x[: self.images]

    def pack(self, x: Tensor) -> Tensor:
        return torch.cat([x, x])


class FramesFirst(Layout):
    """(B, F, C, H, W)."""

    def unpack(self, x: Tensor) -> Tensor:
        return x.flatten(0, 1)

    def pack(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (self.images, self.frames))


class ChannelsFirst(FramesFirst):
    """(B, C, F, H, W)."""

    def unpack(self, x: Tensor) -> Tensor:
        return super().unpack(x.transpose(1, 2))

    def pack(self, x: Tensor) -> Tensor:
        return super().pack(x).transpose(1, 2)


@dataclass
class Packed(Layout):
    """(B, H/2 · W/2, 4C): a token for each 2×2 patch, as in Flux and Qwen-Image."""

    tokens: tuple[int, int] = (0, 0)

    def unpack(self, x: Tensor) -> Tensor:
        return pixel_shuffle(x.transpose(1, 2).unflatten(2, self.tokens), 2)

    def pack(self, x: Tensor) -> Tensor:
        return pixel_unshuffle(x, 2).flatten(2).transpose(1, 2)


def find_layout(
    x: Tensor, channels: int | None, caller: Caller, latent_size: tuple[int, int] | None
) -> Layout:
    """`channels` is the number of latent channels, or None for pixels."""
    if x.ndim == 4:
        doubled = caller.is_a("DiTPipeline") and len(x) == 2 * len(
            caller.variables.get("class_labels", ())
        )
        return Doubled(len(x) // 2) if doubled else Layout(len(x))
    if x.ndim == 5:
        first, second = (n in ((1, 3) if channels is None else (channels,)) for n in x.shape[1:3])
        if second and (not first or caller.is_a("CogVideoX", "StableVideo")):
            return FramesFirst(len(x), x.shape[1])
        return ChannelsFirst(len(x), x.shape[2])
    if x.ndim == 3 and channels is not None and x.shape[2] == 4 * channels:
        height, width = latent_size or _packed_size(caller)
        if (height // 2) * (width // 2) == x.shape[1]:
            return Packed(len(x), tokens=(height // 2, width // 2))
        raise ValueError(
            f"Cannot tell the height and width of {x.shape[1]} packed tokens. Pass "
            "latent_size=(height, width) of the unpacked latents."
        )
    raise ValueError(
        f"A sample of shape {tuple(x.shape)} is in no known layout. Supported are images, videos "
        "and latents packed in 2×2 patches; latents need vae=pipe.vae or a latent target."
    )


def _packed_size(caller: Caller) -> tuple[int, int]:
    unpack = getattr(caller.pipe, "_unpack_latents", None)
    if unpack is None or "vae_scale_factor" not in inspect.signature(unpack).parameters:
        return 0, 0
    height, width = (int(caller.variables.get(name) or 0) for name in ("height", "width"))
    return height // caller.pipe.vae_scale_factor, width // caller.pipe.vae_scale_factor
