"""The pictures in what a pipeline returns, whatever their type, range and axes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._io.images import as_tensor

Put = Callable[[Any], Any]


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


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | Tensor)


def _is_last(image: Any) -> bool:
    """Whether the channels of one image are its last axis."""
    ends = [n <= 4 for n in (image.shape[0], image.shape[-1])]
    return isinstance(image, np.ndarray) if all(ends) else ends[1]


def _pixels(image: Image.Image) -> np.ndarray:
    known = image.mode in ("L", "RGB", "RGBA")
    return np.atleast_3d(np.asarray(image if known else image.convert("RGB")))


def planes(image: Any) -> Tensor:
    """One image as (1, C, H, W) in float32, with its own range unless it is of whole numbers."""
    if isinstance(image, Image.Image):
        image = _pixels(image)
    x = as_tensor(image).detach()
    x = (x.movedim(-1, 0) if _is_last(image) else x)[None]
    return x.float() if x.is_floating_point() else x / torch.iinfo(x.dtype).max


def _like(x: Tensor, image: Any) -> Any:
    """The inverse of `planes`."""
    if isinstance(image, Image.Image):
        return Image.fromarray(_like(x, _pixels(image)).squeeze())
    raw = as_tensor(image)
    x = x[0].movedim(0, -1) if _is_last(image) else x[0]
    x = (x if raw.is_floating_point() else (x * torch.iinfo(raw.dtype).max).round()).to(raw.dtype)
    return x if isinstance(image, Tensor) else x.numpy()


def shown(image: Any, is_signed: bool) -> Tensor:
    """(1, 1 or 3, H, W) in [0, 1], with transparency laid over white."""
    x = planes(image)
    x = (x / 2 + 0.5 if is_signed else x).clamp(0, 1)
    return 1 - x[:, 3:] * (1 - x[:, :3]) if x.shape[1] == 4 else x


def _stored(new: Tensor, image: Any, is_signed: bool) -> Any:
    """`new` in the form of `image`. A pixel gets more opaque only if it must, to be that dark."""
    raw, same = planes(image), (shown(image, is_signed) == new).all(1, keepdim=True)
    if raw.shape[1] == 4:
        alpha = (raw[:, 3:] / 2 + 0.5 if is_signed else raw[:, 3:]).clamp(0, 1)
        alpha = alpha.maximum((255 * (1 - new.amin(1, keepdim=True))).ceil().clamp(1, 255) / 255)
        new = torch.cat([(1 - (1 - new) / alpha).clamp(0, 1), alpha], 1)
    return _like(raw.where(same, 2 * new - 1 if is_signed else new), image)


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
    def is_plain(self) -> bool:
        return not self.is_signed and planes(self.frames[0]).shape[1] != 4

    def plain(self) -> Any:
        """The pictures in [0, 1] and with no transparency, which is how targets see them."""
        if self.is_plain:
            return self.pictures
        x = torch.cat([shown(frame, self.is_signed) for frame in self.frames])
        return x.unflatten(0, (len(self.pictures), -1))

    def stored(self, plain: Tensor) -> "ReturnedImages":
        """The inverse of `plain`, for pictures that are not plain."""
        pairs = zip(plain.flatten(0, 1).split(1), self.frames, strict=True)
        frames = [_stored(new, frame, self.is_signed) for new, frame in pairs]
        if _is_array(self.pictures):
            stack: Any = torch.stack if isinstance(self.pictures, Tensor) else np.stack
            return replace(self, pictures=stack(frames).reshape(self.pictures.shape))
        count = len(frames) // len(self.pictures)
        clips = [frames[i : i + count] for i in range(0, len(frames), count)]
        return replace(self, pictures=clips if isinstance(self.pictures[0], list) else frames)


def _is_image(value: Any) -> bool:
    if _is_array(value):
        return value.ndim == 3 and min(value.shape[0], value.shape[2]) in (1, 3, 4)
    return isinstance(value, Image.Image)


def find_pictures(output: Any, is_one_clip: bool) -> ReturnedImages | None:
    """None if `output` is not pictures. A single video may come without its batch axis."""
    if _is_image(output):
        return ReturnedImages([output], lambda new: new[0])
    if not (isinstance(output, list) or (_is_array(output) and output.ndim > 3)) or not len(output):
        return None
    if _is_image(output[0]):
        if is_one_clip and len(output) > 1:
            return ReturnedImages(
                output[None] if _is_array(output) else [output], lambda new: new[0]
            )
        return ReturnedImages(output, lambda new: new)
    if isinstance(output, list) and _is_array(output[0]):
        stack: Any = torch.stack if isinstance(output[0], Tensor) else np.stack
        same = all(one.shape == output[0].shape for one in output)
        inner = find_pictures(stack(output), False) if same else None
        return inner and ReturnedImages(inner.pictures, lambda new: list(inner.restore(new)))
    if isinstance(output, list):
        clips = all(isinstance(clip, list) and len(clip) == len(output[0]) > 0 for clip in output)
        return (
            ReturnedImages(output, lambda new: new) if clips and _is_image(output[0][0]) else None
        )
    if output.ndim == 5 and output.shape[1] == 3 and not _is_image(output[0, 0]):
        return ReturnedImages(output.swapaxes(1, 2), lambda new: new.swapaxes(1, 2))
    return ReturnedImages(output, lambda new: new) if _is_image(output[0, 0]) else None
