"""Checks of arguments that several functions take."""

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
