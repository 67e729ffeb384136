"""At which steps a run really decodes its latents, and at what size."""

import sys
from dataclasses import dataclass

from .._diffusers.vae import Codec

CLASS_CALLS = 6  # a `ClassTarget` can only resample where it has decoded
_MOST_LAST_CALLS = 4
_EARLY = 0.7  # with a last decode, the others do most good while the picture is being decided
STRIDE = 3
_LARGE = 512 * 512  # pixels, from which the default decodes only every third row and column


def is_due(calls: int, step: int, remaining: int) -> bool:
    """Whether `step` is one of `calls` that are spread evenly over the steps before the last."""
    steps = step + remaining + 1
    return calls >= steps - 1 or (step + 1) * (calls + 1) // steps > step * (calls + 1) // steps


def most_calls(codec: Codec, calls: int | None, default: int) -> int:
    """An `AutoencoderTiny` is cheap enough for every step."""
    return calls or (sys.maxsize if codec.is_tiny else default)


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
