"""The pictures in what a pipeline returns, whatever their type, range and axes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._io.images import as_tensor

Put = Callable[[Any], Any]
Array = np.ndarray | Tensor
Picture = Array | Image.Image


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


def _is_array(value: object) -> TypeGuard[Array]:
    return isinstance(value, np.ndarray | Tensor)


def _is_last(image: Array) -> bool:
    """Whether the channels of one image are its last axis."""
    ends = [n <= 4 for n in (image.shape[0], image.shape[-1])]
    return isinstance(image, np.ndarray) if ends[0] == ends[1] else ends[1]


def _pixels(image: Image.Image) -> np.ndarray:
    known = image.mode in ("L", "LA", "RGB", "RGBA")
    return np.atleast_3d(np.asarray(image if known else image.convert("RGB")))


def planes(image: Picture) -> Tensor:
    """One image as (1, C, H, W) in float32, with its own range unless it is of whole numbers."""
    if isinstance(image, Image.Image):
        image = _pixels(image)
    x = as_tensor(image).detach()
    x = (x.movedim(-1, 0) if _is_last(image) else x)[None]
    return x.float() if x.is_floating_point() else x / torch.iinfo(x.dtype).max


def _like(x: Tensor, image: Array) -> Array:
    """The inverse of `planes`, for an array of floats."""
    x = (x[0].movedim(0, -1) if _is_last(image) else x[0]).to(as_tensor(image).dtype)
    return x if isinstance(image, Tensor) else x.numpy()


def colours(x: Tensor) -> Tensor:
    """One or three channels of (N, C, H, W): neither alpha nor any further ones."""
    return x[:, : 3 if x.shape[1] > 2 else 1]


@dataclass
class ReturnedImages:
    """`pictures` is a list of images, a list of clips, or an array of 4 or 5 axes."""

    pictures: Any
    restore: Put  # to the pipeline's own form
    is_signed: bool = False  # in [-1, 1]

    @property
    def frames(self) -> list[Any]:
        first = self.pictures[0]
        is_video = isinstance(first, list) or (_is_array(first) and first.ndim == 4)
        return [frame for clip in self.pictures for frame in clip] if is_video else [*self.pictures]

    @property
    def size(self) -> tuple[int, int]:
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
            stack: Any = torch.stack if isinstance(self.pictures, Tensor) else np.stack
            return replace(self, pictures=stack(frames).reshape(self.pictures.shape))
        count = len(frames) // len(self.pictures)
        clips = [frames[i : i + count] for i in range(0, len(frames), count)]
        return replace(self, pictures=clips if isinstance(self.pictures[0], list) else frames)


def _is_image(value: object, channels: int = 3) -> bool:
    if _is_array(value):
        ends = value.shape[::2]
        return value.ndim == 3 and (min(ends) <= 4 or channels in ends)
    return isinstance(value, Image.Image)


def find_pictures(output: Any, is_one_clip: bool, channels: int = 3) -> ReturnedImages | None:
    """None if `output` is not pictures. A single video may come without its batch axis.
    Pictures have up to four channels, or else the `channels` of a pixel model's sample."""
    if _is_image(output, channels):
        return ReturnedImages([output], lambda new: new[0])
    if not (isinstance(output, list) or (_is_array(output) and output.ndim > 3)) or not len(output):
        return None
    if _is_image(output[0], channels):
        if is_one_clip and len(output) > 1:
            return ReturnedImages(
                output[None] if _is_array(output) else [output], lambda new: new[0]
            )
        return ReturnedImages(output, lambda new: new)
    if isinstance(output, list) and _is_array(output[0]):
        stack: Any = torch.stack if isinstance(output[0], Tensor) else np.stack
        same = all(one.shape == output[0].shape for one in output)
        inner = find_pictures(stack(output), False, channels) if same else None
        return inner and ReturnedImages(inner.pictures, lambda new: list(inner.restore(new)))
    if isinstance(output, list):
        clips = all(isinstance(clip, list) and len(clip) == len(output[0]) > 0 for clip in output)
        return (
            ReturnedImages(output, lambda new: new) if clips and _is_image(output[0][0]) else None
        )
    if output.ndim == 5 and output.shape[1] == 3 and not _is_image(output[0, 0]):
        return ReturnedImages(output.swapaxes(1, 2), lambda new: new.swapaxes(1, 2))
    return ReturnedImages(output, lambda new: new) if _is_image(output[0, 0], channels) else None
