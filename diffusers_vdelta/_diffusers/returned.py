"""The pictures in what a pipeline returns, whatever their type, range and axes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from .._device import area_pool
from .._files.images import as_tensor
from .parts import Box, Grid

Put = Callable[[Any], Any]  # from new pictures to what the pipeline would return with them
Array = np.ndarray | Tensor

_SIDE = 32  # of the thumbnails by which pictures are compared


def find_output(result: Any) -> tuple[Any, Put]:
    """The first output of a call, and a function that gives `result` with another in its place."""
    if isinstance(result, tuple) and result:
        rebuild = getattr(result, "_make", tuple)
        return result[0], lambda new: rebuild((new, *result[1:]))
    fields: Any = result if isinstance(result, Mapping) else getattr(result, "__dict__", {})
    fields = getattr(result, "values", None) if hasattr(result, "kwargs_mapping") else fields
    names = [k for k in ("images", "frames", "videos") if fields.get(k) is not None]
    names += list(result) if isinstance(result, Mapping) else []
    if not names:
        return result, lambda new: new

    def put(new: Any) -> Any:
        fields[names[0]] = new
        return result

    return fields[names[0]], put


@dataclass
class ReturnedImages:
    """`pictures` is a list of images, a list of clips, or an array of 4 or 5 axes."""

    pictures: Any
    restore: Put = lambda new: new  # to the pipeline's own form
    is_signed: bool = False  # in [-1, 1]

    @property
    def frames(self) -> list[Any]:
        first = self.pictures[0]
        is_video = isinstance(first, list) or (_is_array(first) and first.ndim == 4)
        return [frame for clip in self.pictures for frame in clip] if is_video else [*self.pictures]

    @property
    def counts(self) -> tuple[int, int]:
        """Of the images or clips, and of the frames in each."""
        return len(self.pictures), len(self.frames) // len(self.pictures)

    @property
    def size(self) -> Grid:
        height, width = planes(self.frames[0]).shape[2:]
        return height, width

    def shown(self) -> Iterator[Tensor]:
        """Each frame as (1, C, H, W) in [0, 1]."""
        for x in map(planes, self.frames):
            yield (x / 2 + 0.5 if self.is_signed else x).clamp(0, 1)

    def unsigned(self) -> object:
        """The pictures in [0, 1], which is how targets see them."""
        if not self.is_signed:
            return self.pictures
        return torch.cat([*self.shown()]).unflatten(0, (len(self.pictures), -1))

    def signed(self, unsigned: Tensor) -> "ReturnedImages":
        """The inverse of `unsigned`. Pixels that have not changed come back bit for bit."""
        triples = zip(unsigned.flatten(0, 1).split(1), self.shown(), self.frames, strict=True)
        frames = [
            _like(planes(own).where(new == old, 2 * new - 1), own) for new, old, own in triples
        ]
        if _is_array(self.pictures):
            return replace(self, pictures=_stack(frames).reshape(self.pictures.shape))
        count = self.counts[1]
        clips = [frames[i : i + count] for i in range(0, len(frames), count)]
        return replace(self, pictures=clips if isinstance(self.pictures[0], list) else frames)

    def readings(self) -> list["ReturnedImages"]:
        """These pictures in each range that could be theirs. A bright picture in [-1, 1] has no
        negative value to show it."""
        frames, signed = self.frames, replace(self, is_signed=True)
        if "float" not in str(getattr(frames[0], "dtype", "")):
            return [self]
        low = high = planes(frames[0]).new_zeros(())
        for one in frames:  # small results kept between large frames would leave memory in pieces
            least, most = planes(one).nan_to_num().aminmax()
            low, high = low.minimum(least), high.maximum(most)
        if low < -0.25:
            return [signed]
        return [self, signed] if high < 1.5 else []

    def match(self, expected: Tensor, free: Tensor | None) -> bool:
        """Whether these are the thumbnails `expected`, but for resizing and rounding.

        A long video is decoded in parts, of which only the last is known, so one frame must match.
        Only pixels that are wholly `free` count. Black frames are a safety checker's, and do not.
        """
        seen, weight = thumbnails(self.shown()), torch.ones(1, 1, _SIDE, _SIDE)
        if free is not None and free.shape[2] > 1:
            weight = (thumbnails([free])[:, :1] > 0.99).float().amin(0, keepdim=True)
        if not (share := float(weight.mean())):
            return True
        ours, theirs = (avg_pool2d(x * weight, 4).flatten(1) / share for x in (expected, seen))
        errors = torch.cdist(theirs, ours, p=1) / ours.shape[1]
        contrast = (expected - expected.mean((2, 3), keepdim=True)).abs().mean((1, 2, 3))
        errors = errors / (0.01 + 0.25 * contrast)
        if len(expected) == len(seen) == len(self.pictures):
            errors = errors.diagonal()[:, None]
        errors = errors.nan_to_num(0).amin(1).masked_fill(seen.flatten(1).amax(1) == 0, 0)
        return bool(errors.view(self.counts).amin(1).max() <= 1)


def find_pictures(
    output: Any, is_one_clip: bool = False, channels: int = 3
) -> ReturnedImages | None:
    """None if `output` is not pictures. A single video may come without its batch axis.
    Pictures have up to four channels, or else the `channels` of a pixel model's sample."""
    if _is_image(output, channels):
        return ReturnedImages([output], lambda new: new[0])
    if not (isinstance(output, list) or (_is_array(output) and output.ndim > 3)) or not len(output):
        return None
    if _is_image(output[0], channels):
        if not is_one_clip or len(output) == 1:
            return ReturnedImages(output)
        return ReturnedImages(output[None] if _is_array(output) else [output], lambda new: new[0])
    if isinstance(output, list) and _is_array(output[0]):
        same = all(one.shape == output[0].shape for one in output)
        inner = find_pictures(_stack(output), False, channels) if same else None
        return inner and ReturnedImages(inner.pictures, lambda new: list(inner.restore(new)))
    if isinstance(output, list):
        clips = all(isinstance(clip, list) and len(clip) == len(output[0]) > 0 for clip in output)
        return ReturnedImages(output) if clips and _is_image(output[0][0]) else None
    if output.ndim == 5 and output.shape[1] == 3 and not _is_image(output[0, 0]):
        return ReturnedImages(output.swapaxes(1, 2), lambda new: new.swapaxes(1, 2))
    return ReturnedImages(output) if _is_image(output[0, 0], channels) else None


