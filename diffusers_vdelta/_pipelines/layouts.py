"""Unpacking a pipeline's sample to (N, C, H, W), and packing a change of that."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .axes import Arrangement
from .pinned import PinnedFrames
from .scaling import Scaling


@dataclass
class Layout:
    """(B, C, H, W). In every layout N = images · frames, with each image's frames together."""

    images: int
    frames: int = 1

    def unpack(self, x: Tensor) -> Tensor:
        return x

    def pack(self, change: Tensor) -> Tensor:
        """The change of the sample that changes `unpack(sample)` by `change`."""
        return change

    def unpack_change(self, change: Tensor) -> Tensor:
        """`unpack` without its constant part, such as pinned frames."""
        return self.unpack(change) - self.unpack(torch.zeros_like(change))

    def lengths(self, x: Tensor) -> Tensor:
        """(N, 1, 1, 1): for each frame of an unpacked `x`, the length of its whole clip."""
        lengths = torch.linalg.vector_norm(x.reshape(self.images, -1), dim=1, keepdim=True)
        return lengths.expand(-1, self.frames).reshape(-1, 1, 1, 1)


class Doubled(Layout):
    """(2B, C, H, W): DiT steps both halves of its guidance batch, and keeps the first."""

    def unpack(self, x: Tensor) -> Tensor:
        return x[: self.images]

    def pack(self, change: Tensor) -> Tensor:
        return torch.cat([change, change])


class Rearranged(Layout):
    """Any order of axes. Only the frames that the pipeline decodes are unpacked.

    A codec scales each channel alike everywhere. Where the pipeline's scaling also differs by frame
    or within a patch, `unpack` makes up the difference, so it is affine while `pack` is linear.
    """

    def __init__(
        self,
        axes: Arrangement,
        dropped: tuple[int, int] = (0, 0),
        pinned: PinnedFrames | None = None,
        scaling: Scaling | None = None,
        device: torch.device | None = None,
    ):
        images, frames, _, height, width = axes.dims
        self._outside = pinned.outside if pinned else 0
        super().__init__(images, frames - sum(dropped) + self._outside)
        self._axes, self._dropped, self._pinned = axes, dropped, pinned
        self._where = pinned.where.view(-1, 1, 1, 1).to(device) if pinned else None
        self._rest: tuple[Tensor, Tensor] | None = None
        if scaling and not scaling.is_uniform and scaling.covers(self.frames):
            (scale, shift), plain = scaling.tiled(self.frames, height, width), scaling.by_channel()
            gain, offset = scale / plain.scale, (shift - plain.shift) / plain.scale
            self._rest = gain.to(device), offset.to(device)

    def unpack(self, x: Tensor) -> Tensor:
        z = self._axes.view(x)
        z = z[:, self._dropped[0] : z.shape[1] - self._dropped[1]]
        if self._pinned and self._where is not None:
            z = self._pinned.values.to(z).where(self._where, _pad_frames(z, self._outside, 0))
        if self._rest:
            z = z * self._rest[0] + self._rest[1]
        return z.flatten(0, 1)

    def pack(self, change: Tensor) -> Tensor:
        z = change.unflatten(0, (self.images, self.frames))
        if self._rest:
            z = z / self._rest[0]
        if self._where is not None:
            z = z.masked_fill(self._where, 0)[:, self._outside :]
        return self._axes.merge(_pad_frames(z, *self._dropped))


def _pad_frames(z: Tensor, before: int, after: int) -> Tensor:
    return pad(z, (0, 0, 0, 0, 0, 0, before, after)) if before or after else z
