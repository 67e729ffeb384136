"""The heat map of `vdelta score`."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from .._plots import save
from .._targets.block.partition import Grid
from .._targets.histogram.band import ROWS
from .._targets.mask import resize_labels
from .totals import Pool

_SIDE = 1024


def draw_heatmap(pools: Sequence[Pool], path: Path) -> None:
    """A panel for each set of blocks or bins. The colour bar marks the tightest δ."""
    figure = Figure(figsize=(5.5 * len(pools), 4.5), layout="constrained")
    for axis, pool in zip(figure.subplots(1, len(pools), squeeze=False)[0], pools, strict=True):
        blocks, deviation, delta = pool.blocks, pool.deviation, pool.delta.min().item()
        if blocks is None:
            picture, part = deviation, "bin"
        elif isinstance(blocks, Grid):
            picture, part = deviation[0].view(blocks.shape), "block"
        else:
            height, width = (max(1, n * _SIDE // max(_SIDE, *blocks.size)) for n in blocks.size)
            labels = resize_labels(blocks.labels, (height, width))
            picture, part = deviation[0][labels.long()], "region"
        top = max(deviation.max().item(), 1.1 * delta, 1e-12)
        image = axis.imshow(picture, cmap="magma", vmin=0, vmax=top, interpolation="nearest")
        axis.set_title(f"Mean |w - w_ref| of each {part}; δ = {delta:.3g}")
        axis.locator_params(integer=True)
        if blocks is None:
            axis.set_aspect("auto")
        if blocks is None and len(picture) in (1, 4):
            axis.set_yticks(range(len(picture)), ROWS[:4] if len(picture) > 1 else ROWS[4:])
        figure.colorbar(image).ax.axhline(delta, color="cyan")
    save(figure, path)
