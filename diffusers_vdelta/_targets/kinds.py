"""The kinds of target that can be saved, and reading any of them."""

from typing import Any

from .block import storage
from .block.target import BlockTarget
from .target import Target


def from_dict(data: Any) -> Target:
    return BlockTarget(storage.from_dict(data))
