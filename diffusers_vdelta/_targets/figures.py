"""`draw_shares` is in target.py."""

# FORWARD
from .target import draw_shares

__all__ = ["draw_shares"]
