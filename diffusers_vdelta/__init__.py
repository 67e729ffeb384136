"""Layout control for diffusers: every block of the image keeps its share of the light.

To read the code, start with _projection.py, which is the paper's mathematics, and _scheduler.py,
which applies it at each step.

Names load on first use, so that importing the package (and `vdelta --help`) is instant.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._diffusers.loading import allow_loading_by_name as _allow_loading_by_name
from ._warnings import VDeltaWarning

if TYPE_CHECKING:
    from ._callback import VDeltaCallback
    from ._constrain import constrain
    from ._diffusers.embedded import embedded_pipeline
    from ._diffusers.parts import describe_pipeline
    from ._diffusers.schedulers import describe_scheduler
    from ._log import VDeltaLog
    from ._projection import Metrics
    from ._scheduler import VDeltaScheduler
    from ._targets.block.target import BlockTarget
    from ._targets.classes import ClassTarget, ImageClassifier, class_weights, resample
    from ._targets.clip.target import ClipTarget
    from ._targets.constraint import Constraint
    from ._targets.feature.segmenter import LearnedSegments, Segmenter
    from ._targets.feature.target import FeatureTarget
    from ._targets.functions import enforce, measure, optimal_masses, project, shares
    from ._targets.histogram.target import HistogramTarget
    from ._targets.target import Target

    __version__: str

__all__ = [
    "BlockTarget",
    "ClassTarget",
    "ClipTarget",
    "Constraint",
    "FeatureTarget",
    "HistogramTarget",
    "ImageClassifier",
    "LearnedSegments",
    "Metrics",
    "Segmenter",
    "Target",
    "VDeltaCallback",
    "VDeltaLog",
    "VDeltaScheduler",
    "VDeltaWarning",
    "class_weights",
    "constrain",
    "describe_pipeline",
    "describe_scheduler",
    "embedded_pipeline",
    "enforce",
    "measure",
    "optimal_masses",
    "project",
    "resample",
    "shares",
]

_MODULES = {
    "._projection": ["Metrics"],
    "._callback": ["VDeltaCallback"],
    "._constrain": ["constrain"],
    "._diffusers.embedded": ["embedded_pipeline"],
    "._log": ["VDeltaLog"],
    "._scheduler": ["VDeltaScheduler"],
    "._targets.block.target": ["BlockTarget"],
    "._targets.classes": ["ClassTarget", "ImageClassifier", "class_weights", "resample"],
    "._targets.functions": ["enforce", "measure", "optimal_masses", "project", "shares"],
    "._targets.feature.segmenter": ["LearnedSegments", "Segmenter"],
    "._targets.feature.target": ["FeatureTarget"],
    "._targets.histogram.target": ["HistogramTarget"],
    "._targets.constraint": ["Constraint"],
    "._targets.target": ["Target"],
    "._targets.clip.target": ["ClipTarget"],
    "._diffusers.parts": ["describe_pipeline"],
    "._diffusers.schedulers": ["describe_scheduler"],
    # `from_pretrained` looks for this base class in the module that a saved scheduler names.
    "diffusers": ["SchedulerMixin"],
}

_allow_loading_by_name()


def _load(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("diffusers-vdelta")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(_import_module(module, __name__), name)
    if name.startswith("VDelta"):  # a saved pipeline names its class: VDeltaDDIMScheduler
        return _import_module("._scheduler", __name__).saved_class(name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # a checker would take any misspelt name for one of its own
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
