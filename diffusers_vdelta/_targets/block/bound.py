"""Block targets on a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._maths.band import Band
from ..._maths.finish import Store, finish
from ..._maths.gain import steer
from ..._maths.metrics import Metrics, metrics, paired_metrics
from ..._maths.rounding import to_8_bits
from ..._warnings import name_images, warn
from ..target import Bound
from .spec import Spec, make_band

_MASKED_ROUNDS = 8


class BlockBound(Bound):
    """The bands of a batch. Targets with the same blocks share one, and are solved together."""

    def __init__(self, specs: Sequence[Spec], x: Tensor):
        self.shape = x.shape
        self._groups: list[tuple[Tensor, Band]] = []
        if len(specs) == 1:
            self._band = specs[0].band(x)
            return
        groups: dict[Any, list[int]] = {}
        for i, spec in enumerate(specs):
            groups.setdefault((spec.blocks, spec.channels), []).append(i)
        bands = [make_band([specs[i] for i in group], x) for group in groups.values()]
        self._band = bands[0]
        if len(bands) > 1:
            indices = [torch.tensor(group, device=x.device) for group in groups.values()]
            self._groups = list(zip(indices, bands, strict=True))

    def _map(self, function: Callable[..., Sequence[Tensor]], *batches: Tensor) -> Any:
        if not self._groups:
            return function(*batches, self._band)
        order = torch.cat([index for index, _ in self._groups]).argsort()
        results = [function(*(x[index] for x in batches), band) for index, band in self._groups]
        return [torch.cat(parts)[order] for parts in zip(*results, strict=True)]

    def _apply(self, function: Callable[[Tensor, Band], Tensor], x: Tensor) -> Tensor:
        return self._map(lambda part, band: [function(part, band)], x)[0]

    def steer(self, x: Tensor, free: Tensor | None = None) -> Tensor:
        if free is None:
            return self._apply(steer, x)
        for _ in range(_MASKED_ROUNDS):
            x = torch.lerp(x, self._apply(steer, x), free.to(x.dtype))
        return x

    def pool(self, x: Tensor) -> Tensor:
        if self._groups:
            return x
        return self._band.sums(x) / self._band.partition.sizes

    def project(self, x: Tensor) -> Tensor:
        return self._apply(lambda part, band: band.project(part), x)

    def measure(self, x: Tensor) -> Metrics:
        return Metrics(*self._map(metrics, x))

    def compare(self, x: Tensor, y: Tensor) -> tuple[Metrics, Metrics]:
        fields = self._map(paired_metrics, x, y)
        return Metrics(*(f[:, 0] for f in fields)), Metrics(*(f[:, 1] for f in fields))

    def finish(self, x: Tensor, store: Store | None, free: Tensor | None = None) -> Tensor:
        """The last pass, with a warning for any image that it cannot bring into the band."""
        if free is not None:
            y = x
            for _ in range(_MASKED_ROUNDS):
                y = torch.lerp(y, self.finish(y, store), free.to(x.dtype))
                y = (store or to_8_bits)(y)
            y = torch.where(free > 0, y, x)
            outside = ~self.measure(y).in_band & (free > 0).flatten(1).any(1)
            if failed := (outside & ~x.isnan().flatten(1).any(1)).nonzero().flatten().tolist():
                warn(
                    f"The pixels that may change cannot bring {name_images(failed)} into the band."
                )
            return y
        y, done = self._map(lambda part, band: finish(part, band, store), x)
        if failed := (~done).nonzero().flatten().tolist():
            kind = "8 bits" if self._band.bounded else "The latents' dtype"
            warn(
                f"{kind} cannot express this band at {x.shape[2]}×{x.shape[3]}: once rounded, "
                f"{name_images(failed)} may lie outside it. Use a larger delta, fewer blocks or "
                "a brighter reference."
            )
        return y
