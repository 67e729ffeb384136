"""`ClassTarget`: the sample-based Π_δ, which holds the class proportions of a batch."""

import math
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeVar, cast

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._files.images import as_tensor
from .._files.writing import PathLike
from .._projection import Metrics, error_bound, mass_metrics, shares, solve, whole_counts
from .checks import DEFAULT_TOLERANCE, Delta, Numbers, absolute_delta, numbers
from .constraint import Constraint
from .storage import Fields
from .target import Target, draw_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from transformers import BaseImageProcessor, PreTrainedModel

Array = TypeVar("Array", np.ndarray, Tensor)

_SLACK = 1e-9  # so that 100 × (0.5 - 0.03) is 47, not 47.000000000000004

# The pickles of earlier releases look for these classes under two other names of this module.
sys.modules[f"{__name__}.target"] = sys.modules[f"{__name__}.classifier"] = sys.modules[__name__]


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
    def band(self) -> "ClassBand":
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


def class_weights(
    labels: Array | Sequence[int], proportions: Numbers, delta: Delta = None
) -> Array:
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
    labels: Array | Sequence[int],
    proportions: Numbers,
    delta: Delta = None,
    generator: torch.Generator | None = None,
) -> Array:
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


def _like(labels: Array | Sequence[int], result: Tensor) -> Array:
    """A tensor for a tensor of labels, and otherwise an array."""
    return cast(Array, result.to(labels.device) if isinstance(labels, Tensor) else result.numpy())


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


class ImageClassifier:
    """Maps images (B, C, H, W) in [0, 1] to the group of labels with the most probability.

    Args:
        model: a Hub id, a folder, or a loaded model for image classification.
        groups: one collection of labels for each class of the target: ids, whole names, or one of
            a name's comma-separated synonyms. One group may be None, for all other labels.
            Without groups, every label is a class.
        processor: the image processor, if it cannot be loaded from where the model came from.
        batch_size: images for each call of the model.
    """

    def __init__(
        self,
        model: "PathLike | PreTrainedModel",
        groups: Sequence[Iterable[int | str] | None] | None = None,
        *,
        processor: "BaseImageProcessor | None" = None,
        batch_size: int = 16,
    ):
        from transformers import AutoModelForImageClassification
        from transformers.models.auto.image_processing_auto import AutoImageProcessor

        if isinstance(model, str | os.PathLike):
            model = AutoModelForImageClassification.from_pretrained(model, use_safetensors=True)
        self._model, self._batch_size = model.eval(), batch_size
        self._processor = processor or AutoImageProcessor.from_pretrained(model.name_or_path)
        self._members = _membership(model.config.id2label, groups)

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Tensor:
        levels = (images.float() * 255).round().to(torch.uint8).expand(-1, 3, -1, -1)
        labels = []
        for batch in levels.permute(0, 2, 3, 1).cpu().split(self._batch_size):
            pictures = [Image.fromarray(image.numpy()) for image in batch]
            pixels = self._processor(images=pictures, return_tensors="pt")["pixel_values"]
            pixels = pixels.to(self._model.device, self._model.dtype)
            logits = self._model(pixel_values=pixels).logits
            labels.append((logits.float().softmax(-1).cpu() @ self._members).argmax(-1))
        return torch.cat(labels).to(images.device)


def _membership(
    names: dict[int, str], groups: Sequence[Iterable[int | str] | None] | None
) -> Tensor:
    """(labels, groups), with a one where a label is in a group."""
    if groups is None:
        return torch.eye(len(names))
    members = torch.zeros(len(names), len(groups))
    for column, group in enumerate(groups):
        for label in [group] if isinstance(group, int | str) else () if group is None else group:
            ids = [i for i, name in names.items() if label in (i, name, *name.split(", "))]
            if not ids:
                raise ValueError(f"The model has no label {label!r}. See its config.id2label.")
            members[ids, column] = 1
    rest = [column for column, group in enumerate(groups) if group is None]
    if len(rest) > 1 or members.sum(1).max() > 1:
        raise ValueError(
            "The groups overlap. Name each label once, and make one group None at most."
        )
    members[:, rest] = 1 - members.sum(1, keepdim=True)
    return members
