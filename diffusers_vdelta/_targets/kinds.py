"""The kinds of target that can be saved, and reading any of them."""

import json
from pathlib import Path
from typing import Any, TypeVar

from .._io.files import PathLike
from .block import storage
from .block.target import BlockTarget
from .clip.target import ClipTarget
from .histogram.target import HistogramTarget
from .joint.target import JointTarget
from .stored import StoredTarget
from .target import Target

Kind = TypeVar("Kind", bound=Target)

_KINDS: list[type[StoredTarget]] = [HistogramTarget, JointTarget, ClipTarget]


def from_dict(data: Any) -> Target:
    for kind in _KINDS:
        if isinstance(data, dict) and data.get("format") == kind._FORMAT:
            return kind._from_dict(data)
    return BlockTarget(storage.from_dict(data))


def load(path: PathLike) -> Target:
    """A saved target of any kind."""
    try:  # given bytes, `json` detects UTF-8, -16 and -32, with or without a byte-order mark
        data = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON; it may be truncated ({error}). Save the target again."
        ) from error
    try:
        return from_dict(data)
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"Cannot load the target in {path}: {error}") from error


def load_as(kind: type[Kind], path: PathLike) -> Kind:
    """For `kind.load`. What `histogram & blocks` saved is read by the classes of both."""
    target = load(path)
    if isinstance(target, JointTarget) and kind in (HistogramTarget, BlockTarget):
        return target  # type: ignore[return-value]
    if not isinstance(target, kind):
        found = "HistogramTarget" if isinstance(target, JointTarget) else type(target).__name__
        raise ValueError(f"{path} holds no {kind.__name__}. Read it with {found}.load.")
    return target
