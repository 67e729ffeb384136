"""The package's one warning class."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_numbers: ContextVar[Sequence[int] | None] = ContextVar("numbers", default=None)
_muted = ContextVar("muted", default=False)


class VDeltaWarning(UserWarning):
    """A result may not be what was asked for. Filter it with "error" to make that fatal."""


def warn(message: str) -> None:
    """Warn on every occurrence: Python's once-a-place rule would let a second bad run pass."""
    if not _muted.get():
        warnings.warn_explicit(message, VDeltaWarning, "diffusers_vdelta", 0, "diffusers_vdelta")


@contextmanager
def muted() -> Iterator[None]:
    """For a trial whose result the caller checks. Unlike a filter, it spares other threads."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


@contextmanager
def numbered(indices: Sequence[int]) -> Iterator[None]:
    """While a part of a batch is worked on, name its images by their `indices` in the whole."""
    token = _numbers.set(_in_whole(indices))
    try:
        yield
    finally:
        _numbers.reset(token)


def _in_whole(indices: Sequence[int]) -> Sequence[int]:
    numbers = _numbers.get()
    return indices if numbers is None else [numbers[i] for i in indices]


def name_images(indices: Sequence[int]) -> str:
    indices = _in_whole(indices)
    more = f" and {len(indices) - 8} more" if len(indices) > 8 else ""
    return f"image{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:8]))}{more}"
