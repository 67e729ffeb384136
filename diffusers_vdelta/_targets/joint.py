"""The pickles of earlier releases look for `JointTarget` in `joint.target`."""

import sys

from . import target

sys.modules[f"{__name__}.target"] = target
