"""The package's one warning class."""

import warnings


class VDeltaWarning(UserWarning):
    """A result may not be what was asked for. Filter it with "error" to make that fatal."""


def warn(message: str) -> None:
    """Warn on every occurrence: Python's once-a-place rule would let a second bad run pass."""
    warnings.warn_explicit(message, VDeltaWarning, "diffusers_vdelta", 0, "diffusers_vdelta")
