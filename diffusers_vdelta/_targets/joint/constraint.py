"""The metrics of `a & b`."""

from ..._maths.metrics import join

__all__ = ["join"]
