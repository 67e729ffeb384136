"""Reading and checking the arguments that several functions take."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeGuard

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._files.formats import pictures_in
from .._files.images import ImageLike, as_tensor

DEFAULT_TOLERANCE = 0.16  # δ = 0.16 / m: the paper's 0.01 at its 16 blocks

Numbers = float | Sequence["Numbers"] | np.ndarray | Tensor
Delta = (
    float | str | Sequence["Delta"] | Mapping[int | str, float | str] | np.ndarray | Tensor | None
)


def numbers(values: object, name: str) -> Tensor:
    """A float64 copy on the CPU."""
    if isinstance(values, Tensor):
        return values.detach().cpu().to(torch.float64, copy=True)
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be numbers in rows of equal length ({error}).") from error


def check_delta(delta: Tensor) -> Tensor:
    """δ with `inf`, like anything above 1, as 1: no share can be further off than that."""
    if not delta.is_meta and not (delta >= 0).all():
        raise ValueError(
            f"delta must be zero or more, not negative or NaN; got {delta.min().item():g}."
        )
    return delta.clamp_max(1)


def split_delta(delta: object) -> tuple[Tensor, Tensor]:
    """δ = absolute + relative · w_ref, from numbers and percentages such as "10%"."""
    if isinstance(delta, Tensor):
        return numbers(delta, "delta"), torch.zeros(delta.shape, dtype=torch.float64)
    absolute = np.array(delta, dtype=object)
    relative = np.zeros(absolute.shape)
    for index, item in np.ndenumerate(absolute):
        if isinstance(item, str) and item.strip().endswith("%"):
            if not (match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", item)):
                raise ValueError(
                    f'A delta in percent looks like "10%", and is not negative; got {item!r}.'
                )
            absolute[index], relative[index] = 0, float(match[1]) / 100
    return numbers(absolute.tolist(), "delta"), torch.from_numpy(relative)


def absolute_delta(delta: object, w_ref: Tensor) -> Tensor:
    """δ as a tensor like `w_ref` that broadcasts to it, with percentages worked out."""
    absolute, relative = split_delta(delta)
    values = absolute.to(w_ref.dtype).to(w_ref.device)
    if relative.any():
        if relative.shape[-1:] not in ((), (1,), w_ref.shape[-1:]):
            raise ValueError(f"delta must be one value or {w_ref.shape[-1]}, got {delta!r:.60}.")
        values = values + relative.to(w_ref.dtype).to(w_ref.device) * w_ref
    return check_delta(values)


def read_band(w_ref: object, delta: object) -> tuple[Tensor, Tensor]:
    """Shares, (m,) or (K, m), and a tolerance for each: checked, in float64 on the CPU."""
    w = numbers(w_ref, "w_ref")
    if w.ndim == 3 and len(w) == 1:  # the statistics of one image
        w = w[0]
    if w.ndim not in (1, 2) or not w.numel():
        raise ValueError(f"w_ref must have shape (m,) or (K, m), got {tuple(w.shape)}.")
    sums = w.sum(-1, keepdim=True)
    if not (w.min() >= -1e-6 and ((sums - 1).abs() < 0.02).all()):
        raise ValueError(
            "w_ref must be shares: not negative, not NaN, and with a sum of one along the last "
            "axis. Divide it by its sum; for one quantity q in [0, 1], give q and 1 - q."
        )
    w = w.clamp_min(0) if (sums - 1).abs().max() < 1e-9 else w.clamp_min(0) / sums
    values = absolute_delta(DEFAULT_TOLERANCE / w.shape[-1] if delta is None else delta, w)
    if values.shape not in ((), w.shape[-1:], w.shape):
        raise ValueError(
            f"delta must be one number, or one for each of the {w.shape[-1]} shares; got shape "
            f"{tuple(values.shape)}."
        )
    return w, values.expand_as(w).clone()


def each_image(images: ImageLike | Iterable[ImageLike]) -> Iterable[ImageLike]:
    """The items of a folder, a video, a batch or an iterable."""
    if isinstance(images, str | os.PathLike):
        return pictures_in(images)
    if isinstance(images, np.ndarray | Tensor):
        grey_stack = images.ndim == 3 and min(images.shape[0], images.shape[2]) > 4
        return [*as_tensor(images)] if grey_stack else [images]
    return [images] if isinstance(images, Image.Image) else images


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_version(version: object, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f'"version" must be a whole number from 1, got {version!r}.')
    if version > newest:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {newest}. "
            "Upgrade diffusers-vdelta."
        )


def are_whole(values: object, least: int) -> TypeGuard[list[int]]:
    """Whether a JSON value is a list of whole numbers from `least` up."""
    return isinstance(values, list) and all(type(n) is int and n >= least for n in values)
