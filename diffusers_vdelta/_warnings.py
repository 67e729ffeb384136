"""The package's one warning class."""

import warnings
from collections.abc import Sequence


class VDeltaWarning(UserWarning):
    """A result may not be what was asked for. Filter it with "error" to make that fatal."""


def warn(message: str) -> None:
    """Warn on every occurrence: Python's once-a-place rule would let a second bad run pass."""
    warnings.warn_explicit(message, VDeltaWarning, "diffusers_vdelta", 0, "diffusers_vdelta")


def name_images(indices: Sequence[int]) -> str:
    more = f" and {len(indices) - 8} more" if len(indices) > 8 else ""
    return f"image{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:8]))}{more}"
