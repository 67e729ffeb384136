"""Moving an estimate of the final image towards a histogram, in few operations on its device.

An early estimate is blurred, and a thumbnail is averaged, so their histograms are narrower than
the finished picture's will be. Stretching them to the reference's would overshoot. So the colours
are matched to a narrowed reference: its mean is asked for at once, and its spread by degrees.
"""

import torch
from torch import Tensor

from .band import SLACK, strength
from .counts import LEVELS, LUMA, spaced
from .maps import interpolate
from .tally import Tally

_SAMPLE = 1024
_GROUPS = 16  # of equal size, by rank
_NODES = 32  # pieces of a curve
_REACH = 0.08  # how far along a curve each group's shift is felt
_WIDEST = 0.85  # part of the reference's spread beyond which nothing is stretched
_MOST_GAIN, _LEAST_GAIN = 1.1, 0.5  # in one step
_SHAPE = 1.0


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
        tint_spread = (tint @ band.covariance @ tint.T).diagonal(dim1=1, dim2=2).mean(-1)
        constants = {
            "mean": mean,
            "shape": groups - mean,
            "spread": groups.std(-1, keepdim=True).mean(1, keepdim=True).clamp_min(1e-4),
            "tint": tint,
            "tint_spread": tint_spread.clamp_min(0).sqrt()[:, None, None] / 255,
            "nodes": torch.linspace(0, 1, _NODES + 1),
            "to_bins": band.to_bins,
            "w_ref": band.w_ref,
            "delta": band.delta + SLACK,
        }
        self._c = {name: value.to(like.dtype).to(like.device) for name, value in constants.items()}

    def __call__(self, x: Tensor) -> Tensor:
        c, tally, windows = self._c, self._tally, self._tally.windows
        deviation = windows.mean(tally.levels(x) @ c["to_bins"] - c["w_ref"])
        amount = windows.spread(strength((deviation.abs() / c["delta"]).amax((1, 2), keepdim=True)))

        sample = tally.measured(x).index_select(2, self._index)
        groups = sample.sort().values.unflatten(-1, (_GROUPS, -1)).mean(-1)
        spread = groups.std(-1, keepdim=True).mean(1, keepdim=True)
        width = (spread / c["spread"]) * _gain(spread, c["spread"])
        shifts = torch.addcmul(c["mean"] - groups, c["shape"], width)
        closeness = (
            (c["nodes"][:, None] - groups[:, :, None]).square() * (-0.5 / _REACH**2)
        ).softmax(-1)
        curve = windows.smooth((closeness * shifts[:, :, None]).sum(-1) * amount)

        colours = x.flatten(2)
        position = (colours * _NODES).nan_to_num_(0).clamp_(0, _NODES - 1e-3)
        cell = position.long()
        y = torch.addcmul(
            colours + curve.gather(2, cell), curve.diff().gather(2, cell), position.frac()
        )
        if x.shape[1] == 3:
            tints = c["tint"] @ y
            variance, mean = torch.var_mean(tally.measured(tints), 2, correction=0, keepdim=True)
            gain = _gain(variance.mean(1, keepdim=True).sqrt(), c["tint_spread"])
            y = torch.addcmul(y, tints - mean, windows.smooth((gain - 1) * amount))
        return y.clamp_(0, 1).view(x.shape)


def _gain(spread: Tensor, wanted: Tensor) -> Tensor:
    ratio = wanted / (spread + 1e-6)
    return torch.minimum(ratio, (_WIDEST * ratio).clamp_(1, _MOST_GAIN)).clamp_min_(_LEAST_GAIN)
