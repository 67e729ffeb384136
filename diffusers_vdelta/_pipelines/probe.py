"""Working out the map of a function that only rearranges, drops, scales and shifts values."""

from collections.abc import Callable

import torch
from torch import Tensor

from .axes import Gathered
from .scaling import Scaling

_BASE = 16  # digits this small survive a function that computes in half precision


def probe(function: Callable[[Tensor], Tensor], sample: Tensor) -> tuple[Gathered, Scaling]:
    """Call `function` on zeros to find its shift, on a constant to find its scale, and on the
    digits of each value's index to find where that value goes."""

    def ask(x: Tensor) -> Tensor:
        raw = function(x.float().view(sample.shape).clone())
        if not isinstance(raw, Tensor) or raw.ndim not in (4, 5):
            raise ValueError(
                "The function given to describe_pipeline must return a tensor of shape "
                f"(B, C, H, W) or (B, C, F, H, W); got {getattr(raw, 'shape', type(raw))}."
            )
        return (raw.transpose(1, 2) if raw.ndim == 5 else raw[:, None]).float().to(sample.device)

    places = torch.arange(sample.numel(), device=sample.device)
    shift = ask(torch.zeros_like(places))
    scale = (ask(torch.full_like(places, _BASE)) - shift) / _BASE
    index, unit = torch.zeros_like(shift, dtype=torch.long), 1
    while unit < len(places):
        digit = ((ask(places // unit % _BASE) - shift) / scale).nan_to_num(0, 0, 0)
        index += unit * digit.round().long()
        unit *= _BASE
    gathered = Gathered(index.clamp_(0, len(places) - 1), sample.shape)
    test = torch.randn(sample.shape, generator=torch.Generator().manual_seed(0)).to(sample.device)
    actual, expected = ask(test), gathered.view(test) * scale[0] + shift[0]
    if not scale.all() or not (actual - expected).norm() <= 0.02 * actual.norm():
        raise ValueError(
            "The function given to describe_pipeline may only rearrange, drop, scale and shift "
            "the sample's values, alike for every image. Leave out all else, such as noise."
        )
    scale, shift = scale.cpu(), shift.cpu()
    scaling = Scaling(scale[0], shift[0])
    plain = scaling.by_channel()
    same = scale.allclose(plain.scale, atol=1e-5) and shift.allclose(plain.shift, atol=1e-5)
    return gathered, plain if same else scaling
