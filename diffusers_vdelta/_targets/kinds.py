"""Short names for reading a target of any kind."""

from .target import Target

from_dict, load = Target.from_dict, Target.load
