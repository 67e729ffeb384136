"""The paper's block model as a diffusers pipeline. docs/toy.md states the method."""

from ._bridge import bridge, project_each_step
from ._pipeline import ToyPipeline, block_image, compare, pixel_error
from ._scheduler import ToyScheduler, blur_within_blocks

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
