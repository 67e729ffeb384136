"""At which steps a run really decodes its latents."""

import sys
from dataclasses import dataclass

from .._pipelines.codec import Codec

CLASS_CALLS = 6  # a `ClassTarget` can only resample where it has decoded
_MOST_LAST_CALLS = 4


def is_due(calls: int, step: int, remaining: int) -> bool:
    """Whether `step` is one of `calls` that are spread evenly over the steps before the last."""
    steps = step + remaining + 1
    return calls >= steps - 1 or (step + 1) * (calls + 1) // steps > step * (calls + 1) // steps


def most_calls(codec: Codec, calls: int | None, default: int) -> int:
    """An `AutoencoderTiny` is cheap enough for every step."""
    return calls or (sys.maxsize if codec.is_tiny else default)


@dataclass
class Budget:
    during: int  # decodes that are spread over the run
    last: int  # and those that refine the finished latents
    _spent: int = 0

    @classmethod
    def of(cls, codec: Codec, calls: int | None, is_video: bool, has_pixel_pass: bool) -> "Budget":
        total = most_calls(codec, calls, 1 if is_video else 2)
        if calls or codec.is_tiny:
            last = min(max(2, total // 5), _MOST_LAST_CALLS, total)
            return cls(total - last, last)
        # Under enable_model_cpu_offload, calling the VAE sends the denoiser back to the CPU.
        if hasattr(getattr(codec.vae, "_hf_hook", None), "prev_module_hook"):
            return cls(0, 1)
        # The pixel pass sees the pipeline's own decode for free. Without it, the end matters most.
        return cls(total, 0) if has_pixel_pass else cls(0, total)

    def spend(self, step: int, remaining: int) -> bool:
        """Whether to decode at this step. Ask once a step."""
        due = self._spent < self.during and is_due(self.during, step, remaining)
        self._spent += due
        return due
