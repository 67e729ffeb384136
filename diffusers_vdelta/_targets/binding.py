"""One target, or one for each image, bound to a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._maths.band import Band
from .._maths.finish import Store, finish
from .._maths.metrics import Metrics, metrics, paired_metrics
from .._warnings import warn
from .block.spec import make_band
from .block.target import BlockTarget

Targets = BlockTarget | Sequence[BlockTarget]


def as_list(target: Any) -> list[BlockTarget]:
    targets = list(target) if isinstance(target, list | tuple) else [target]
    if not targets or not all(isinstance(one, BlockTarget) for one in targets):
        raise TypeError(
            "target must be a BlockTarget, or a list with one for each image; got "
            f"{target!r:.60}. Make one with BlockTarget.from_image."
        )
    if len({one._spec.latent for one in targets}) > 1:
        raise ValueError("The list mixes latent and pixel targets. Use one kind in a batch.")
    return targets


def is_latent(target: Any) -> bool:
    return as_list(target)[0]._spec.latent


def per_image(target: Targets, images: int, frames: int = 1) -> Targets:
    """Check that a list fits a batch of `images`, and repeat each target for its frames."""
    if isinstance(target, BlockTarget):
        return target
    targets = as_list(target)
    if len(targets) != images:
        raise ValueError(
            f"There are {len(targets)} targets for a batch of {images} images. Pass one target "
            "for each image (num_images_per_prompt included), or a single one outside a list."
        )
    return [one for one in targets for _ in range(frames)]


class Bound:
    """The bands of a batch. Targets with the same blocks share one, and are solved together."""

    def __init__(self, target: Targets, x: Tensor):
        self.shape = x.shape
        self._groups: list[tuple[Tensor, Band]] = []
        if isinstance(target, BlockTarget):
            self._band = target._spec.band(x)
            return
        specs = [one._spec for one in as_list(per_image(target, len(x)))]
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

    def apply(self, function: Callable[[Tensor, Band], Tensor], x: Tensor) -> Tensor:
        return self._map(lambda part, band: [function(part, band)], x)[0]

    def project(self, x: Tensor) -> Tensor:
        return self.apply(lambda part, band: band.project(part), x)

    def measure(self, x: Tensor) -> Metrics:
        return Metrics(*self._map(metrics, x))

    def compare(self, x: Tensor, y: Tensor) -> tuple[Metrics, Metrics]:
        fields = self._map(paired_metrics, x, y)
        return Metrics(*(f[:, 0] for f in fields)), Metrics(*(f[:, 1] for f in fields))

    def finish(self, x: Tensor, store: Store | None) -> Tensor:
        """The last pass, with a warning for any image that it cannot bring into the band."""
        y, done = self._map(lambda part, band: finish(part, band, store), x)
        if failed := (~done).nonzero().flatten().tolist():
            kind = "8 bits" if self._band.bounded else "The latents' dtype"
            warn(
                f"{kind} cannot express this band at {x.shape[2]}×{x.shape[3]}: once rounded, "
                f"{name_images(failed)} may lie outside it. Use a larger delta, fewer blocks or "
                "a brighter reference."
            )
        return y


def name_images(indices: Sequence[int]) -> str:
    more = f" and {len(indices) - 8} more" if len(indices) > 8 else ""
    return f"image{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:8]))}{more}"
