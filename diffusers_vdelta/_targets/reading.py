"""`Reading` is in target.py."""

# FORWARD
from .target import Reading

__all__ = ["Reading"]