# One image, in any form


def _is_array(value: object) -> TypeGuard[Array]:
    return isinstance(value, np.ndarray | Tensor)


def _stack(arrays: list[Any]) -> Array:
    return torch.stack(arrays) if isinstance(arrays[0], Tensor) else np.stack(arrays)


def _is_image(value: object, channels: int = 3) -> bool:
    if _is_array(value):
        ends = value.shape[::2]
        return value.ndim == 3 and (min(ends) <= 4 or channels in ends)
    return isinstance(value, Image.Image)


def _is_last(image: Array) -> bool:
    """Whether the channels of one image are its last axis."""
    ends = [n <= 4 for n in (image.shape[0], image.shape[-1])]
    return isinstance(image, np.ndarray) if ends[0] == ends[1] else ends[1]


def planes(image: Array | Image.Image) -> Tensor:
    """One image as (1, C, H, W) in float32, with its own range unless it is of whole numbers."""
    if isinstance(image, Image.Image):
        is_plain = image.mode in ("L", "LA", "RGB", "RGBA")
        image = np.atleast_3d(np.asarray(image if is_plain else image.convert("RGB")))
    x = as_tensor(image).detach()
    x = (x.movedim(-1, 0) if _is_last(image) else x)[None]
    return x.float() if x.is_floating_point() else x / torch.iinfo(x.dtype).max


def _like(x: Tensor, image: Array) -> Array:
    """The inverse of `planes`, for an array of floats."""
    x = (x[0].movedim(0, -1) if _is_last(image) else x[0]).to(as_tensor(image).dtype)
    return x if isinstance(image, Tensor) else x.numpy()


# Batches (N, C, H, W)


def colours(x: Tensor) -> Tensor:
    """One or three channels of (N, C, H, W): neither alpha nor any further ones."""
    return x[:, : 3 if x.shape[1] > 2 else 1]


def resized(x: Tensor, size: Grid) -> Tensor:
    if x.shape[2:] == size:
        return x
    shrinks = x.shape[2] >= size[0] and x.shape[3] >= size[1]
    return area_pool(x, size) if shrinks else interpolate(x, size, mode="bilinear")


def cut(x: Tensor, box: Box | None) -> Tensor:
    return x if box is None else x[..., box[1] : box[3], box[0] : box[2]]


def thumbnails(batches: Iterable[Tensor]) -> Tensor:
    """In colour and on the CPU."""
    small = (resized(colours(x), (_SIDE, _SIDE)) for x in batches)
    return torch.cat([x.expand(-1, 3, -1, -1) for x in small]).cpu()
