"""What a gain does to one pixel: it rolls off towards white, and keeps the hue."""

import torch
from torch import Tensor
from torch.nn.functional import celu

_FLOOR = 0.01  # darker values gain as much as this one, so that a finite gain can light black
_KNEE = 0.7  # a colour keeps its saturation while its largest channel is below this
_FADE = 0.3  # how gradually darkening gives up the roll-off


class Tone:
    """Grey values (B, K, H, W) under a field of log gains. `bounded` ones stop at white."""

    def __init__(self, grey: Tensor, bounded: bool):
        self.grey, self._bounded = grey, bounded
        self._floored = grey.clamp_min(_FLOOR) if bounded else grey

    def at(self, log_gain: Tensor) -> Tensor:
        """g·x / (1 + (g·x)⁴ - x⁴)^¼: the plain gain up to the mid-tones, which then rolls off,
        takes white to white and clips nothing. Darkening fades, with no kink, to a plain gain."""
        if not self._bounded:
            return log_gain.exp().mul_(self.grey)
        lit = log_gain.expm1().mul_(self._floored).add_(self.grey).clamp_min_(0)
        excess = lit.square().square_().sub_(self.grey.square().square_())
        return lit.mul_(celu(excess, _FADE, inplace=True).add_(1).sqrt_().rsqrt_())

    def colour(self, x: Tensor, new: Tensor) -> Tensor:
        """`x`, whose mean over channels was `grey`, with the mean `new` and the same hues.

        The colour is scaled. Once its largest channel rises past the knee, it is also mixed with
        the grey of its new brightness, by enough that no channel reaches white.
        """
        if x.shape[1] == new.shape[1]:
            return new
        chroma, gain = x - self.grey, new / self._floored
        largest = chroma.amax(1, keepdim=True).add_(self._floored)
        spare = torch.addcmul(largest.clamp_min(_KNEE), gain, largest, value=-1).clamp_max_(0)
        room = (1 + 1e-6) - new
        gain.mul_(room).div_(room - spare)
        del largest, spare, room
        return torch.addcmul(new, chroma, gain).clamp_(0, 1)
