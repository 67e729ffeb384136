"""Arguments that give a value for each block."""

import math
from collections.abc import Mapping
from numbers import Real

import torch
from torch import Tensor

from ..checks import DEFAULT_TOLERANCE, check_delta, numbers, split_delta
from .advice import check_width
from .partitions import Blocks, RegionBlocks


def _in_order(values: object, blocks: Blocks, name: str, default: float | None = None) -> object:
    """A dict by the labels of regions, as a list."""
    if not isinstance(values, Mapping):
        return values
    names = blocks.names if isinstance(blocks, RegionBlocks) else ()
    values = {k.lower() if isinstance(k, str) else k: v for k, v in values.items()}
    if values.keys() - set(names) or (default is None and set(names) - values.keys()):
        raise ValueError(
            f"{name}: got the labels {list(values)}, but the label map has {list(names)}."
        )
    return [values.get(label, default) for label in names]


def _flat(array: Tensor, blocks: Blocks, name: str) -> Tensor:
    if array.shape not in (blocks.shape, (math.prod(blocks.shape),)):
        raise ValueError(
            f"{name}: expected one value for each block, in shape {blocks.shape}; "
            f"got shape {tuple(array.shape)}."
        )
    return array.flatten()


def read_masses(masses: object, blocks: Blocks) -> Tensor:
    """(m,) from an array or, for regions, from a dict by label."""
    name = "The masses"
    masses = _flat(numbers(_in_order(masses, blocks, name), name), blocks, name)
    if not (masses.isfinite().all() and masses.min() >= 0 and masses.max() > 0):
        raise ValueError("The masses must be finite and non-negative, and not all zero.")
    return masses


def read_delta(delta: object, blocks: Blocks, w_ref: Tensor) -> Tensor:
    """(m,); or (K, m) for a percentage of the shares `w_ref` of several channels."""
    m = w_ref.shape[-1]
    if delta is None:
        return torch.full((m,), DEFAULT_TOLERANCE / m, dtype=torch.float64)
    absolute, relative = (
        _flat(part if part.ndim else part.expand(m), blocks, "delta")
        for part in split_delta(_in_order(delta, blocks, "delta", DEFAULT_TOLERANCE / m))
    )
    values = check_delta((absolute + relative * w_ref).squeeze(0) if relative.any() else absolute)
    check_width(values, w_ref)
    return values


def read_exposure(exposure: object, name: str = "exposure") -> str | float:
    if isinstance(exposure, str) and exposure in ("match", "free"):
        return exposure
    if isinstance(exposure, Real) and not isinstance(exposure, bool) and 0 <= float(exposure) <= 1:
        return float(exposure)
    raise ValueError(
        f"{name} must be one of 'match', 'free', or how far the mean brightness may be from the "
        f"reference's, from 0 to 1 (0.02 is five grey levels); got {exposure!r}."
    )
