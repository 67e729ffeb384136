"""A small, soft copy of a picture, which tells where its colours are."""

import base64
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._device import full_precision

SIDE = 48  # cells, whatever the picture's shape
_STEPS = 256  # of a grey level, in the saved form


def shrunk(x: Tensor, top: int = 0, height: int | None = None) -> Tensor:
    """(..., SIDE, SIDE) from (..., H, W), or what the rows from `top` on add to a taller one's."""

    def tents(pixels: int) -> Tensor:
        cells, centres = ((torch.arange(n).to(x) + 0.5) / n for n in (SIDE, pixels))
        weights = (1 - (cells[:, None] - centres).abs() * min(SIDE, pixels)).clamp_min(0)
        return weights / weights.sum(1, keepdim=True)

    rows = tents(height or x.shape[-2])[:, top : top + x.shape[-2]]
    with full_precision(x):
        return rows @ (x @ tents(x.shape[-1]).T)


class Thumbnail(NamedTuple):
    cells: Tensor  # (4, SIDE, SIDE) in float32: RGB in grey levels, and the part that is measured
    aspect: float  # the picture's width over its height

    @classmethod
    def of(
        cls, strips: Iterable[tuple[int, Tensor]], size: tuple[int, int], measured: Tensor | None
    ) -> "Thumbnail":
        """From the rows of one image, as `Strips` gives them."""
        cells = torch.zeros(4, SIDE, SIDE, dtype=torch.float32)
        for top, x in strips:
            rows = 255 * x[0].detach().cpu().float().expand(3, -1, -1)
            rows = torch.cat([rows, torch.ones_like(rows[:1])])
            rows = rows if measured is None else rows * measured[top : top + x.shape[2]]
            cells += shrunk(rows, top, size[0])
        cells[:3] /= cells[3].clamp_min(1e-6)
        return cls((cells * _STEPS).round() / _STEPS, size[1] / size[0])

    def with_channels(self, channels: int) -> Tensor:
        """The cells for such images. Unless they are RGB, each channel has the grey."""
        grey = self.cells[:3].mean(0).expand(channels, -1, -1)
        return self.cells if channels == 3 else torch.cat([grey, self.cells[3:]])

    def to_json(self) -> dict[str, object]:
        values = (self.cells * _STEPS).round().numpy().astype("<u2")
        return {"aspect": self.aspect, "cells": base64.b64encode(values.tobytes()).decode()}

    @classmethod
    def from_json(cls, data: object) -> "Thumbnail":
        with suppress(ValueError):
            match data:
                case {"aspect": float(aspect), "cells": str(text)} if 1e-9 < aspect < 1e9:
                    values = np.frombuffer(base64.b64decode(text), "<u2").reshape(4, SIDE, SIDE)
                    return cls(torch.from_numpy(values / np.float32(_STEPS)), aspect)
        raise ValueError(f'"thumbnail" must have an "aspect", and 4×{SIDE}×{SIDE} "cells".')
