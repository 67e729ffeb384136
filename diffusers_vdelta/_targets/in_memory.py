"""A user's images of one size as a `Clip`, and the corrected ones back in the same form."""

import math
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._files.formats import pictures_in
from .._files.images import Batch, ImageLike, as_tensor, read
from .frames import Clip
from .mask import Mask


def axes(value: object) -> int:
    """Of an array or tensor; 0 for anything else."""
    return value.ndim if isinstance(value, np.ndarray | Tensor) else 0


def each_image(images: ImageLike | Iterable[ImageLike]) -> Iterable[ImageLike]:
    """The items of a folder, a video, a batch or an iterable."""
    if isinstance(images, str | os.PathLike):
        return pictures_in(images)
    if isinstance(images, np.ndarray | Tensor):
        grey_stack = images.ndim == 3 and min(images.shape[0], images.shape[2]) > 4
        return [*as_tensor(images)] if grey_stack else [images]
    return [images] if isinstance(images, Image.Image) else images


class UserImages:
    """`source` is one image, a list of them, or an array whose last three axes are an image.

    Alpha is kept apart, and put back on the results. Nothing is held as floats but the part
    that is being worked on. If `source` is a NumPy array that its owner can `spare`, results that
    come in parts are written into it.
    """

    def __init__(self, source: Any, bounded: bool = True, check: bool = True, spare: bool = False):
        self._source = source
        self._open = partial(read, bounded=bounded, check=check, keep_alpha=True)
        self._is_array = axes(source) >= 4 and 0 not in source.shape
        if self._is_array:
            self._items = source.reshape(-1, *source.shape[-3:])
        else:
            self._items = source if isinstance(source, list | tuple) else [source]
        if not len(self._items):
            raise ValueError("The list of images is empty.")
        self._first = self._open(self._items[:1] if self._is_array else self._items[0])
        self._has_alpha = self._is_array and math.prod(source.shape[-3:]) > self._first.x.numel()
        self._spare = spare and isinstance(source, np.ndarray) and source.flags.writeable
        self._restores: dict[int, Callable[[Tensor], Any]] = {}
        self._masks: dict[int, Mask | None] = {}
        self._results: Any = None if self._is_array else [None] * len(self._items)
        like, store = self._first.x, self._first.store
        self.clip = Clip(len(self._items), like, self._read, store, None, self._transparent)

    def _read(self, part: slice) -> Tensor:
        if self._is_array:
            batch = self._first if part.stop == 1 else self._open(self._items[part])
            self._masks |= enumerate(Mask.transparent(batch.alpha, len(batch.x)), part.start)
            return batch.x
        images = [self._frame(i).x for i in range(part.start, part.stop)]
        return images[0] if len(images) == 1 else torch.cat(images)

    def _transparent(self, part: slice) -> list[Mask | None]:
        indices = range(part.start, part.stop)
        if self._is_array and not self._has_alpha:
            return [None] * len(indices)
        for i in indices:
            if i not in self._masks:
                self._read(slice(i, i + 1))
        return [self._masks[i] for i in indices]

    def _frame(self, i: int) -> Batch:
        batch, first = self._open(self._items[i]) if i else self._first, self._first
        if len(batch.x) != 1:
            raise ValueError(f"Frame {i} is a batch of {len(batch.x)}. Give each frame by itself.")
        if batch.x.shape != first.x.shape or batch.dtype != first.dtype:
            own, usual = (f"{b.dtype} of shape {tuple(b.x.shape[1:])}" for b in (batch, first))
            raise ValueError(
                f"Frame {i} is {own}, and frame 0 is {usual} (channels, height, width). The frames "
                "of a clip must be alike: convert or resize them."
            )
        self._restores[i], self._masks[i] = batch.restore, Mask.transparent(batch.alpha)[0]
        return batch

    def put(self, start: int, part: slice, y: Tensor) -> None:
        """Keep `y` as the results for those images, counted from `start`."""
        start += part.start
        if not self._is_array:
            for i, image in enumerate(y.split(1), start):
                self._results[i] = self._restores[i](image)
            return
        own = self._open(self._items[start : start + len(y)]) if self._has_alpha else self._first
        restored = own.restore(y)
        if len(y) == len(self._items):
            self._results = restored
            return
        if self._results is None:
            self._results = self._room(restored)
        self._results[start : start + len(y)] = restored

    def _room(self, restored: Any) -> Any:
        shape = (len(self._items), *restored.shape[1:])
        if isinstance(restored, Tensor):
            return restored.new_empty(shape)
        fits = (self._items.shape, self._items.dtype) == (shape, restored.dtype)
        return self._items if self._spare and fits else np.empty(shape, restored.dtype)

    def results(self, start: int, stop: int) -> Clip:
        """What was `put` for those images, as the user will get it."""
        return UserImages(self._results[start:stop]).clip

    def result(self) -> Any:
        if self._is_array:
            return self._results.reshape(*self._source.shape[:-3], *self._results.shape[1:])
        is_list = isinstance(self._source, list | tuple)
        return type(self._source)(self._results) if is_list else self._results[0]
