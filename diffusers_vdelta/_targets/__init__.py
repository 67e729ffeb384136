"""Targets: what is asked of an image, and how it is measured and corrected.

Each kind registers its saved format when it is defined. These imports make sure that
`Target.load` knows all the built-in ones.
"""

from .block.target import BlockTarget  # noqa: F401
from .clip.target import ClipTarget  # noqa: F401
from .histogram.target import HistogramTarget  # noqa: F401
