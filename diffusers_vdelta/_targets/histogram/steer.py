"""Moving an estimate of the final image towards a histogram, in few operations on its device.

An early estimate is blurred, and a thumbnail is averaged, so their histograms are narrower than
the finished picture's will be. Stretching them to the reference's would overshoot. So the colours
are matched to a narrowed reference: its mean is asked for at once, and its spread by degrees.
"""

import torch
from torch import Tensor

from ..._device import full_precision
from .band import SLACK, strength
from .counts import LEVELS, LUMA, level_counts, spaced
from .maps import interpolate
from .tally import Tally

_SAMPLE = 1024
_GROUPS = 16  # of equal size, by rank
_NODES = 32  # pieces of a curve
_REACH = 0.08  # how far along a curve each group's shift is felt
_WIDEST = 0.92  # part of the reference's spread beyond which nothing is stretched
_MOST_GAIN = 1.2  # in one step


class Steering:
    def __init__(self, tally: Tally, like: Tensor):
        self._tally, band, channels = tally, tally.band, like.shape[1]
        index = spaced(tally.pixels, _SAMPLE)
        index = index[torch.arange(_SAMPLE) * len(index) // _SAMPLE]
        self._index = index.to(like.device)

        pad = torch.nn.functional.pad
        levels = band.levels[:, :channels]
        sums = pad((levels * torch.linspace(0, 1, LEVELS)).cumsum(-1), (1, 0))
        ranks = torch.linspace(0, 1, _GROUPS + 1).double()
        groups = interpolate(ranks, pad(levels.cumsum(-1), (1, 0)), sums).diff() * _GROUPS
        mean = groups.mean(-1, keepdim=True)
        tint = torch.eye(3).double() - torch.tensor(LUMA).double()  # a colour minus its luma
        tint_spread = (tint @ band.covariance @ tint.T).diagonal(dim1=1, dim2=2).sum(-1)
        constants = {
            "mean": mean,
            "shape": groups - mean,
            "spread": groups.std(-1, keepdim=True).mean(1, keepdim=True).clamp_min(1e-4),
            "tint": tint,
            "tint_spread": tint_spread.clamp_min(1e-4).sqrt()[:, None, None] / 255,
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
        measured = self._tally.measured(x)
        counts = level_counts(measured * 255).to(x.dtype)
        ratios = windows.mean(torch.addcmul(c["offset"], counts @ c["to_bins"], c["scale"]))
        amount = windows.spread(strength(torch.linalg.vector_norm(ratios, torch.inf, (1, 2), True)))

        sample = measured.index_select(2, self._index)
        groups = sample.sort().values.unflatten(-1, (_GROUPS, -1)).mean(-1)
        width = groups.std(-1, keepdim=True).mean(1, keepdim=True).div_(c["spread"])
        shifts = torch.addcmul(c["mean"] - groups, c["shape"], _next(width))
        distances = torch.sub(c["nodes"], groups.unsqueeze(2)).square_()
        nearness = distances.mul_(-0.5 / _REACH**2).softmax(-1)
        curve = windows.smooth((nearness @ shifts.unsqueeze(3)).squeeze(3).mul_(amount))

        position = (colours * _NODES).nan_to_num_(0).clamp_(0, _NODES - 1e-3)
        cell = position.long()
        low, high = curve.gather(2, cell), curve[..., 1:].gather(2, cell)
        y = low.lerp_(high, position.frac_()).add_(colours)
        if x.shape[1] == 3:
            tints = c["tint"] @ y
            spread, mean = torch.std_mean(
                self._tally.measured(tints), 2, correction=0, keepdim=True
            )
            width = (
                torch.linalg.vector_norm(spread, dim=1, keepdim=True).add_(1e-6) / c["tint_spread"]
            )
            more = _next(width).div_(width).sub_(1).mul_(amount)
            y = y.addcmul_(tints.sub_(mean), windows.smooth(more))
        return y.clamp_(0, 1).view(x.shape)


def _next(width: Tensor) -> Tensor:
    """The spread to ask for in this step. Both are relative to the reference's."""
    return (width * _MOST_GAIN).clamp_max_(_WIDEST).maximum(width).clamp_max_(1)
