"""`BoundTarget` is in binding.py."""

# FORWARD
from .binding import BoundTarget

__all__ = ["BoundTarget"]
