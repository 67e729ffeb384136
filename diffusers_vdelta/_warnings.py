"""The package's one warning class."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

_numbers: ContextVar[Sequence[int] | None] = ContextVar("numbers", default=None)
_muted = ContextVar("muted", default=False)
_held: ContextVar["HeldWarnings | None"] = ContextVar("held", default=None)


class VDeltaWarning(UserWarning):
    """A result may not be what was asked for. Filter it with "error" to make that fatal."""


def warn(message: str) -> None:
    """Warn on every occurrence: Python's once-a-place rule would let a second bad run pass."""
    if _muted.get():
        return
    if (waiting := _held.get()) is not None:
        waiting.add(message)
    else:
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
    name = f"image{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:8]))}{more}"
    if (waiting := _held.get()) is not None:
        waiting.names[name] = indices
    return name


@dataclass
class HeldWarnings:
    """Warnings that wait until it is known which images are kept."""

    names: dict[str, Sequence[int]] = field(default_factory=dict)  # what `name_images` has said
    # Each is its text before and after the name of its images, and their indices.
    messages: list[tuple[str, str, Sequence[int]]] = field(default_factory=list)

    def add(self, message: str) -> None:
        name = max((name for name in self.names if name in message), key=len, default=None)
        before, _, after = message.partition(name) if name else (message, "", "")
        self.messages.append((before, after, self.names[name] if name else ()))


@contextmanager
def held() -> Iterator[HeldWarnings]:
    token = _held.set(waiting := HeldWarnings())
    try:
        yield waiting
    finally:
        _held.reset(token)


def is_holding() -> bool:
    return _held.get() is not None


def release(parts: Sequence[tuple[HeldWarnings, Mapping[int, int] | None]]) -> None:
    """Give each warning once. A mapping renumbers the images that are kept; None keeps all."""
    messages: dict[tuple[str, str], set[int]] = {}
    for waiting, numbers in parts:
        for before, after, images in waiting.messages:
            kept = images if numbers is None else [numbers[i] for i in images if i in numbers]
            if kept or not images:
                messages.setdefault((before, after), set()).update(kept)
    for (before, after), named in messages.items():
        warn(before + (name_images(sorted(named)) if named else "") + after)
