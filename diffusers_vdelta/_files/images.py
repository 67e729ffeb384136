"""Convert paths, PIL images, arrays and tensors to (B, C, H, W) tensors in [0, 1], and back.

`Strips` gives an image a few rows at a time, for measuring one of any size. `read` gives all its
rows at once, as a `Batch` that can return a result in the form in which the image came.
`InMemory` lets an image stand where a file of frames is expected.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
import torch
from PIL import Image, ImageColor
from torch import Tensor

from .._warnings import warn
from .colour import STRIP_PIXELS, check_pixels
from .formats import decode_frame, is_clip, open_all
from .image_files import counting_order, decode_pil, image_files
from .media import Media
from .metadata import Metadata
from .writing import PathLike

Picture = Image.Image | np.ndarray | Tensor
ImageLike = PathLike | Picture
Inputs = ImageLike | Sequence[ImageLike]
Colour = str | int | Sequence[int] | None  # as Pillow takes it

_WHITE = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}


class Strips:
    """Images that are kept in their own type, and become floats a few rows at a time.

    Iterating, as often as needed, gives `(top, x)`: `x` is the (B, C, rows, W) part of what `read`
    would give, from row `top` on.

    Args:
        background: what transparency is laid over, unless `keep_alpha`. None is white.
        bounded: whether floats above 1 are refused.
        frame: which one, of a video file.
        check: whether the range of floats is checked, which waits for their device.
    """

    def __init__(
        self,
        image: ImageLike,
        background: Colour = None,
        bounded: bool = True,
        keep_alpha: bool = False,
        frame: int = 0,
        check: bool = True,
    ):
        name = str(image) if isinstance(image, str | os.PathLike) else "The image"
        self._background = [] if keep_alpha else _colour(background)
        raw, self.channels_last = _raw(image, frame)
        if not raw.is_floating_point() and raw.dtype not in _WHITE:
            raise ValueError(
                f"{name} is {raw.dtype}, which has no agreed white. Convert it to uint8, to "
                "uint16, or to floats in [0, 1]."
            )
        self.axes, self.dtype = raw.ndim, raw.dtype
        self._raw = (raw.movedim(-1, -3) if self.channels_last else raw)[(None,) * (4 - raw.ndim)]
        count, channels, height, width = self._raw.shape
        check_pixels(height, width, name)
        self.has_alpha = channels in (2, 4)
        channels = max(channels - 1, len(self._background)) if self.has_alpha else channels
        self.size, self.shape = (height, width), torch.Size((count, channels, height, width))
        self._clamps, self._top = raw.is_floating_point() and check, 1 if bounded else None
        if self._clamps and not raw.is_meta:
            _check_range(raw, name, bounded)

    def _floats(self, raw: Tensor) -> Tensor:
        x = working(raw.contiguous())
        if not self.dtype.is_floating_point:
            return x.div_(_WHITE[self.dtype])
        return x.clamp(0, self._top) if self._clamps else x

    def rows(self, start: int, stop: int) -> Tensor:
        raw = self._raw[:, :, start:stop]
        if not self.has_alpha:
            return self._floats(raw)
        x = self._floats(raw[:, :-1])
        if not self._background:
            return x
        alpha = self._floats(raw[:, -1:])
        return x * alpha + (1 - alpha) * x.new_tensor(self._background)[:, None, None]

    @property
    def alpha(self) -> Tensor | None:
        """(B, 1, H, W) in [0, 1]. None if every pixel is opaque."""
        if not self.has_alpha or self._raw.is_meta:
            return None
        alpha = self._floats(self._raw[:, -1:])
        return alpha if alpha.min() < 1 else None

    def _spans(self) -> Iterator[tuple[int, int]]:
        step = max(1, STRIP_PIXELS // (self.shape[0] * self.shape[3]))
        return ((top, top + step) for top in range(0, self.shape[2], step))

    def __iter__(self) -> Iterator[tuple[int, Tensor]]:
        return ((top, self.rows(top, stop)) for top, stop in self._spans())

    @property
    def transparent(self) -> float:
        """The share of the picture that is transparent."""
        if not self.has_alpha:
            return 0.0
        alpha = self._raw[:, -1]
        opaque = sum(alpha[:, top:stop].float().sum().item() for top, stop in self._spans())
        return max(0.0, 1 - opaque / alpha.numel() / _WHITE.get(self.dtype, 1))


@dataclass
class Batch:
    """Images of one size. `restore` gives values like `x` the type and the axes of the input."""

    x: Tensor
    dtype: torch.dtype
    restore: Callable[[Tensor], Any]
    alpha: Tensor | None = None  # (B, 1, H, W), if it was kept and some pixel is not opaque

    @property
    def store(self) -> Callable[[Tensor], Tensor] | None:
        """How the input's type rounds, as the last pass takes it: None for 8 bits."""
        return None if self.dtype == torch.uint8 else self._round

    def _round(self, x: Tensor) -> Tensor:
        if self.dtype.is_floating_point:
            return x.to(self.dtype).to(x.dtype)
        return (x * _WHITE[self.dtype]).round_().div_(_WHITE[self.dtype])


