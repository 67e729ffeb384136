"""These are in finishing.py and report.py."""

# FORWARD
from .finishing import is_of_stopping
from .report import warn_if_left_far, watching_force

__all__ = ["is_of_stopping", "warn_if_left_far", "watching_force"]
