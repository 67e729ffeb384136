"""`Windows` is in frames.py."""

# FORWARD
from .frames import Windows

__all__ = ["Windows"]
