"""The paper's block model as a diffusers pipeline. docs/toy.md states the method."""

from ._bridge import bridge, project_each_step
from ._experiment import compare, pixel_error
from ._images import block_image, blur_within_blocks
from ._pipeline import ToyPipeline
from ._scheduler import ToyScheduler

__all__ = [
    "ToyPipeline",
    "ToyScheduler",
    "block_image",
    "blur_within_blocks",
    "bridge",
    "compare",
    "pixel_error",
    "project_each_step",
]