def read(
    image: ImageLike,
    bounded: bool = True,
    check: bool = True,
    background: Colour = None,
    keep_alpha: bool = False,
) -> Batch:
    """Read one image, or one array of several.

    Transparency is laid over `background`, or white. With `keep_alpha`, colours stay as they are,
    and `restore` puts this image's alpha back.
    """
    source = Strips(image, background, bounded, keep_alpha, check=check)
    x, alpha = source.rows(0, source.size[0]), source.alpha if keep_alpha else None
    axes, last, has_alpha = source.axes, source.channels_last, source.has_alpha
    is_array, is_tensor = isinstance(image, np.ndarray | Tensor), isinstance(image, Tensor)
    pillow_has_8_bits = not is_array and (has_alpha or x.shape[1] > 1)
    dtype = torch.uint8 if source.dtype == torch.bool or pillow_has_8_bits else source.dtype
    is_reduced = source.dtype.itemsize > dtype.itemsize  # `restore` must not keep `source` alive

    def restore(y: Tensor) -> Picture:
        if has_alpha:
            y = torch.cat([y, torch.ones_like(y[:, :1]) if alpha is None else alpha], 1)
        y = (y if dtype.is_floating_point else (y * _WHITE[dtype]).round_()).to(dtype)
        y = y[(0,) * (4 - axes)]
        y = y.movedim(-3, -1).contiguous() if last else y
        if isinstance(image, np.ndarray | Tensor):
            return y if is_tensor else y.numpy()
        return _pil_image(y.squeeze(-1).numpy(), image, is_reduced)

    return Batch(x, dtype, restore, alpha)


def read_latents(latents: object) -> Batch:
    """Read signed latents, (C, H, W) or (B, C, H, W)."""
    raw = as_tensor(latents) if isinstance(latents, np.ndarray | Tensor) else None
    if raw is None or raw.ndim not in (3, 4) or not raw.is_floating_point():
        raise ValueError(
            "A latent target takes floating-point latents of shape (C, H, W) or (B, C, H, W), as "
            "the scheduler sees them but unpacked. For images, use BlockTarget.from_image."
        )

    def restore(y: Tensor) -> Picture:
        y = y.to(raw.dtype).reshape(raw.shape)
        return y if isinstance(latents, Tensor) else y.numpy()

    return Batch(working(raw).reshape(-1, *raw.shape[-3:]), raw.dtype, restore)


def as_tensor(array: object) -> Tensor:
    """`array` as a tensor, sharing its memory if torch can."""
    if isinstance(array, Tensor):
        return array
    values = np.asarray(array)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"Expected an array of numbers, got one of {values.dtype}.")
    return torch.from_numpy(np.require(values, values.dtype.newbyteorder("="), ["C", "W"]))


def working(x: Tensor) -> Tensor:
    """Float32, unless the user chose float64."""
    return x if x.dtype == torch.float64 else x.float()


def _raw(image: ImageLike, frame: int) -> tuple[Tensor, bool]:
    """The values as they are stored, and whether their channels come last."""
    if isinstance(image, str | os.PathLike):
        return as_tensor(decode_frame(Path(image), frame)), True
    if frame != 0:
        raise ValueError(
            "frame= picks a frame of a video file. Pass its path, or the frame itself."
        )
    if isinstance(image, Image.Image):
        return as_tensor(decode_pil(image)), True
    if not isinstance(image, np.ndarray | Tensor):
        raise TypeError(f"Expected a path, PIL image, array or tensor, got {type(image).__name__}.")
    raw = as_tensor(image)
    if not 2 <= raw.ndim <= 4 or raw.numel() == 0:
        raise ValueError(
            f"An image needs 2 to 4 axes, none of them empty; got {tuple(raw.shape)}. "
            "Pass the frames of a video as a batch."
        )
    return raw, raw.ndim > 2 and _channels_last(raw.shape, isinstance(image, Tensor))


