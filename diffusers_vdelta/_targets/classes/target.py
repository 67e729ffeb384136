"""The sample-based Π_δ: class proportions over a batch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from ..._files.images import as_tensor
from ..._projection import Metrics, error_bound, mass_metrics, shares, solve, whole_counts
from ..checks import DEFAULT_TOLERANCE, Delta, Numbers, absolute_delta, numbers
from ..constraint import Constraint
from ..figures import draw_shares
from ..storage import Fields
from ..target import Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLACK = 1e-9  # so that 100 × (0.5 - 0.03) is 47, not 47.000000000000004


class ClassBand:
    """The band over m classes. Labels are int64 tensors on the CPU."""

    def __init__(self, proportions: Numbers, delta: Delta):
        masses = numbers(proportions, "proportions")
        if masses.ndim != 1 or not (
            masses.isfinite().all() and (masses >= 0).all() and masses.sum() > 0
        ):
            raise ValueError(
                "proportions must list a non-negative number for each class, not all zero."
            )
        self.w_ref = shares(masses)
        delta = absolute_delta(
            DEFAULT_TOLERANCE / len(masses) if delta is None else delta, self.w_ref
        )
        if delta.shape not in ((), masses.shape):
            raise ValueError(f"delta must be one number, or one for each of {len(masses)} classes.")
        self.delta = delta.expand_as(masses)
        self.lower, self.upper = (self.w_ref - self.delta).clamp_min(0), self.w_ref + self.delta

    def check_labels(self, given: Numbers) -> Tensor:
        labels, m = as_tensor(given).detach().cpu(), len(self.w_ref)
        if labels.ndim != 1 or not len(labels) or labels.is_floating_point():
            raise ValueError(
                f"Labels must be whole numbers of shape (B,), got {labels.dtype} of shape "
                f"{tuple(labels.shape)}. For logits, take argmax(-1)."
            )
        labels = labels.long()
        if labels.min() < 0 or labels.max() >= m:
            raise ValueError(
                f"Labels must be from 0 to {m - 1}, one for each proportion; got "
                f"{int(labels.min())} to {int(labels.max())}."
            )
        return labels

    def counts(self, labels: Tensor) -> Tensor:
        return labels.bincount(minlength=len(self.w_ref)).double()

    def metrics(self, labels: Tensor) -> Metrics:
        """As for one image whose blocks are the classes. V has no meaning here, and is NaN."""
        w = shares(self.counts(labels)).view(1, 1, -1)
        return Metrics(
            w.new_full((1,), torch.nan), *mass_metrics(w, self.w_ref, self.delta, _SLACK)
        )

    def count_bounds(self, n: int | Tensor) -> tuple[Tensor, Tensor]:
        return (self.lower * n - _SLACK).ceil(), (self.upper * n + _SLACK).floor()

    def _fits(self, n: Tensor) -> Tensor:
        lower, upper = self.count_bounds(n[:, None])
        return (lower <= upper).all(1) & (lower.sum(1) <= n) & (n <= upper.sum(1))

    def check_size(self, n: int) -> None:
        if self._fits(torch.tensor([n])):
            return
        sizes = torch.arange(n + 1, n + 1 + max(100_000 // len(self.w_ref), 1000))
        larger = sizes[self._fits(sizes)]
        cure = f"a batch of {int(larger[0])}" if len(larger) else "a far larger batch"
        raise ValueError(
            f"No whole counts of {n} samples lie in the band. Use {cure}, or a larger delta."
        )

    def shortfall(self, labels: Tensor, lower: Tensor, upper: Tensor) -> str | None:
        """Why shares between `lower` and `upper` need a class that has no sample, if they do."""
        empty, n = self.counts(labels) == 0, len(labels)
        needed = empty & (lower > 0)
        if not needed.any():
            if upper[~empty].sum() >= 1 - _SLACK:
                return None
            needed = empty & (upper > 0)
        # If a class occurs at a rate r, a batch of 3/r holds one with a probability of 95%. After
        # n samples without one, the rule of succession puts r at 1/(n + 2).
        size = 3 * max(n + 2, math.ceil(1 / self.upper[needed].min()))
        return (
            f"Class {', '.join(map(str, needed.nonzero().flatten().tolist()))} has no sample among "
            f"{n}, so resampling cannot supply it. A batch of about {size} would do, if the model "
            "makes that class at all."
        )

    def choose(
        self, labels: Tensor, lower: Tensor, upper: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Indices with counts between the whole `lower` and `upper`. Survivors keep their place."""
        counts, index = self.counts(labels), torch.arange(len(labels))
        wanted = whole_counts(shares(counts), lower, upper, counts.sum(0, keepdim=True)).long()
        device = generator.device if generator else None
        order = torch.randperm(len(labels), generator=generator, device=device).cpu()
        dropped, copied = [], []
        for label in (wanted != counts).nonzero().flatten().tolist():
            members, n = order[labels[order] == label], int(wanted[label])
            dropped.append(members[n:])
            copied.append(members[torch.arange(max(n - len(members), 0)) % len(members)])
        if dropped:
            index[torch.cat(dropped)] = torch.cat(copied)
        return index


