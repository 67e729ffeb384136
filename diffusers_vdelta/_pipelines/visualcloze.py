"""VisualCloze samples a grid of examples, decodes its last row, and returns one cell of that."""

from diffusers import DiffusionPipeline
from torch import Tensor

from .._protocols import Variables


def _grid(pipe: DiffusionPipeline, arguments: Variables) -> tuple[list[list[list[int]]], list[int]]:
    """The height and width of each cell, and a 1 for each cell of the last row that is drawn."""
    grid = arguments["image"]
    grid = grid if isinstance(arguments["task_prompt"], str) else grid[0]
    return pipe.image_processor.preprocess_image(grid, pipe.vae_scale_factor)[1:]


def last_row(pipe: DiffusionPipeline, sample: Tensor, arguments: Variables) -> Tensor:
    z = pipe._unpack_latents(sample, _grid(pipe, arguments)[0], pipe.vae_scale_factor)[-1]
    return z / pipe.vae.config.scaling_factor + pipe.vae.config.shift_factor


def drawn_cell(pipe: DiffusionPipeline, arguments: Variables) -> tuple[float, float] | None:
    """Its left and right edge, as shares of the row. None if there are several."""
    sizes, drawn = _grid(pipe, arguments)
    widths, cell = [width for _, width in sizes[-1]], drawn.index(1)
    left, right = (sum(widths[:end]) / sum(widths) for end in (cell, cell + 1))
    return (left, right) if sum(drawn) == 1 else None
