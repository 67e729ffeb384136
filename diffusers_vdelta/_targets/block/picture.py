"""A reference picture, prepared: laid over a background, cropped, inverted and toned."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._files.images import Colour, ImageLike, Strips
from ..checks import numbers
from ..mask import Mask

Crop = float | tuple[float, float] | None
Tones = tuple[float, float] | None
TONE_BINS = 32


@dataclass(frozen=True)
class Preprocessing:
    """The options, checked. They apply in this order."""

    background: Colour = None
    aspect: float | None = None  # width / height of the centre crop
    invert: bool = False
    tones: Tones = None
    ignore: Mask | None = None  # of the picture's size before it is cropped

    @classmethod
    def of(
        cls, background: Colour, crop: Crop, invert: bool, tones: Tones, ignore: ImageLike | None
    ) -> "Preprocessing":
        mask = None if ignore is None else Mask.read(ignore)
        return cls(background, _aspect(crop), bool(invert), _tones(tones), mask)

    def window(self, height: int, width: int) -> tuple[slice, slice]:
        """The rows and the columns that the crop keeps."""
        aspect = self.aspect or width / height
        rows = min(height, max(1, round(width / aspect)))
        columns = min(width, max(1, round(height * aspect)))
        top, left = (height - rows) // 2, (width - columns) // 2
        return slice(top, top + rows), slice(left, left + columns)

    def cropped_mask(self) -> Mask | None:
        mask = self.ignore
        return mask and Mask.of(mask.ignored[self.window(*mask.size)])


def _aspect(crop: object) -> float | None:
    if crop is None:
        return None
    sides = numbers(crop, "crop")
    positive = (sides.isfinite() & (sides > 0)).all()
    if isinstance(crop, bool) or sides.shape not in ((), (2,)) or not positive:
        raise ValueError(
            "crop is the (width, height) of the images that you will generate, or width / height "
            f"as one number; got {crop!r}."
        )
    return (sides[0] / sides[1] if sides.ndim else sides).item()


def _tones(tones: object) -> Tones:
    if tones is None:
        return None
    ends = numbers(tones, "tones")
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1] <= 1:
        raise ValueError(
            "tones is (low, high), what black and white become, with 0 ≤ low < high ≤ 1; "
            f"got {tones!r}. Try (0.1, 0.7)."
        )
    return ends[0].item(), ends[1].item()


class Picture:
    """One image, or an array of them, that is never held whole as floats.

    Iterating gives `(top, x)`: the (B, C, rows, W) part from row `top` on, on the CPU.
    """

    def __init__(self, image: ImageLike, options: Preprocessing, frame: int = 0):
        self._open = partial(Strips, image, options.background, frame=frame)
        self._strips, self._options = self._open(), options
        if options.ignore:
            options.ignore.check_fits(*self._strips.size)
        self._rows, self._columns = options.window(*self._strips.size)
        self.size = (self._rows.stop - self._rows.start, self._columns.stop - self._columns.start)
        self.shape = torch.Size((*self._strips.shape[:2], *self.size))
        self.transparent = self._strips.transparent
        self.greys = torch.zeros(TONE_BINS).float()  # counts before `invert` and `tones`, once read

    @property
    def empty(self) -> Mask | None:
        """The fully transparent pixels of a single cut-out that was given no background."""
        if not self.transparent or self.shape[0] > 1 or self._options.background is not None:
            return None
        alpha = self._strips.alpha
        (mask,) = Mask.transparent(None if alpha is None else alpha[..., self._rows, self._columns])
        return None if mask is None or mask.ignored.all() else mask

    def uncovered(self) -> "Picture":
        """The same picture in its own colours, not laid over any background."""
        picture = copy(self)
        picture._strips, picture.greys = self._open(keep_alpha=True), self.greys.clone()
        return picture

    def __iter__(self) -> Iterator[tuple[int, Tensor]]:
        options, first, last = self._options, self._rows.start, self._rows.stop
        self.greys.zero_()
        for top, x in self._strips:
            start, stop = max(top, first), min(top + x.shape[2], last)
            if start >= stop:
                continue
            x = x[:, :, start - top : stop - top, self._columns].detach().cpu()
            grey = x.mean(1).float()
            if options.ignore:
                grey = grey[:, ~options.ignore.ignored[start:stop, self._columns]]
            self.greys += grey.histc(TONE_BINS, 0, 1)
            x = 1 - x if options.invert else x
            if options.tones:
                x = options.tones[0] + (options.tones[1] - options.tones[0]) * x
            yield start - first, x
