"""`each_image` is in checks.py."""

# FORWARD
from .checks import each_image

__all__ = ["each_image"]
