"""What a pipeline does to decoded images before it returns them: cutting, pasting, overlaying."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .._device import area_pool
from .caller import Box, Grid

_MOST_CAST = 0.1
_MOST_GROWTH = 16  # of the area, when a small crop is pasted into a large source


@dataclass
class Postprocess:
    """By default, images are returned as they are decoded. Each tensor has 1 or N rows."""

    # Only a part is returned: the middle, `aspect` times as wide as it is high, or what lies
    # between the shares `columns` of the width.
    aspect: float | None = None
    columns: tuple[float, float] | None = None
    # Or only what is under `mask` is drawn, and the rest is that of `source`. With a `box`, the
    # decoded image is first shrunk into that box of the source.
    mask: Tensor | None = None
    source: Tensor | None = None
    box: Box | None = None
    free_frames: Tensor | None = None  # (N, 1, 1, 1): 0 for a frame that may not change

    def __post_init__(self) -> None:
        self._small: tuple[Tensor, Tensor | None] | None = None  # the last result of `_like`
        self._pasted = (1.0, 1.0)  # the share of a decoded image's height and width in the box

    def place(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Decoded images (N, C, H, W) of any resolution as the pipeline will return them, and how
        free each pixel of that is: (N or 1, 1, H, W) in [0, 1], or None if all are."""
        if self.mask is None:
            picture, free = self.crop(x), None
        else:
            picture, free = self._paste(x, self.box) if self.box else self._overlay(x)
        if self.free_frames is None or len(x) != len(self.free_frames):
            return picture, free
        frames = self.free_frames.expand(-1, 1, *picture.shape[2:])
        return picture, frames if free is None else frames * free

    def crop(self, x: Tensor) -> Tensor:
        """The geometry of `place` alone: the decoded pixels, where they will be returned."""
        if self.box:
            return self._paste(x, self.box)[0]
        return cut(x, part) if (part := self._returned_part(x)) else x

    def lift(self, change: Tensor, like: Tensor) -> Tensor:
        """A change of the picture that `place(like)` gave, as a change of `like`."""
        height, width = like.shape[2:]
        if self.box:
            inside = cut(change, self._scaled(self.box, (change.shape[2], change.shape[3])))
            aspect = width * self._pasted[1] / (height * self._pasted[0])
            return _put(inside, _middle(like, aspect), (height, width))
        if part := self._returned_part(like):
            left, top, right, bottom = part
            return pad(change, (left, width - right, top, height - bottom), mode="replicate")
        return change

    def _returned_part(self, x: Tensor) -> Box | None:
        if self.columns:
            left, right = (round(share * x.shape[3]) for share in self.columns)
            return left, 0, right, x.shape[2]
        return _middle(x, self.aspect) if self.aspect else None

    def _overlay(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mask, source = self._like(x)
        if source is None:
            return x, mask
        cast = _cast(x - source, 1 - mask)
        uncast = x + ((x - cast).clamp(0, 1) - x.clamp(0, 1)).detach()
        return source + mask * (uncast - source), mask

    def _paste(self, x: Tensor, box: Box) -> tuple[Tensor, Tensor]:
        (height, width), (left, top, right, bottom) = self._size, box
        most = math.sqrt(_MOST_GROWTH * x.shape[2] * x.shape[3] / (height * width))
        scale = min(1.0, x.shape[3] / (right - left), most)  # the detail that x has
        size = (max(round(height * scale), 1), max(round(width * scale), 1))
        box, shown = self._scaled(box, size), cut(x, _middle(x, (right - left) / (bottom - top)))
        self._pasted = (shown.shape[2] / x.shape[2], shown.shape[3] / x.shape[3])
        picture, inside = _put(shown, box, size), _put(torch.ones_like(x[:1, :1]), box, size)
        mask, source = self._like(picture)
        assert source is not None
        return source + mask * inside * (picture - source), mask * inside

    @property
    def _size(self) -> torch.Size:
        """The height and width of the picture that the mask and the box are given for."""
        assert self.mask is not None
        return self.mask.shape[2:]

    def _scaled(self, box: Box, size: Grid) -> Box:
        """`box` in a picture of this size."""
        (rows, columns), (height, width) = size, self._size
        left, right = (round(n * columns / width) for n in box[::2])
        top, bottom = (round(n * rows / height) for n in box[1::2])
        left, top = min(left, columns - 1), min(top, rows - 1)
        return left, top, max(right, left + 1), max(bottom, top + 1)

    def _like(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The mask and the source, at the size of `x` and on its device."""
        assert self.mask is not None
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


def resized(x: Tensor, size: Grid) -> Tensor:
    if x.shape[2:] == size:
        return x
    shrinks = x.shape[2] >= size[0] and x.shape[3] >= size[1]
    return area_pool(x, size) if shrinks else interpolate(x, size, mode="bilinear")


def cut(x: Tensor, box: Box) -> Tensor:
    return x[..., box[1] : box[3], box[0] : box[2]]


def _middle(x: Tensor, aspect: float) -> Box:
    """The largest box in the middle of `x` that is `aspect` times as wide as it is high."""
    height, width = x.shape[2:]
    rows = max(min(height, round(width / aspect)), 1)
    columns = max(min(width, round(height * aspect)), 1)
    left, top = (width - columns) // 2, (height - rows) // 2
    return left, top, left + columns, top + rows


def _put(x: Tensor, box: Box, size: Grid) -> Tensor:
    """`x` stretched over `box`, with zeros around it."""
    left, top, right, bottom = box
    x = resized(x, (bottom - top, right - left))
    return pad(x, (left, size[1] - right, top, size[0] - bottom))


def _cast(difference: Tensor, weight: Tensor) -> Tensor:
    """The mean of `difference` under `weight`, if it is a small shift of colour that is alike all
    over; or else 0. The pixel pass takes that out of the whole picture, so steering must not take
    it out of the patch alone."""
    total = weight.sum((2, 3), keepdim=True).clamp_min(1e-6)
    mean = (difference * weight).sum((2, 3), keepdim=True) / total
    rest = ((difference - mean).abs() * weight).sum((2, 3), keepdim=True) / total
    size = mean.abs().amax(1, keepdim=True)
    return mean * ((size < _MOST_CAST) & (rest.mean(1, keepdim=True) < size))
