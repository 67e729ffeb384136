"""A short name for reading a target of any kind."""

from .target import Target

from_dict = Target.from_dict