def _channels_last(shape: torch.Size, is_tensor: bool) -> bool:
    """The channels are at the end that is 1 or 3 long or, failing that, 2 or 4 (with alpha)."""
    first, last = shape[-3], shape[-1]
    for counts in ((1, 3), (4, 2)):
        if (first in counts) != (last in counts):
            return last in counts
        if first in counts and len(shape) == 4:
            return not is_tensor  # diffusers' own convention
        if first in counts:
            break
    if len(shape) == 4 and min(first, last) > 4:  # the samples of a model with many channels
        return not is_tensor
    raise ValueError(
        f"Cannot tell the channel axis of an image of shape {tuple(shape)}: exactly one of its "
        "ends must be 1, 3 or 4 long. Pass (H, W), a (B, C, H, W) tensor or a (B, H, W, C) array."
    )


def _check_range(x: Tensor, name: str, bounded: bool) -> None:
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


def _colour(background: Colour) -> list[float]:
    """One value in [0, 1] for a grey, otherwise three."""
    given = "white" if background is None else background
    try:
        levels = np.array(ImageColor.getrgb(given) if isinstance(given, str) else given, ndmin=1)
    except ValueError:
        levels = np.array([])
    whole = levels.dtype.kind in "iu" and levels.shape in ((1,), (3,), (4,))
    if not (whole and levels.min() >= 0 and levels.max() <= 255 and (levels[3:] == 255).all()):
        raise ValueError(
            'background must be an opaque colour, such as "black", "#336699" or (51, 102, 153); '
            f"got {background!r}."
        )
    return (levels[: 1 if len(set(levels[:3])) == 1 else 3] / 255).tolist()


def _pil_image(
    samples: np.ndarray, source: PathLike | Image.Image, is_reduced: bool
) -> Image.Image:
    """With the metadata of `source` in its `info`, and a warning of what it cannot keep."""
    if isinstance(source, Image.Image):
        name, found = "the image", Metadata.of(source)
        has_more_frames = getattr(source, "is_animated", False) and not source.tell()
    else:
        name, found, has_more_frames = str(source), Metadata.of_file(Path(source)), False
    lost = [*found.uncopied]
    if is_reduced:
        lost.append("depth beyond 8 bits (out= saves a file that has it)")
    if has_more_frames:
        lost.append("further frames (pass the file's path for them)")
    if lost:
        warn(f"The result does not keep the {', '.join(lost)} of {name}.", name)
    image = Image.fromarray(samples)
    image.info.update(found.info)
    return image


# Lists, in which pictures may stand beside the paths of files and folders


def as_items(images: Inputs) -> list[ImageLike]:
    items = [*images] if isinstance(images, list | tuple) else [images]
    if not items:
        raise ValueError("The list of images is empty.")
    return items  # type: ignore[return-value]


def _is_folder(item: object) -> TypeGuard[PathLike]:
    return isinstance(item, str | os.PathLike) and Path(item).is_dir()


def names_a_folder(images: object) -> bool:
    return any(map(_is_folder, images if isinstance(images, list | tuple) else [images]))


def names_a_video(images: object) -> bool:
    return any(map(is_clip, images if isinstance(images, list | tuple) else [images]))


def listed(images: Inputs, is_one_clip: bool) -> list[ImageLike]:
    """With each folder's pictures and videos in its place: by name or, in a clip, by number."""
    items: list[ImageLike] = []
    for item in as_items(images):
        if _is_folder(item):
            files = [*image_files(item, videos=True)]
            items += sorted(files, key=counting_order) if is_one_clip else files
        else:
            items.append(item)
    return items


def open_items(items: Sequence[ImageLike]) -> list[Media]:
    files = iter(open_all([Path(one) for one in items if isinstance(one, str | os.PathLike)]))
    return [next(files) if isinstance(one, str | os.PathLike) else InMemory(one) for one in items]


class InMemory(Media):
    """One PIL image, array or tensor. An array may be a batch, which stands for frames."""

    path = Path("The image")

    def __init__(self, image: Picture):
        self._image, strips = image, Strips(image, keep_alpha=True)
        self.times, self.channels = [Fraction(0)] * (strips.shape[0] + 1), strips.shape[1]
        self.size, self.has_alpha = strips.size, strips.has_alpha
        self.bits = 16 if strips.dtype == torch.uint16 else 8  # floats are saved as diffusers does

    def frame(self, index: int, debands: bool = False) -> np.ndarray:
        image = self._image
        if not isinstance(image, Image.Image) and image.ndim == 4:
            image = image[index : index + 1]
        strips = Strips(image, keep_alpha=True)
        return strips._floats(strips._raw[0]).detach().cpu().float().numpy()

    @cached_property
    def metadata(self) -> Metadata:
        return Metadata.of(self._image) if isinstance(self._image, Image.Image) else Metadata()