def _like(labels: Numbers, result: Tensor) -> Any:
    return result.to(labels.device) if isinstance(labels, Tensor) else result.numpy()


def class_weights(labels: Numbers, proportions: Numbers, delta: Delta = None) -> Any:
    """The weight w*_j / w_j of each sample, by its label j. The weights average one.

    Returns a float32 tensor for a tensor of labels, otherwise an array.
    """
    band = ClassBand(proportions, delta)
    checked = band.check_labels(labels)
    if message := band.shortfall(checked, band.lower, band.upper):
        raise ValueError(message)
    w = shares(band.counts(checked))
    weights = (solve(w, band.lower, band.upper) / w)[checked]
    return _like(labels, weights.float() if isinstance(labels, Tensor) else weights)


def resample(
    labels: Numbers,
    proportions: Numbers,
    delta: Delta = None,
    generator: torch.Generator | None = None,
) -> Any:
    """Indices of a batch of the same size whose class counts lie in the band.

    Samples that stay keep their position; `generator` picks the others.
    """
    band = ClassBand(proportions, delta)
    checked = band.check_labels(labels)
    band.check_size(len(checked))
    lower, upper = band.count_bounds(len(checked))
    if message := band.shortfall(checked, lower / len(checked), upper / len(checked)):
        raise ValueError(message)
    return _like(labels, band.choose(checked, lower, upper * (band.counts(checked) > 0), generator))


@dataclass(frozen=True, eq=False)
class ClassTarget(Target):
    """Class proportions for a batch, to pass to `wrap` or `constrain`.

    `classify` maps images (B, C, H, W) in [0, 1] to labels (B,) that index `proportions`.
    `delta` is absolute, or a percentage of each class's own share such as "10%", for all classes
    or for each. None stands for 0.16 / classes.
    """

    proportions: Sequence[float]
    classify: Callable[[Tensor], Numbers]
    delta: Delta = None  # type: ignore[assignment]

    has_gradient = False

    def __post_init__(self) -> None:
        if not callable(self.classify):
            raise TypeError("classify must be a function from images (B, C, H, W) to labels (B,).")
        band = self.band
        object.__setattr__(self, "proportions", tuple(band.w_ref.tolist()))
        deltas = tuple(band.delta.tolist())
        object.__setattr__(self, "delta", deltas[0] if len(set(deltas)) == 1 else deltas)

    @property
    def reads(self) -> Literal["batch"]:
        return "batch"

    @property
    def band(self) -> ClassBand:
        return ClassBand(self.proportions, self.delta)

    def bind(self, like: Tensor) -> Constraint:
        raise TypeError(
            "A ClassTarget describes a batch, not each image. Pass it to constrain or wrap; for "
            "finished images, use resample or class_weights on their labels."
        )

    def _error_bound(self) -> float:
        return error_bound(self.band.delta)

    def to_fields(self) -> Fields:
        raise ValueError(
            "A ClassTarget cannot be saved, since its classifier is code. To save a scheduler, use "
            "`pipe.scheduler = pipe.scheduler.unwrap()`, and wrap it again on loading."
        )

    def draw(self, axis: "Axes") -> None:
        draw_shares(axis, self.band.w_ref, self.band.delta)
