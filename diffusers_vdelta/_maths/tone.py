"""What a gain does to one pixel: it rolls off towards white, and keeps the hue."""

import torch
from torch import Tensor
from torch.nn.functional import celu

FLOOR = 0.01  # darker values gain as much as this one, so that a finite gain can light black
_FADE = 0.15  # the loss of gain over which darkening gives up the roll-off


class Tone:
    """Grey values (B, K, H, W) under a field of log gains. `bounded` ones stop at white."""

    def __init__(self, grey: Tensor, one: Tensor, bounded: bool):
        self.grey, self._one, self._bounded = grey, one, bounded
        self._floored = grey.clamp_min(FLOOR) if bounded else grey

    def at(self, log_gain: Tensor) -> Tensor:
        """g·x / (1 + q·x). Brightening has q = g - 1, which takes white to white and clips nothing.

        In darkening q levels off, with no kink, and leaves nearly the plain g·x.
        """
        if not self._bounded:
            return log_gain.exp().mul_(self.grey)
        more = log_gain.expm1()
        lit = torch.addcmul(self.grey, self._floored, more)
        return lit.div_(torch.addcmul(self._one, self._floored, celu(more, _FADE))).clamp_min_(0)

    def colour(self, x: Tensor, new: Tensor) -> Tensor:
        """`x`, whose mean over channels was `grey`, with the mean `new` and the same hues.

        Darkening scales the colour. Brightening scales it too, and then mixes it with the grey of
        its new brightness, by more the nearer its largest channel would come to white.
        """
        if x.shape[1] == new.shape[1]:
            return new
        more = (new - self.grey).div_(self._floored).relu_()
        room = (1 + 1e-6) - new
        kept = room.div_(torch.addcmul(room, more, x.amax(1, keepdim=True)))
        chroma = torch.addcmul(kept, kept, more).fmin(new / self.grey)
        return torch.addcmul(new, x - self.grey, chroma).clamp_(0, 1)
