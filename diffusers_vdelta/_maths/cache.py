"""Tensors that are worked out once, on first use."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

T = TypeVar("T")


class TensorCache:
    def __init__(self) -> None:
        self._kept: dict[Any, Any] = {}

    def kept(self, key: Any, make: Callable[[], T]) -> T:
        """`make()`, remembered in a form that is good in and out of inference mode."""
        if torch.compiler.is_compiling():
            return make()
        if key not in self._kept:
            with torch.inference_mode(False):
                self._kept[key] = make()
        return self._kept[key]
