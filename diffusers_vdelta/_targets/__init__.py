"""Targets: what is asked of an image, and how it is measured and corrected.

To write a kind of target, read the top of the first two:

    target.py      `Target`, which says what is asked, and `a & b`
    constraint.py  `Constraint`: one band, prepared for images of one size

A sampling step and the last correction go through these, whatever the kind:

    binding.py     `bind`: the constraints of a batch, which measure, steer and project it
    finishing.py   the last correction: correct for each band, round, check, and warn
    passes.py      finished images in the user's own types, a few at a time
    report.py      what that did to each image, for the log and the warnings

The public functions, which a run does not load:

    functions.py   `measure`, `shares`, `enforce`, `project` and `optimal_masses`
    saving.py      those on files

What they all share:

    frames.py      `Clip`, the container of frames, and `Windows`, the means along it
    mask.py        pixels that are not measured
    checks.py      arguments
    storage.py     how a target is frozen, saved, compared and printed

Each kind has a folder, which is imported only when it is used: block/, histogram/, feature/,
and clip/ for videos. Classes need only classes.py.
"""

import sys

from . import target

# The pickles of earlier releases look for `JointTarget` in a module of this name.
sys.modules[f"{__name__}.joint"] = sys.modules[f"{__name__}.joint.target"] = target
