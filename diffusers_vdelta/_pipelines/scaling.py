"""How the scheduler's latents become the VAE's: raw = scale · z + shift."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._protocols import Autoencoder
from .caller import CallInfo
from .parts import find_scheduler


@dataclass
class Scaling:
    """Both are (F or 1, C or 1, p, q) on the CPU, and repeat across the picture."""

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


def guess_scaling(vae: Autoencoder, channels: int, caller: CallInfo, pattern: str = "") -> Scaling:
    """From those of the VAE's statistics that the pipeline's family uses."""
    uses, config = caller.conventions.uses, vae.config
    if uses("batch_norm") and isinstance(bn := getattr(vae, "bn", None), torch.nn.BatchNorm2d):
        return _batch_norm(bn, config.get("batch_norm_eps", 1e-4), channels, pattern)
    scale = 1.0
    if uses("scaling_factor") and "scaling_factor" in config:
        scale = 1 / (config["scaling_factor"] or 1)
    elif uses("scaling_factor"):  # Paella's VQ model multiplies
        scale = config.get("scale_factor") or 1
    if uses("sigma_data"):
        scale /= getattr(find_scheduler(caller.pipe), "config", {}).get("sigma_data") or 1
    if uses("latents_mean"):
        mean, std = (_statistic(vae, f"latents_{name}", channels) for name in ("mean", "std"))
        if mean is not None and std is not None:
            return Scaling(std * scale, mean)
    shift = config.get("shift_factor") if uses("shift_factor") else None
    return Scaling(torch.full((1, 1, 1, 1), float(scale)), torch.tensor(float(shift or 0)))
