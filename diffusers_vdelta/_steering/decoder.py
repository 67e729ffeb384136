"""Seeing the pictures that latents stand for, on a budget of VAE calls.

A run works on thumbnails. Between real decodes a linear decoder stands in for the VAE, corrected by
its last known error.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.returned import resized
from .._diffusers.surrogate import surrogate_of
from .._diffusers.vae import Codec
from .._targets.binding import as_list
from .options import Options

_MOST_LAST_CALLS = 4
_EARLY = 0.7  # with a last decode, the others do most good while the picture is being decided
STRIDE = 3
_LARGE = 512 * 512  # pixels, from which the default decodes only every third row and column


class Decoder:
    """The decoder of one run.

    Args:
        like: the unpacked latents.
        check_size: raises a `ValueError` for a thumbnail that is too small for the target.
    """

    def __init__(
        self,
        options: Options,
        adapter: PipelineAdapter,
        like: Tensor,
        check_size: Callable[[Tensor], None],
    ):
        assert adapter.codec is not None
        self._codec, self._frames = adapter.codec, adapter.layout.frames
        self.linear = linear = surrogate_of(self._codec, like.device, adapter.wraps)
        self._error: Tensor | None = None  # of `linear`, at the last real decode

        side, calls = min(like.shape[2:]), options.vae_calls
        min_size = max(one.min_size for one in as_list(options.target))
        self._most_zoom = max(linear.factor // linear.parts, 1)
        self._zoom = min(max(math.ceil(min_size / (side * linear.parts)), 1), self._most_zoom)
        self._check_size: Callable[[Tensor], None] | None = check_size

        pixels = like.shape[2] * like.shape[3] * linear.factor**2
        pixels *= side // STRIDE >= max(self._codec.least_side, 8)  # fewer would say too little
        self._budget = Budget.of(self._codec, calls, self._frames, pixels, options.has_pixel_pass)
        # The linear decoder's colours are too far off for a kind that needs real pictures.
        self._always = bool(min_size and not calls)
        if self._always:
            self._budget = Budget(0, 0)
        self._has_limit, self._spent = bool(calls), 0

    def decode(self, z: Tensor) -> Tensor:
        return self._codec.decode(z.float(), self._frames).clamp(0, 1)

    def linear_thumbnail(self, z: Tensor) -> Tensor:
        return self._enlarged(self.linear.decode(z.float()))

    def thumbnail(self, z: Tensor, decodes: bool) -> Tensor:
        """The linear thumbnail plus its error, which is measured anew if it `decodes`."""
        x = self.linear_thumbnail(z)
        if decodes:
            self._error = self._measure_error(z, x)
        if self._error is not None and self._error.shape == x.shape:
            x += self._error
        return x

    def grey(self, z: Tensor) -> Tensor:
        """A thumbnail of mid grey for each of `z`."""
        parts = self.linear.parts
        shape = len(z), len(self.linear.bias) // parts**2, parts * z.shape[2], parts * z.shape[3]
        return self._enlarged(z.new_full(shape, 0.5, dtype=torch.float32))

    # When to decode

    def spend(self, index: int, remaining: int, steers: bool) -> bool:
        """Whether the step `index` decodes. If it does, that is taken from the budget."""
        budget = self._budget
        if not remaining and budget.last:
            return True
        is_due = self._spent < budget.during and budget.is_due(index, remaining)
        self._spent += is_due
        return is_due or (steers and self._always)

    def decodes_between_steps(self, is_wanted: bool) -> bool:
        """The search for a starting sample has no share of a limit that the user has set."""
        return self._always or (is_wanted and not self._has_limit)

    @property
    def ends_at_full_size(self) -> bool:
        """Whether the budget has a whole decode for the last step."""
        return self._budget.last > 0 and self._budget.stride == 1

    def last_rounds(self) -> tuple[int, bool]:
        """How many times the last step steers the latents, and whether it decodes each time."""
        # A run of one or two steps has had no time for all of its decodes.
        decodes = self._budget.last or int(self._spent < self._budget.during)
        return max(decodes, 1), decodes > 0 or self._always

    def _enlarged(self, x: Tensor) -> Tensor:
        """The first time, find how large `x` has to be for each block to have a pixel."""
        check_size, self._check_size = self._check_size, None
        while check_size and self._zoom < self._most_zoom:
            try:
                check_size(self._enlarged(x))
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
            x = self.linear_thumbnail(z)
        return resized(resized(self.decode(z), (x.shape[2], x.shape[3])) - x, size)


@dataclass(frozen=True)
class Budget:
    during: int  # decodes that are spread over the run
    last: int  # decodes that refine the finished latents
    stride: int = 1  # 3 decodes a ninth of the latents, at a ninth of the cost
    span: float = 1.0  # the share of the run, from its start, over which `during` are spread

    @classmethod
    def of(
        cls, codec: Codec, calls: int | None, frames: int, pixels: int, has_pixel_pass: bool
    ) -> "Budget":
        """For pictures, or videos of `frames` latent frames, with so many `pixels` in each."""
        total = most_calls(codec, calls, 2 if frames == 1 else 1)
        if calls or codec.is_tiny:
            last = min(max(2, total // 5), _MOST_LAST_CALLS, total)
            return cls(total - last, last)
        if pixels >= _LARGE:  # four ninths of one decode in all
            return cls(2, 2, STRIDE, _EARLY)
        # The pixel pass sees the pipeline's own decode for free. Without it, the end needs some.
        return cls(total, 0) if has_pixel_pass else cls(total, total, 1, _EARLY)

    def is_due(self, step: int, remaining: int) -> bool:
        left = remaining - int((1 - self.span) * (step + remaining + 1))
        return left > 0 and is_due(self.during, step, left)


def is_due(calls: int, step: int, remaining: int) -> bool:
    """Whether `step` is one of `calls` that are spread evenly over the steps before the last."""
    steps = step + remaining + 1
    return calls >= steps - 1 or (step + 1) * (calls + 1) // steps > step * (calls + 1) // steps


def most_calls(codec: Codec, calls: int | None, default: int) -> int:
    """An `AutoencoderTiny` is cheap enough for every step."""
    return calls or (sys.maxsize if codec.is_tiny else default)
