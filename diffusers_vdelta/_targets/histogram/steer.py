"""Moving an estimate of the final image towards a histogram, in few operations on its device.

An early estimate is blurred, so its histogram is narrower than the finished picture's will be.
Stretching it to the reference's at once would overshoot. So the colours are matched, rank by rank,
to a narrowed reference: its mean is asked for at once, and its spread by degrees.
"""

import torch
from torch import Tensor

from ..._device import full_precision
from .band import SLACK, strength
from .counts import LEVELS, chroma, level_counts, spaced
from .maps import interpolate
from .tally import Tally

_SAMPLE = 1024
_GROUPS = 32  # of equal size, by rank
_NODES = 64  # pieces of a curve
_REACH = 0.02  # how far along a curve each group's shift is felt
_MOST_GAIN = 1.5  # of the spread, in one step
_LEAST_CHROMA = 0.02  # keeps the gain of a grey pixel finite


class Steering:
    def __init__(self, tally: Tally, like: Tensor):
        self._tally, band, channels = tally, tally.band, like.shape[1]
        index = spaced(tally.pixels, _SAMPLE)
        index = index[torch.arange(_SAMPLE) * len(index) // _SAMPLE]
        places = torch.arange(like[0, 0].numel(), device=like.device).view(1, 1, *like.shape[2:])
        self._index = tally.measured(places)[0, 0, index.to(like.device)]

        pad = torch.nn.functional.pad
        levels = band.levels
        sums = pad((levels * torch.linspace(0, 1, LEVELS)).cumsum(-1), (1, 0))
        ranks = torch.linspace(0, 1, _GROUPS + 1).double()
        groups = interpolate(ranks, pad(levels.cumsum(-1), (1, 0)), sums).diff() * _GROUPS
        mean, spread = groups.mean(-1, keepdim=True), _spread(groups, channels).clamp_min(1e-4)
        mean[:, channels:] = 0  # blur takes away chroma as it does spread
        constants = {
            "mean": mean,
            "shape": groups - mean,
            "gain": _MOST_GAIN / spread,
            "nodes": torch.linspace(0, 1, _NODES + 1)[:, None],
            "to_bins": band.to_bins,
            "offset": -band.w_ref / (band.delta + 10 * SLACK),
            "scale": 1 / (band.delta + 10 * SLACK) / tally.pixels,
        }
        self._c = {name: value.to(like.dtype).to(like.device) for name, value in constants.items()}

    def __call__(self, x: Tensor) -> Tensor:
        with full_precision(x):
            return self._steer(x)

    def _steer(self, x: Tensor) -> Tensor:
        c, windows, colours = self._c, self._tally.windows, x.flatten(2)
        measured, channels = self._tally.measured(x), x.shape[1]
        counts = level_counts(measured * 255).to(x.dtype)
        ratios = windows.mean(torch.addcmul(c["offset"], counts @ c["to_bins"], c["scale"]))
        amount = windows.spread(strength(torch.linalg.vector_norm(ratios, torch.inf, (1, 2), True)))

        rows = torch.cat([colours, chroma(colours)], 1) if channels == 3 else colours
        sample = rows.index_select(2, self._index)
        groups = sample.sort().values.unflatten(-1, (_GROUPS, -1)).mean(-1)
        width = _spread(groups, channels).mul_(c["gain"]).clamp_max_(1)
        shifts = torch.addcmul(c["mean"] - groups, c["shape"], width)
        distances = torch.sub(c["nodes"], groups.unsqueeze(2)).square_()
        nearness = distances.mul_(-0.5 / _REACH**2).softmax(-1)
        curve = windows.smooth((nearness @ shifts.unsqueeze(3)).squeeze(3).mul_(amount))

        position = (rows * _NODES).nan_to_num_(0).clamp_(0, _NODES - 1e-3)
        cell = position.long()
        low, high = curve.gather(2, cell), curve[..., 1:].gather(2, cell)
        y = low.lerp_(high, position.frac_()).add_(rows)
        if channels == 3:  # scale each tint to the chroma that is wanted, and keep the mean colour
            y, wanted = y.split(3, 1)
            own = chroma(y)
            more = (y - y.mean(1, keepdim=True)).mul_((wanted - own).div_(own.add_(_LEAST_CHROMA)))
            y = more.sub_(self._tally.measured(more).mean(2, keepdim=True)).add_(y)
        return y.clamp_(0, 1).view(x.shape)


def _spread(groups: Tensor, channels: int) -> Tensor:
    """(N, 1, 1): the standard deviation of the colours, from their groups."""
    return groups[:, :channels].std(-1, keepdim=True).mean(1, keepdim=True)
