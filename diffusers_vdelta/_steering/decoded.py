"""Steering latents by the image that they decode to, on a budget of VAE calls."""

import functools

import torch
from torch import Tensor

from .._pipelines.adapter import PipelineAdapter
from .._pipelines.postprocess import resized
from .._pipelines.surrogate import Surrogate, surrogate_of
from .._targets.target import Targets
from .budget import Budget
from .spaces import Move, Space


class DecodedSpace(Space):
    """Works on thumbnails. Between real decodes a linear decoder stands in, corrected by its last
    known error, and changes always go back through the linear encoder."""

    shows_pictures = True

    def __init__(
        self, target: Targets, adapter: PipelineAdapter, budget: Budget, device: torch.device
    ):
        super().__init__(target, adapter)
        assert adapter.codec is not None
        self._codec, self._budget, self._device = adapter.codec, budget, device
        self._error: Tensor | None = None
        self._zoom = 0  # of the thumbnails, for a target that is finer than they are

    @functools.cached_property
    def _linear(self) -> Surrogate:
        return surrogate_of(self._codec, self._device)

    def view(self, z: Tensor) -> Tensor:
        return self._codec.decode(z.float(), self._adapter.layout.frames).clamp(0, 1)

    def _enlarged(self, x: Tensor) -> Tensor:
        """The first time, find how large `x` has to be for each block to have a pixel."""
        if not self._zoom:
            self._zoom, most = 1, max(self._linear.factor // self._linear.parts, 1)
            while self._zoom < most:
                try:
                    self.bound(self._adapter.postprocess.place(self._enlarged(x))[0])
                    break
                except ValueError:
                    self._zoom = min(2 * self._zoom, most)
        return resized(x, (self._zoom * x.shape[2], self._zoom * x.shape[3]))

    def _thumbnail(self, z: Tensor, decodes: bool) -> Tensor:
        x = self._linear.decode(z.float())
        if decodes:
            self._error = self._linear.thumbnail(self.view(z), z) - x
        if self._error is not None and self._error.shape == x.shape:
            x += self._error
        return self._enlarged(x.clamp_(0, 1))

    def _look(self, z: Tensor, step: int, remaining: int) -> Tensor:
        if not remaining and self._budget.last:
            return self.view(z)
        return self._thumbnail(z, remaining > 0 and self._budget.spend(step, remaining))

    def _carry(self, z: Tensor, x: Tensor, change: Tensor) -> Tensor:
        if self._zoom > 1:
            x, change = (self._linear.thumbnail(one, z) for one in (x, change))
        return self._linear.encode_change(z.float(), x, change)

    def linear_view(self, z: Tensor) -> Tensor:
        return self._adapter.postprocess.place(self._enlarged(self._linear.decode(z.float())))[0]

    def finish(self, z: Tensor, dtype: torch.dtype) -> Move:
        moves = []
        for _ in range(max(self._budget.last, 1)):
            moves.append(self._steer(z, self._thumbnail(z, self._budget.last > 0)))
            z = z + moves[-1].z
        first, last = moves[0], moves[-1]
        return (
            Move(z, last.x, last.y, last.note) if first is last else self._move(z, first.x, last.y)
        )
