"""How the scheduler's latents become the VAE's: raw = scale · z + shift."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .bytecode import BytecodeHints


@dataclass
class Scaling:
    """Both are (F or 1, C or 1, p, q), and repeat across the picture."""

    scale: Tensor
    shift: Tensor

    def __post_init__(self) -> None:
        self.scale, self.shift = torch.broadcast_tensors(self.scale, self.shift.to(self.scale))

    @property
    def is_uniform(self) -> bool:
        """Whether it depends on the channel alone."""
        return self.scale.numel() == self.scale.shape[1]

    def covers(self, frames: int) -> bool:
        return len(self.scale) == 1 or len(self.scale) >= frames

    def by_channel(self) -> "Scaling":
        return Scaling(*(one[:1].mean((2, 3), keepdim=True) for one in (self.scale, self.shift)))

    def tiled(self, frames: int, height: int, width: int) -> tuple[Tensor, Tensor]:
        """Both as (F or 1, C or 1, H, W)."""
        rows = torch.arange(height) % self.scale.shape[2]
        columns = torch.arange(width) % self.scale.shape[3]
        scale, shift = (one[:frames, :, rows][..., columns] for one in (self.scale, self.shift))
        return scale, shift


def _statistic(vae: Any, name: str, channels: int) -> Tensor | None:
    """From the config or a buffer, for each channel and perhaps each frame."""
    value = vae.config[name] if name in vae.config else getattr(vae, name, None)
    if value is None or (value := torch.as_tensor(value).float()).numel() % channels:
        return None
    return value.reshape(channels, -1).T[..., None, None]


def _batch_norm(vae: Any, channels: int, pattern: str) -> Scaling:
    """FLUX.2's kind, with statistics for each value of a patch, in the order of a token."""
    std = (vae.bn.running_var.float() + vae.config.get("batch_norm_eps", 1e-4)).sqrt()
    side = math.isqrt(len(std) // channels)

    def tile(values: Tensor) -> Tensor:
        if "pqc" in pattern:
            return values.view(1, side, side, channels).permute(0, 3, 1, 2)
        return values.view(1, channels, side, side)

    return Scaling(tile(std), tile(vae.bn.running_mean.float()))


def guess_scaling(
    vae: Any, channels: int, hints: BytecodeHints, scheduler: Any = None, pattern: str = ""
) -> Scaling:
    """From the statistics that the script uses; with no script, from all that the VAE has."""

    def uses(*words: str) -> bool:
        return hints.uses(*words) or not hints.tail

    def setting(name: str, default: float) -> float:
        return (vae.config.get(name) if uses(name) else None) or default

    if hasattr(getattr(vae, "bn", None), "running_mean") and uses("running_mean", "bn_mean"):
        return _batch_norm(vae, channels, pattern)
    scale = torch.ones(1, 1, 1, 1) / setting("scaling_factor", 1)
    if "scaling_factor" not in vae.config:
        scale *= setting("scale_factor", 1)
    if hints.uses("sigma_data"):
        scale /= getattr(scheduler, "config", {}).get("sigma_data") or 1
    mean, std = (_statistic(vae, f"latents_{name}", channels) for name in ("mean", "std"))
    if mean is not None and std is not None and uses("latents_mean"):
        return Scaling(std * scale.item(), mean)
    return Scaling(scale, torch.tensor(float(setting("shift_factor", 0))))
