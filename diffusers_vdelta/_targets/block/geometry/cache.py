"""Tensors that are worked out once, on first use."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch

T = TypeVar("T")


class TensorCache:
    def __init__(self) -> None:
        self._cache: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, remembered in a form that is good in and out of inference mode."""
        if torch.compiler.is_compiling():
            return make()
        if key not in self._cache:
            with torch.inference_mode(False):
                self._cache[key] = make()
        return self._cache[key]
