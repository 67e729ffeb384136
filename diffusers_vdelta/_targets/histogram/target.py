"""`HistogramTarget`: bins of pixel values, their reference shares and their tolerance."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._files.images import Colour, ImageLike, Strips
from ..._projection import error_bound
from ..checks import Delta
from ..constraint import Constraint
from ..in_memory import each_image
from ..mask import Mask
from ..reading import Reading
from ..storage import Fields
from ..target import Target, check_alike
from . import figures
from .band import HistogramBand
from .blend import blend
from .constraint import HistogramConstraint
from .counts import LEVELS
from .reading import read_bins
from .reference import Reference, tolerance

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HistogramTarget(Target):
    """The images whose share of pixels in each bin of values is within δ of the reference's.

    It holds four histograms of the 8-bit image: red, green, blue, and chroma, which is a pixel's
    largest channel minus its smallest. Grey images have one. Where the pixels lie is free;
    `histogram & blocks` holds that too. Immutable: make one with `from_image`, `from_images` or
    `load`.
    """

    saved_format = "diffusers-vdelta histogram target"
    saved_version = 2
    has_correction = True
    _may_stop_short = True
    correction_order = 1

    def __init__(self, numbers: Reference, /):
        if not isinstance(numbers, Reference):
            raise TypeError("Make a target with HistogramTarget.from_image.")
        self._reference = numbers

    @classmethod
    def from_image(
        cls,
        image: ImageLike,
        bins: int = 16,
        delta: Delta = None,
        *,
        ignore: ImageLike | None = None,
        background: Colour = None,
        frame: int = 0,
    ) -> "HistogramTarget":
        """The tones and colours of a path, PIL image, array or tensor, or of a video's `frame`.

        `delta` is a share of the pixels: one number, one for each bin, or a percentage of
        1 / bins. None stands for 0.16 / bins, but at least 0.0025. White pixels of the mask
        `ignore` are not measured, here or in a result.
        Fully transparent pixels do not count either, unless the image is laid over a
        `background`.
        """
        source = Strips(image, background, keep_alpha=background is None, frame=frame)
        if source.shape[0] != 1:
            raise ValueError(
                f"from_image got a batch of {source.shape[0]}. Use from_images for their average, "
                "or make a list with one target for each."
            )
        mask = None if ignore is None else Mask.read(ignore)
        return cls(Reference.of([source], tolerance(bins, delta), mask, background is None))

    @classmethod
    def from_images(
        cls,
        images: ImageLike | Iterable[ImageLike],
        bins: int = 16,
        delta: Delta = None,
        *,
        ignore: ImageLike | None = None,
        background: Colour = None,
    ) -> "HistogramTarget":
        """The mean histograms of a folder, a batch or an iterable, read one at a time."""
        apart = background is None
        sources = (Strips(image, background, keep_alpha=apart) for image in each_image(images))
        mask = None if ignore is None else Mask.read(ignore)
        return cls(Reference.of(sources, tolerance(bins, delta), mask, apart))

    @property
    def bins(self) -> int:
        return self._reference.bins

    @property
    def w_ref(self) -> Tensor:  # type: ignore[override]
        """The shares, (4, bins): red, green, blue and chroma. Level l is in bin l · bins // 256."""
        return HistogramBand([self._reference], 3).w_ref[0]

    @property
    def delta(self) -> float | Tensor:  # type: ignore[override]
        """One number if all bins share it, otherwise one for each bin."""
        delta = self._reference.delta
        return delta[0].item() if (delta == delta[0]).all() else delta.clone()

    def bind(self, like: Tensor) -> Constraint:
        return HistogramConstraint([self._reference], like)

    def narrowed(self, factor: float) -> "HistogramTarget":
        return type(self)(replace(self._reference, delta=self._reference.delta * factor))

    def lerp(self, other: "HistogramTarget", t: float) -> "HistogramTarget":
        a, b = self._reference, other._reference
        check_alike({"bins": a.bins == b.bins, "ignore": a.ignore == b.ignore})
        return type(self)(blend(a, b, t))

    def _error_bound(self) -> float:
        return error_bound(self._reference.delta)

    def reading(self, image: Strips, transparent: Mask | None) -> Reading:
        return read_bins(image, self._reference)

    def to_fields(self) -> Fields:
        return self._reference.to_fields()

    @classmethod
    def from_fields(cls, data: Fields) -> "HistogramTarget":
        return cls(Reference.from_fields(data))

    def draw(self, axis: "Axes") -> None:
        figures.draw(axis, self._reference)

    def draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        figures.draw_deviation(axis, self._reference, x)

    def __repr__(self) -> str:
        levels = self._reference.levels[:3]
        colour = tuple(round(mean) for mean in (levels * torch.arange(LEVELS)).sum(1).tolist())
        shown = {"bins": self.bins, "delta": self.delta, "mean_rgb": colour}
        return self._printed(shown | ({"ignore": "mask"} if self._reference.ignore else {}))
