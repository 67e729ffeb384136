"""The histograms between two keyframes."""

import torch
from torch import Tensor

from .counts import LEVELS, chroma
from .reference import Reference


def blend(a: Reference, b: Reference, t: float) -> Reference:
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
