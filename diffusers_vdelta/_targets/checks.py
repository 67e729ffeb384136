"""Checks of arguments that several functions take."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

DEFAULT_TOLERANCE = 0.16  # δ = 0.16 / m: the paper's 0.01 at its 16 blocks


def numbers(values: Any, name: str) -> Tensor:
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


def split_delta(delta: Any) -> tuple[Tensor, Tensor]:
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


def absolute_delta(delta: Any, w_ref: Tensor) -> Tensor:
    """δ as a tensor like `w_ref` that broadcasts to it, with percentages worked out."""
    absolute, relative = split_delta(delta)
    values = absolute.to(w_ref.dtype).to(w_ref.device)
    if relative.any():
        if relative.shape[-1:] not in ((), (1,), w_ref.shape[-1:]):
            raise ValueError(f"delta must be one value or {w_ref.shape[-1]}, got {delta!r:.60}.")
        values = values + relative.to(w_ref.dtype).to(w_ref.device) * w_ref
    return check_delta(values)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_version(version: Any, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f'"version" must be a whole number from 1, got {version!r}.')
    if version > newest:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {newest}. "
            "Upgrade diffusers-vdelta."
        )


def are_whole(values: Any, least: int) -> bool:
    """Whether a JSON value is a list of whole numbers from `least` up."""
    return isinstance(values, list) and all(type(n) is int and n >= least for n in values)
