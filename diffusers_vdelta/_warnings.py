"""The package's one warning class, and one warning for each cause."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple

_numbers: ContextVar[Sequence[int] | None] = ContextVar("numbers", default=None)
_muted = ContextVar("muted", default=False)
_held: ContextVar["HeldWarnings | None"] = ContextVar("held", default=None)
_FIGURES = re.compile(r"\b(\d[\d.]*|width|height)\b")  # these may differ within one cause


class VDeltaWarning(UserWarning):
    """A result may not be what was asked for. Filter it with "error" to make that fatal."""


def warn(message: str, file: object = "") -> None:
    """Warn on every occurrence: Python's once-a-place rule would let a second bad run pass.

    `file` is the one that `message` names, if a call may have to say the same of several.
    """
    if _muted.get():
        return
    if (waiting := _held.get()) is not None:
        waiting.add(message, str(file))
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


def name_images(indices: Sequence[int] | None = None) -> str:
    """None stands for all images that are being worked on."""
    return _name((_numbers.get() or [0]) if indices is None else _in_whole(indices))


def _name(indices: Sequence[int]) -> str:
    name = f"image{'s' * (len(indices) > 1)} {listed(indices)}"
    if (waiting := _held.get()) is not None:
        waiting.names[name] = indices
    return name


def listed(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:8])) + f" and {len(items) - 8} more" * (len(items) > 8)


class Message(NamedTuple):
    """A warning's text before and after the name of its images, or of its file."""

    before: str
    after: str
    images: Sequence[int]
    file: str

    @property
    def cause(self) -> str:
        text = self.before + self.after
        return _FIGURES.sub("", text) if self.images else text

    @property
    def is_miss(self) -> bool:
        """Whether it says that images are outside a band."""
        return bool(self.images) and "band" in self.cause


@dataclass
class HeldWarnings:
    """Warnings that wait for the end of a call, or until it is known which images are kept."""

    is_trial: bool
    names: dict[str, Sequence[int]] = field(default_factory=dict)  # what `name_images` has said
    messages: list[Message] = field(default_factory=list)

    def add(self, message: str, file: str) -> None:
        name = file or max((name for name in self.names if name in message), key=len, default="")
        before, _, after = message.partition(name) if name else (message, "", "")
        self.messages.append(Message(before, after, self.names.get(name, ()), file))

    @property
    def has_miss(self) -> bool:
        return any(one.is_miss for one in self.messages)

    def without_misses(self) -> "HeldWarnings":
        """For an attempt whose result the caller has checked itself."""
        return replace(self, messages=[one for one in self.messages if not one.is_miss])


@contextmanager
def held(is_trial: bool = True) -> Iterator[HeldWarnings]:
    token = _held.set(waiting := HeldWarnings(is_trial))
    try:
        yield waiting
    finally:
        _held.reset(token)


def is_trial() -> bool:
    """Whether the images that are being made may yet be dropped."""
    return (waiting := _held.get()) is not None and waiting.is_trial


@contextmanager
def gathered(said: set[str] | None = None) -> Iterator[None]:
    """Give one warning for each cause at the end, for all the images that it concerns.

    Work that goes on over several such blocks keeps in `said` the causes that it has warned of.
    """
    waiting, said = HeldWarnings(is_trial()), set() if said is None else said
    try:
        with held(waiting.is_trial) as waiting:
            yield
    finally:
        if _held.get() is None:  # or else the outer block wants to know of every image
            waiting.messages = [one for one in waiting.messages if one.cause not in said]
        said.update(one.cause for one in waiting.messages)
        release([(waiting, None)])


def release(parts: Sequence[tuple[HeldWarnings, Mapping[int, int] | None]]) -> None:
    """Give each warning once. A mapping renumbers the images that are kept; None keeps all."""
    causes: dict[str, list[Message]] = {}
    for waiting, numbers in parts:
        for one in waiting.messages:
            kept = (
                one.images if numbers is None else [numbers[i] for i in one.images if i in numbers]
            )
            if kept or not one.images:
                causes.setdefault(one.cause, []).append(one._replace(images=kept))
    for messages in causes.values():
        if _held.get() is None:
            warn(_merged(messages))
            continue
        for before, after, images, file in messages:  # the outer block merges them
            warn(before + (_name(images) if images else file) + after, file)


def _merged(messages: Sequence[Message]) -> str:
    first = messages[0]
    images = sorted({image for one in messages for image in one.images})
    text = first.before + (_name(images) if images else first.file) + first.after
    if files := [*dict.fromkeys(one.file for one in messages)][1:]:
        text += f" The same goes for {listed(files)}."
    if any(one[:2] != first[:2] for one in messages):
        text += f" The figures are those of {_name(first.images)}."
    return text
