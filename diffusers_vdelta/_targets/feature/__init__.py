"""`FeatureTarget`, and the segmenters that give it shares."""

import sys

from . import segmenter, segments

# The pickles of earlier releases look for classes in modules of these names.
for _name, _module in {"colours": segments, "processor": segments, "learned": segmenter}.items():
    sys.modules[f"{__name__}.{_name}"] = _module
