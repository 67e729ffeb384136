"""A batch whose targets are of several kinds."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._maths.finish import Store
from .._maths.metrics import Metrics, Note
from .._warnings import numbered
from .target import Constraint


class GroupedConstraint(Constraint):
    """`groups` has the indices of some images of `x`, and the bound that is made for just those."""

    def __init__(self, groups: Sequence[tuple[list[int], Constraint]], x: Tensor):
        self.shape = x.shape
        self._groups = [(own, torch.tensor(own, device=x.device), bound) for own, bound in groups]
        self._order = torch.cat([index for _, index, _ in self._groups]).argsort()

    def _merged(self, parts: Sequence[Metrics]) -> Metrics:
        return Metrics(*(torch.cat(field)[self._order] for field in zip(*parts, strict=True)))

    def _apply(
        self,
        act: Callable[[Constraint, Tensor, Tensor | None], Tensor],
        x: Tensor,
        free: Tensor | None,
    ) -> Tensor:
        parts = []
        for own, index, bound in self._groups:
            with numbered(own):
                shared = free is None or len(free) == 1
                parts.append(act(bound, x[index], free if shared else free[index]))  # type: ignore[index]
        return torch.cat(parts)[self._order]

    def measure(self, x: Tensor) -> Metrics:
        return self._merged([bound.measure(x[index]) for _, index, bound in self._groups])

    def note(self, x: Tensor, y: Tensor) -> Note:
        notes = [bound.note(x[index], y[index]) for _, index, bound in self._groups]

        def merged() -> tuple[Metrics, Metrics]:
            before, after = zip(*(note() for note in notes), strict=True)
            return self._merged(before), self._merged(after)

        return merged

    def steer(self, x: Tensor, free: Tensor | None = None) -> Tensor:
        return self._apply(lambda bound, part, own: bound.steer(part, own), x, free)

    def finish(self, x: Tensor, store: Store | None, free: Tensor | None = None) -> Tensor:
        return self._apply(lambda bound, part, own: bound.finish(part, store, own), x, free)

    def project(self, x: Tensor) -> Tensor:
        return self._apply(lambda bound, part, _: bound.project(part), x, None)
