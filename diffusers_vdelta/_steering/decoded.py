"""Steering latents by the image that they decode to, on a budget of VAE calls."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.postprocess import resized
from .._diffusers.schedulers import Scale
from .._diffusers.surrogate import surrogate_of
from .._targets.binding import as_list
from .._targets.target import Targets
from .budget import STRIDE, Budget
from .spaces import Move, Space


class DecodedSpace(Space):
    """Works on thumbnails. Between real decodes a linear decoder stands in, corrected by its last
    known error. Changes always go back as the likeliest ones under that decoder."""

    shows_pictures = True

    def __init__(
        self,
        target: Targets,
        adapter: PipelineAdapter,
        like: Tensor,
        calls: int | None,
        has_pixel_pass: bool,
    ):
        """`like` is the latents, and `calls` the option `vae_calls`."""
        super().__init__(target, adapter)
        assert adapter.codec is not None
        self._codec = codec = adapter.codec
        self._linear = linear = surrogate_of(codec, like.device, adapter.wraps)
        side, min_size = min(like.shape[2:]), max(one.min_size for one in as_list(target))
        pixels = like.shape[2] * like.shape[3] * linear.factor**2
        pixels *= side // STRIDE >= max(codec.least_side, 8)  # fewer would say too little
        self._budget = Budget.of(codec, calls, adapter.layout.frames, pixels, has_pixel_pass)
        if min_size and not calls:  # the linear decoder's colours are too far off for such a kind
            self._budget = replace(self._budget, during=0, last=0, stride=1)
        self._always, self._may_probe, self._spent = bool(min_size and not calls), not calls, 0
        self._error: Tensor | None = None
        self._most_zoom = max(linear.factor // linear.parts, 1)
        self._zoom = min(max(math.ceil(min_size / (side * linear.parts)), 1), self._most_zoom)
        self._is_zoom_checked = False

    def view(self, z: Tensor) -> Tensor:
        return self._codec.decode(z.float(), self._adapter.layout.frames).clamp(0, 1)

    def _enlarged(self, x: Tensor) -> Tensor:
        """The first time, find how large `x` has to be for each block to have a pixel."""
        if not self._is_zoom_checked:
            self._is_zoom_checked = True
            while self._zoom < self._most_zoom:
                try:
                    self.bound(self._adapter.postprocess.place(self._enlarged(x))[0])
                    break
                except ValueError:
                    self._zoom = min(2 * self._zoom, self._most_zoom)
        return resized(x, (self._zoom * x.shape[2], self._zoom * x.shape[3]))

    def _measure_error(self, z: Tensor, x: Tensor) -> Tensor:
        """What a real decode of `z` has more than its linear thumbnail `x`."""
        size, stride = (x.shape[2], x.shape[3]), self._budget.stride
        if stride > 1:
            rows, columns = (slice(stride // 2, n // stride * stride, stride) for n in z.shape[2:])
            z = z[:, :, rows, columns]
            x = self._enlarged(self._linear.decode(z.float()))
        return resized(resized(self.view(z), (x.shape[2], x.shape[3])) - x, size)

    def _thumbnail(self, z: Tensor, decodes: bool) -> Tensor:
        x = self._enlarged(self._linear.decode(z.float()))
        if decodes:
            self._error = self._measure_error(z, x)
        if self._error is not None and self._error.shape == x.shape:
            x += self._error
        return x.clamp_(0, 1)

    def _look(self, z: Tensor, step: int, remaining: int, steers: bool) -> Tensor:
        budget = self._budget
        if not remaining and budget.last:
            return self.view(z) if budget.stride == 1 else self._thumbnail(z, True)
        is_due = self._spent < budget.during and budget.is_due(step, remaining)
        self._spent += is_due
        return self._thumbnail(z, is_due or (steers and self._always))

    def probe(self, z: Tensor, decodes: bool) -> Tensor:
        return self._wanted(self._thumbnail(z, self._always or (decodes and self._may_probe)))[0]

    def _blank(self, z: Tensor) -> Tensor:
        parts = self._linear.parts
        shape = len(z), len(self._linear.bias) // parts**2, parts * z.shape[2], parts * z.shape[3]
        return self._enlarged(z.new_full(shape, 0.5, dtype=torch.float32))

    def _carry(self, z: Tensor, x: Tensor, change: Tensor, level: Scale) -> Tensor:
        return self._linear.encode_change(z.float(), x, change, level)

    def _colours(self, z: Tensor) -> Tensor:
        return self._linear.colours

    def linear_view(self, z: Tensor) -> Tensor:
        return self._adapter.postprocess.place(self._enlarged(self._linear.decode(z.float())))[0]

    def finish(self, z: Tensor, dtype: torch.dtype, level: Scale) -> Move:
        # A run of one or two steps has had no time for all of its decodes.
        decodes, moves = self._budget.last or int(self._spent < self._budget.during), []
        for _ in range(max(decodes, 1)):
            moves.append(self._steer(z, self._thumbnail(z, decodes > 0 or self._always), level))
            z = z + moves[-1].z
        first, last = moves[0], moves[-1]
        return (
            Move(z, last.x, last.y, last.note) if first is last else self._move(z, first.x, last.y)
        )
