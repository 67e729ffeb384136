"""Synthetic pictures on which a VAE is measured."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate


class Painter:
    """Paints `count` squares of `side` pixels, the same ones every time."""

    def __init__(self, count: int, side: int):
        self._count, self._side = count, side
        self.generator = torch.Generator().manual_seed(0)

    def field(self, channels: int, cells: int, side: int | None = None) -> Tensor:
        """Smooth noise of about unit variance, with so many cells along a side."""
        noise = torch.randn(self._count, channels, cells, cells, generator=self.generator)
        return interpolate(noise, side or self._side, mode="bicubic")

    def pictures(self, channels: int) -> Tensor:
        """Shaded, grainy shapes laid over each other, with true blacks and whites among them."""
        field = self.field
        x = base = 0.45 + 0.15 * field(1, 1) + 0.06 * field(channels, 1)
        for cells, threshold in ((1, -9.0), (3, 0.0), (4, 0.6), (6, 0.8), (12, 1.3)):
            grain = sum(
                field(1, max(self._side // size, 1)) * field(1, 1).abs() * strength
                for size, strength in ((12, 0.12), (5, 0.08), (2, 0.06))
            )
            paint = base + 0.25 * field(1, 1) + 0.13 * field(channels, 1) + 0.06 * field(1, 5)
            paint = paint * (1 + grain * (field(1, 1) > -0.5))
            x = torch.where(field(1, cells) > threshold, paint, x)
        return x.clamp(0, 1)
