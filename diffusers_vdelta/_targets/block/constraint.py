"""Block targets on a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._maths.band import Band
from ..._maths.finish import Store, finish
from ..._maths.gain import steer
from ..._maths.metrics import Metrics, Note, metrics, noted_metrics
from ..._warnings import name_images, warn
from ..target import Constraint
from .advice import check_stretch
from .spec import Spec, make_band


class BlockConstraint(Constraint):
    """The bands of a batch. Targets with the same blocks share one, and are solved together."""

    def __init__(self, specs: Sequence[Spec], x: Tensor):
        self.shape, self._unchecked = x.shape, specs
        self._indices: list[Tensor] = []
        if len(specs) == 1:
            self._bands = [specs[0].band(x)]
            return
        groups: dict[Any, list[int]] = {}
        for i, spec in enumerate(specs):
            groups.setdefault(spec.group, []).append(i)
        self._bands = [make_band([specs[i] for i in group], x) for group in groups.values()]
        if len(groups) > 1:
            self._indices = [torch.tensor(group, device=x.device) for group in groups.values()]
            self._order = torch.cat(self._indices).argsort()

    def _each(self, function: Callable[..., Any], *batches: Tensor | None) -> list[Any]:
        """`function(band, *batches)` for each group. A batch of one stands for all images."""
        if not self._indices:
            return [function(self._bands[0], *batches)]
        return [
            function(band, *(x if x is None or len(x) == 1 else x[index] for x in batches))
            for index, band in zip(self._indices, self._bands, strict=True)
        ]

    def _join(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts))[self._order] if self._indices else parts[0]

    def _join_metrics(self, parts: Sequence[Metrics]) -> Metrics:
        return Metrics(*map(self._join, zip(*parts, strict=True)))

    def steer(self, x: Tensor, free: Tensor | None = None) -> Tensor:
        free = None if free is None else free.to(x)
        return self._join(self._each(lambda band, x, free: steer(x, band, free), x, free))

    def project(self, x: Tensor) -> Tensor:
        return self._join(self._each(Band.project, x))

    def pool(self, x: Tensor) -> Tensor:
        """(N, K, m) block means. Targets with different blocks are padded with zeros."""
        parts = self._each(lambda band, x: band.partition.means(band.merge_channels(x)), x)
        if len(parts) == 1:
            return parts[0]
        k, m = (max(part.shape[axis] for part in parts) for axis in (1, 2))
        return self._join(
            [pad(part, (0, m - part.shape[2], 0, k - part.shape[1])) for part in parts]
        )

    def measure(self, x: Tensor) -> Metrics:
        return self._join_metrics(self._each(lambda band, x: metrics(x, band), x))

    def note(self, x: Tensor, y: Tensor) -> Note:
        notes = self._each(lambda band, x, y: noted_metrics(x, y, band), x, y)

        def read() -> tuple[Metrics, Metrics]:
            before, after = zip(*(note() for note in notes), strict=True)
            return self._join_metrics(before), self._join_metrics(after)

        return read

    def finish(self, x: Tensor, store: Store | None, free: Tensor | None = None) -> Tensor:
        """The last pass, with a warning for any image that it cannot bring into the band."""
        check_stretch(self._unchecked, x.shape[2:])
        self._unchecked = []
        free = None if free is None else free.to(x).expand(-1, -1, *x.shape[2:])
        results = self._each(lambda band, x, free: finish(x, band, store, free), x, free)
        y, done = map(self._join, zip(*results, strict=True))
        held = torch.zeros_like(done) if free is None else (free < 1).flatten(1).any(1)
        if failed := (~done & held).nonzero().flatten().tolist():
            warn(
                f"The pixels that may change cannot bring {name_images(failed)} into the band and "
                "to the target's exposure, since the rest must stay as they are. Use a larger "
                'mask, a larger delta, exposure="free", or a reference nearer to the source image.'
            )
        if failed := (~done & ~held).nonzero().flatten().tolist():
            kind = "8 bits" if self._bands[0].bounded else "The latents' dtype"
            warn(
                f"{kind} cannot express this band at {x.shape[2]}×{x.shape[3]}: once rounded, "
                f"{name_images(failed)} may lie outside it. Use a larger delta, fewer blocks or "
                "a brighter reference."
            )
        return y
