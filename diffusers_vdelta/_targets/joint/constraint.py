"""Two bands on one batch, reached by correcting for each in turn."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._maths.finish import Store
from ..._maths.metrics import Metrics, Note
from ..._maths.rounding import to_8_bits
from ..._warnings import muted, name_images, warn
from ..histogram.constraint import HistogramConstraint
from ..target import Constraint

TURNS = 24


def join(histogram: Metrics, blocks: Metrics) -> Metrics:
    """V, V_δ and E_block add up."""
    return Metrics(
        *(a + b for a, b in zip(histogram[:3], blocks[:3], strict=True)),
        torch.maximum(histogram.max_deviation, blocks.max_deviation),
        histogram.in_band & blocks.in_band,
    )  # type: ignore[call-arg]


def warn_of_conflict(failed: Sequence[int]) -> None:
    warn(
        f"The histogram and the blocks cannot both be held in {name_images(failed)}: they ask for "
        "different light, or too many pixels tie at one colour. The result holds the blocks, and "
        'is outside the histogram\'s band. Give the blocks exposure="free", or use a larger delta.'
    )


class JointConstraint(Constraint):
    def __init__(self, histogram: HistogramConstraint, blocks: Constraint):
        self.shape, self._histogram, self._blocks = blocks.shape, histogram, blocks

    def measure(self, x: Tensor) -> Metrics:
        return join(self._histogram.measure(x), self._blocks.measure(x))

    def note(self, x: Tensor, y: Tensor) -> Note:
        first, second = self._histogram.note(x, y), self._blocks.note(x, y)

        def both() -> tuple[Metrics, Metrics]:
            before, after = map(join, first(), second())
            return before, after

        return both

    def steer(self, x: Tensor, free: Tensor | None = None) -> Tensor:
        return self._blocks.steer(self._histogram.steer(x, free), free)

    def project(self, x: Tensor) -> Tensor:
        return self._blocks.project(self._histogram.project(x))

    def finish(self, x: Tensor, store: Store | None, free: Tensor | None = None) -> Tensor:
        keep = store or to_8_bits
        done = x.sum((1, 2, 3)).isnan()
        if free is not None:
            done = done | (free.flatten(1).amax(1) == 0)
        result = y = self._histogram.correct(x, store, free)[0]
        closest = torch.full_like(done, torch.inf, dtype=x.dtype)
        with muted():
            for turn in range(TURNS):
                y = self._blocks.finish(y, lambda unrounded: unrounded, free)
                stored = self._blocks.finish(keep(y), store, free)
                metrics = self.measure(stored)
                passed = (metrics.in_band & ~done).view(-1, 1, 1, 1)
                result, done = torch.where(passed, stored, result), done | metrics.in_band
                if turn % 4 == 0:  # bands that conflict never draw nearer
                    nearer = (metrics.V_delta < 0.9 * closest) & ~done
                    closest = metrics.V_delta
                if done.all() or not nearer.any():
                    break
                y = self._histogram.correct(y, store, free, approach=False)[0]
        result = self._blocks.finish(keep(result), store, free)  # which may have its own to say
        outside = ~done & ~self._histogram.measure(result).in_band
        if failed := outside.nonzero().flatten().tolist():
            warn_of_conflict(failed)
        return result if free is None else torch.where(free > 0, result, x)
