"""What a pipeline does to decoded images before it returns them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .._device import area_pool
from .caller import Grid

Box = tuple[int, int, int, int]  # left, top, right, bottom

_MOST_CAST = 0.1
_MOST_GROWTH = 16  # of the area, when a small crop is pasted into a large source


class Postprocess:
    """The identity: images are returned as they are decoded."""

    def place(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Decoded images (N, C, H, W) of any resolution as the pipeline will return them, and how
        free each pixel of that is: (N or 1, 1, H, W) in [0, 1], or None if all are."""
        return x, None

    def crop(self, x: Tensor) -> Tensor:
        """The geometry of `place` alone: the decoded pixels, where they will be returned."""
        return self.place(x)[0]

    def lift(self, change: Tensor, like: Tensor) -> Tensor:
        """A change of the picture that `place(like)` gave, as a change of `like`."""
        return change


def resized(x: Tensor, size: Grid) -> Tensor:
    if x.shape[2:] == size:
        return x
    shrinks = x.shape[2] >= size[0] and x.shape[3] >= size[1]
    return area_pool(x, size) if shrinks else interpolate(x, size, mode="bilinear")


def _middle(x: Tensor, aspect: float) -> Box:
    """The largest box in the middle of `x` that is `aspect` times as wide as it is high."""
    height, width = x.shape[2:]
    rows = max(min(height, round(width / aspect)), 1)
    columns = max(min(width, round(height * aspect)), 1)
    left, top = (width - columns) // 2, (height - rows) // 2
    return left, top, left + columns, top + rows


def cut(x: Tensor, box: Box) -> Tensor:
    return x[..., box[1] : box[3], box[0] : box[2]]


def _put(x: Tensor, box: Box, size: Grid) -> Tensor:
    """`x` stretched over `box`, with zeros around it."""
    left, top, right, bottom = box
    x = resized(x, (bottom - top, right - left))
    return pad(x, (left, size[1] - right, top, size[0] - bottom))


@dataclass
class Crop(Postprocess):
    """Only a part of the decoded image is returned: the middle, `aspect` times as wide as it is
    high, or else what lies between the shares `columns` of its width."""

    aspect: float | None = None
    columns: tuple[float, float] = (0, 1)

    def _box(self, x: Tensor) -> Box:
        left, right = (round(share * x.shape[3]) for share in self.columns)
        return _middle(x, self.aspect) if self.aspect else (left, 0, right, x.shape[2])

    def place(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        return cut(x, self._box(x)), None

    def lift(self, change: Tensor, like: Tensor) -> Tensor:
        left, top, right, bottom = self._box(like)
        edges = (left, like.shape[3] - right, top, like.shape[2] - bottom)
        return pad(change, edges, mode="replicate")


def _cast(difference: Tensor, weight: Tensor) -> Tensor:
    """The mean of `difference` under `weight`, if it is a small shift of colour that is alike all
    over; or else 0. The pixel pass takes that out of the whole picture, so steering must not take
    it out of the patch alone."""
    total = weight.sum((2, 3), keepdim=True).clamp_min(1e-6)
    mean = (difference * weight).sum((2, 3), keepdim=True) / total
    rest = ((difference - mean).abs() * weight).sum((2, 3), keepdim=True) / total
    size = mean.abs().amax(1, keepdim=True)
    return mean * ((size < _MOST_CAST) & (rest.mean(1, keepdim=True) < size))


class MaskedOutput(Postprocess):
    """Only what is under `mask` is drawn. Both it and `source` have 1 or N rows."""

    def __init__(self, mask: Tensor, source: Tensor | None = None):
        self.mask, self.source = mask, source
        self._small: tuple[Tensor, Tensor | None] | None = None

    def _like(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The mask and the source, at the size of `x` and on its device."""
        size, small = (x.shape[2], x.shape[3]), self._small
        if small is None or small[0].shape[2:] != size or small[0].device != x.device:
            source = None if self.source is None else resized(self.source, size).to(x.device)
            self._small = small = resized(self.mask.float(), size).to(x.device), source
        mask, source = (one if one is None or len(one) == len(x) else one[-1:] for one in small)
        assert mask is not None
        if source is not None and source.shape[1] > x.shape[1]:
            source = source.mean(1, keepdim=True)
        elif source is not None and source.shape[1] not in (1, x.shape[1]):
            source = torch.cat([source.expand(len(x), -1, -1, -1), x[:, 3:]], 1)
        return mask, source

    def place(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        mask, source = self._like(x)
        if source is None:
            return x, mask
        cast = _cast(x - source, 1 - mask)
        uncast = x + ((x - cast).clamp(0, 1) - x.clamp(0, 1)).detach()
        return source + mask * (uncast - source), mask

    def crop(self, x: Tensor) -> Tensor:
        return x


class PastedCrop(MaskedOutput):
    """The decoded image is shrunk into `box` of the source, and shows only under the mask."""

    def __init__(self, mask: Tensor, source: Tensor, box: Box):
        super().__init__(mask, source)
        self.box, self._aspect = box, (box[2] - box[0]) / (box[3] - box[1])
        self._shown = (1.0, 1.0)  # the share of a decoded image's height and width that is pasted

    def _box_in(self, size: Grid) -> Box:
        """The box, in a picture of this size."""
        (rows, columns), (height, width) = size, self.mask.shape[2:]
        left, right = (round(n * columns / width) for n in self.box[::2])
        top, bottom = (round(n * rows / height) for n in self.box[1::2])
        left, top = min(left, columns - 1), min(top, rows - 1)
        return left, top, max(right, left + 1), max(bottom, top + 1)

    def place(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        height, width = self.mask.shape[2:]
        most = math.sqrt(_MOST_GROWTH * x.shape[2] * x.shape[3] / (height * width))
        scale = min(1.0, x.shape[3] / (self.box[2] - self.box[0]), most)  # the detail that x has
        size = (max(round(height * scale), 1), max(round(width * scale), 1))
        box, shown = self._box_in(size), cut(x, _middle(x, self._aspect))
        self._shown = (shown.shape[2] / x.shape[2], shown.shape[3] / x.shape[3])
        picture, inside = _put(shown, box, size), _put(torch.ones_like(x[:1, :1]), box, size)
        mask, source = self._like(picture)
        assert source is not None
        return source + mask * inside * (picture - source), mask * inside

    def crop(self, x: Tensor) -> Tensor:
        return self.place(x)[0]

    def lift(self, change: Tensor, like: Tensor) -> Tensor:
        (height, width), box = like.shape[2:], self._box_in((change.shape[2], change.shape[3]))
        aspect = width * self._shown[1] / (height * self._shown[0])
        return _put(cut(change, box), _middle(like, aspect), (height, width))


@dataclass
class PinnedOutput(Postprocess):
    """The output of `inner`, of which some frames may not change. `free` is (N, 1, 1, 1)."""

    inner: Postprocess
    free: Tensor

    def place(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        picture, free = self.inner.place(x)
        if len(x) != len(self.free):
            return picture, free
        frames = self.free.expand(-1, 1, *picture.shape[2:])
        return picture, frames if free is None else frames * free

    def crop(self, x: Tensor) -> Tensor:
        return self.inner.crop(x)

    def lift(self, change: Tensor, like: Tensor) -> Tensor:
        return self.inner.lift(change, like)
