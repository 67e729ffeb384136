"""The heat map of `vdelta score`."""

from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from .._logging.figures import save
from .._targets.block.partitions import GridBlocks
from .._targets.block.spec import Spec


def draw_heatmap(spec: Spec, deviation: Tensor, path: Path) -> None:
    """`deviation` has one value for each block. The colour bar marks the tightest δ."""
    blocks, delta = spec.blocks, spec.delta.min().item()
    is_grid = isinstance(blocks, GridBlocks)
    picture = (
        deviation.view(blocks.shape)
        if isinstance(blocks, GridBlocks)
        else deviation[blocks.labels.long()]
    )
    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    axis = figure.subplots()
    top = max(deviation.max().item(), 1.1 * delta, 1e-12)
    image = axis.imshow(picture, cmap="magma", vmin=0, vmax=top, interpolation="nearest")
    axis.set_title(f"Mean |w - w_ref| of each {'block' if is_grid else 'region'}; δ = {delta:.3g}")
    axis.locator_params(integer=True)
    figure.colorbar(image).ax.axhline(delta, color="cyan")
    save(figure, path)
