"""`Reading` is in target.py."""

from .target import Reading

__all__ = ["Reading"]
