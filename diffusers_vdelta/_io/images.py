"""Whatever users call an image, as a (B, C, H, W) tensor, and the way back."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .files import PathLike
from .image_files import check_pixels, decode_file, decode_pil

ImageLike = PathLike | Image.Image | np.ndarray | Tensor
Images = ImageLike | Sequence[ImageLike]

_WHITE = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}


@dataclass
class Batch:
    """Images of one size. `restore` gives values like `x` the type and the axes of the input."""

    x: Tensor
    dtype: torch.dtype
    restore: Callable[[Tensor], Any]

    @property
    def store(self) -> Callable[[Tensor], Tensor] | None:
        """How the input's type rounds, as the last pass takes it: None for 8 bits."""
        return None if self.dtype == torch.uint8 else self._round

    def _round(self, x: Tensor) -> Tensor:
        if self.dtype.is_floating_point:
            return x.to(self.dtype).to(x.dtype)
        return (x * _WHITE[self.dtype]).round_().div_(_WHITE[self.dtype])


def as_tensor(array: Any) -> Tensor:
    """Without a copy where torch can do without one."""
    if isinstance(array, Tensor):
        return array
    array = np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"Expected an array of numbers, got one of {array.dtype}.")
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


def working(x: Tensor) -> Tensor:
    """Float32, unless the user chose float64."""
    return x if x.dtype == torch.float64 else x.float()


def _channels_last(shape: torch.Size, is_tensor: bool) -> bool:
    first, last = shape[-3], shape[-1]
    for counts in ((1, 3), (4, 2)):
        if (first in counts) != (last in counts):
            return last in counts
        if first in counts and len(shape) == 4:
            return not is_tensor  # diffusers' own convention
        if first in counts:
            break
    raise ValueError(
        f"Cannot tell the channel axis of an image of shape {tuple(shape)}: exactly one of its "
        "ends must be 1, 3 or 4 long. Pass (H, W), a (B, C, H, W) tensor or a (B, H, W, C) array."
    )


def check_range(x: Tensor, name: str, bounded: bool) -> None:
    low, high = (value.item() for value in x.detach().aminmax())
    if not np.isfinite([low, high]).all():
        raise ValueError(f"{name} holds NaN or infinite values. Replace them, or leave it out.")
    if low < -1e-6:
        raise ValueError(
            f"{name} has negative values (down to {low:.3g}). If its range is [-1, 1], pass "
            "(image / 2 + 0.5).clamp(0, 1); for latents, use BlockTarget.from_latents."
        )
    if bounded and high > 1 + 1e-6:
        raise ValueError(
            f"{name} is floating-point with values up to {high:.3g}, beyond [0, 1]. If its range "
            "is 0 to 255, divide by 255 or convert it to uint8; otherwise clamp it."
        )


def read(image: ImageLike, bounded: bool = True, check: bool = True) -> Batch:
    """Read one image, or one array of several. Transparency is laid over white."""
    name = str(image) if isinstance(image, str | os.PathLike) else "The image"
    if isinstance(image, str | os.PathLike):
        raw, last = as_tensor(decode_file(image)), True
    elif isinstance(image, Image.Image):
        raw, last = as_tensor(decode_pil(image)), True
    elif isinstance(image, np.ndarray | Tensor):
        raw = as_tensor(image)
        if not 2 <= raw.ndim <= 4 or raw.numel() == 0:
            raise ValueError(
                f"An image needs 2 to 4 axes, none of them empty; got {tuple(raw.shape)}. "
                "Pass the frames of a video as a batch."
            )
        last = raw.ndim > 2 and _channels_last(raw.shape, isinstance(image, Tensor))
    else:
        raise TypeError(f"Expected a path, PIL image, array or tensor, got {type(image).__name__}.")
    if not raw.is_floating_point() and raw.dtype not in _WHITE:
        raise ValueError(
            f"{name} is {raw.dtype}, which has no agreed white. Convert it to uint8, to uint16, "
            "or to floats in [0, 1]."
        )
    x = (raw.movedim(-1, -3) if last else raw)[(None,) * (4 - raw.ndim)]
    check_pixels(x.shape[2], x.shape[3], name)
    x = working(x).contiguous()
    if not raw.is_floating_point():
        x = x / _WHITE[raw.dtype]
    elif check and not x.is_meta:
        check_range(x, name, bounded)
        x = x.clamp(0, 1 if bounded else None)
    has_alpha = x.shape[1] in (2, 4)
    if has_alpha:
        x = x[:, :-1] * x[:, -1:] + (1 - x[:, -1:])
    is_array = isinstance(image, np.ndarray | Tensor)
    dtype = torch.uint8 if raw.dtype == torch.bool else raw.dtype

    def restore(y: Tensor) -> Any:
        if has_alpha:
            y = torch.cat([y, torch.ones_like(y[:, :1])], 1)
        y = (y if dtype.is_floating_point else (y * _WHITE[dtype]).round()).to(dtype)
        y = y[(0,) * (4 - raw.ndim)]
        y = y.movedim(-3, -1).contiguous() if last else y
        if is_array:
            return y if isinstance(image, Tensor) else y.numpy()
        return Image.fromarray(y.squeeze(-1).numpy())

    return Batch(x, dtype, restore)


def read_latents(latents: Any) -> Batch:
    """Read signed latents, (C, H, W) or (B, C, H, W)."""
    raw = as_tensor(latents) if isinstance(latents, np.ndarray | Tensor) else None
    if raw is None or raw.ndim not in (3, 4) or not raw.is_floating_point():
        raise ValueError(
            "A latent target takes floating-point latents of shape (C, H, W) or (B, C, H, W), as "
            "the scheduler sees them but unpacked. For images, use BlockTarget.from_image."
        )

    def restore(y: Tensor) -> Any:
        y = y.to(raw.dtype).reshape(raw.shape)
        return y if isinstance(latents, Tensor) else y.numpy()

    return Batch(working(raw).reshape(-1, *raw.shape[-3:]), raw.dtype, restore)
