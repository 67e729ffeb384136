"""The targets between two keyframes."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..block.spec import Spec
from ..block.target import BlockTarget
from ..histogram.counts import LEVELS, chroma
from ..histogram.reference import Reference
from ..histogram.target import HistogramTarget
from ..joint.target import JointTarget


def differences(a: Any, b: Any) -> list[str]:
    """The arguments in which two targets of one kind differ so that nothing lies between them."""
    if isinstance(a, JointTarget):
        return differences(a.histogram, b.histogram) + differences(a.blocks, b.blocks)
    if isinstance(a, HistogramTarget):
        same = {"bins": a.bins == b.bins, "ignore": a._reference.ignore == b._reference.ignore}
    else:
        saved, other = a._to_dict(), b._to_dict()
        same = {
            name: saved.get(name) == other.get(name) for name in ("blocks", "channels", "ignore")
        }
        same["exposure"] = a.exposure == b.exposure or not (
            isinstance(a.exposure, str) or isinstance(b.exposure, str)
        )
    return [name for name, equal in same.items() if not equal]


def between(a: Any, b: Any, t: float) -> Any:
    """The part `t` of the way from `a` to `b`."""
    if t in (0, 1):
        return b if t else a
    if isinstance(a, JointTarget):
        return between(a.histogram, b.histogram, t) & between(a.blocks, b.blocks, t)
    if isinstance(a, HistogramTarget):
        return HistogramTarget(_histograms(a._reference, b._reference, t))
    return BlockTarget(_blocks(a._spec, b._spec, t))


def _blocks(a: Spec, b: Spec, t: float) -> Spec:
    """The blocks of a cross-fade; with free exposure, of one between equally bright pictures."""
    weights = [s.level.sign() if a.exposure == "free" else s.level for s in (a, b)]
    masses = (1 - t) * a.w_ref * weights[0][:, None] + t * b.w_ref * weights[1][:, None]
    exposure: Any = a.exposure
    if not isinstance(exposure, str):
        exposure += t * (b.exposure - exposure)
    return replace(
        a,
        w_ref=(masses / masses.sum(-1, keepdim=True)).nan_to_num(0.0),
        level=(1 - t) * a.level + t * b.level,
        delta=torch.lerp(a.delta, b.delta, t),
        exposure=exposure,
        follows_area=(b if t > 0.5 else a).follows_area,
    )


def _histograms(a: Reference, b: Reference, t: float) -> Reference:
    """Each quantile moves on a line, so halfway from dark to light is grey, not half of each."""
    deviations = [one.covariance.diagonal().clamp_min(0).sqrt() + 1e-6 for one in (a, b)]
    parts = ((1 - t) * deviations[0], t * deviations[1])
    weight = parts[1].sum() / (parts[0] + parts[1]).sum()  # a flat picture has no correlations
    correlations = [one.covariance / s.outer(s) for one, s in zip((a, b), deviations, strict=True)]
    deviation = parts[0] + parts[1]
    covariance = correlations[0].lerp(correlations[1], weight) * deviation.outer(deviation)

    # Opposite casts cancel on the way, and leave less chroma than either end has.
    means = [one.levels[:3] @ torch.arange(LEVELS).double() for one in (a, b)]
    ends = _mean_chroma(means[0], a.covariance), _mean_chroma(means[1], b.covariance)
    scale = torch.ones(5, 1, dtype=torch.float64)
    scale[3] = (_mean_chroma(means[0].lerp(means[1], t), covariance) + 1e-3) / (
        ends[0].lerp(ends[1], t) + 1e-3
    )

    running = [one.levels.cumsum(-1) for one in (a, b)]
    ranks = torch.cat(running, -1).sort().values
    shares = ranks.diff(prepend=torch.zeros(5, 1))
    start, end = (torch.searchsorted(r, ranks - shares / 2).double() for r in running)
    position = (start.lerp(end, t) * scale).clamp(0, LEVELS - 1)
    levels = torch.zeros_like(a.levels)
    levels.scatter_add_(1, position.floor().long(), shares * (1 - position.frac()))
    levels.scatter_add_(1, position.ceil().long(), shares * position.frac())
    return Reference(levels, covariance, a.delta.lerp(b.delta, t), a.ignore)


def _mean_chroma(mean: Tensor, covariance: Tensor) -> Tensor:
    """Of normally distributed colours."""
    values, axes = torch.linalg.eigh(covariance)
    z = torch.special.ndtri((torch.arange(8).double() + 0.5) / 8)
    root = axes * values.clamp_min(0).sqrt() @ axes.T
    return chroma((mean[:, None] + root @ torch.cartesian_prod(z, z, z).T)[None]).mean()
