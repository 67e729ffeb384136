"""`VDeltaLog.sheet`: the target, the result and the pixel pass, side by side."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._targets.binding import bind
from .._targets.target import Target
from .passes import Pass

_TITLES = ("target", "result", "deviation before the pass", "deviation", "what the pass changed")


def _show(axis: Axes, image: Tensor) -> None:
    pixels = image[:3].expand(3, -1, -1) if len(image) != 2 else image[:1].expand(3, -1, -1)
    axis.imshow(pixels.clamp(0, 1).permute(1, 2, 0).numpy())
    axis.set(xticks=[], yticks=[])


def _deviation(axis: Axes, target: Target, thumbnails: Tensor) -> None:
    """Draw whichever of the two thumbnails deviates less: shrinking distorted the other more."""
    try:
        worst = [bind(target, x).measure(x).max_deviation.item() for x in thumbnails.split(1)]
        target.draw_deviation(axis, thumbnails.split(1)[worst.index(min(worst))])
    except ValueError:
        axis.text(0.5, 0.5, "too fine for\na thumbnail", ha="center", va="center")
        axis.set_axis_off()


def draw_sheet(done: Pass, worst: list[float]) -> Figure:
    """A row for each image that `done` has kept. `worst` is each result's largest deviation."""
    height, width = done.shown[0].after.shape[-2:]
    row = 2.3 * min(max(height / width, 0.5), 1.5) + 0.5
    figure = Figure(figsize=(13.5, row * len(done.shown) + 0.3), layout="constrained")
    grid = figure.subplots(len(done.shown), len(_TITLES), squeeze=False)
    for axes, shown in zip(grid, done.shown, strict=True):
        target = done.target_of(shown.image)
        before, after = shown.before.cpu() / 255, shown.after.cpu() / 255
        change, clipped, _ = done.values[:, shown.image].tolist()
        target.draw(axes[0])
        _show(axes[1], after[0])
        axes[1].set_xlabel(f"image {shown.image}: {clipped:.0%} clipped")
        _deviation(axes[2], target, before)
        _deviation(axes[3], target, after)
        if shown.is_shrunk:  # a block at the band's edge can seem to be beyond it
            exact = f"\nlargest at full size: {worst[shown.image]:.3g}" if worst else ""
            axes[2].set_xlabel("from a thumbnail")
            axes[3].set_xlabel(f"from a thumbnail{exact}")
        _show(axes[4], 0.5 + 2 * (after[0] - before[0]))
        axes[4].set_xlabel(f"mean {255 * change:.1f} of 255\n(shown ×2; grey is none)")
    for axis, title in zip(grid[0], _TITLES, strict=True):
        axis.set_title("\n".join(filter(None, (title, axis.get_title()))))
    return figure
