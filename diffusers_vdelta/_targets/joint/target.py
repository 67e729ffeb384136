"""The pickles of earlier releases name `JointTarget` in this module."""

from ..target import JointTarget

__all__ = ["JointTarget"]
