"""These are in sample.py."""

# FORWARD
from .sample import NeedsEveryPixel, in_turn

__all__ = ["NeedsEveryPixel", "in_turn"]
