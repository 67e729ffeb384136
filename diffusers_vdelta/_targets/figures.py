"""The default pictures of a target, on Matplotlib axes."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_shares(axis: "Axes", w_ref: Tensor, delta: Tensor, w: Tensor | None = None) -> None:
    """A bar for each reference share, with its tolerance, and a dot for each of the shares `w`."""
    w_ref, delta = w_ref.flatten().cpu(), delta.flatten().cpu()
    places, reach = range(len(w_ref)), torch.stack([w_ref, 1 - w_ref]).minimum(delta).clamp_min(0)
    axis.bar(places, w_ref.numpy(), yerr=reach.numpy(), color="0.8", label="w_ref ± δ")
    if w is not None:
        axis.plot(places, w.flatten().cpu().numpy(), "o", color="tab:red", label="the image")
    axis.locator_params("x", integer=True)
    axis.set_ylabel("share")
    axis.legend(fontsize="x-small")


def panels(axis: "Axes", count: int) -> list["Axes"]:
    """Divide `axis` from top to bottom."""
    axis.set_axis_off()
    height = 1 / (1.5 * count - 0.5)
    return [axis.inset_axes((0, 1 - (1.5 * i + 1) * height, 1, height)) for i in range(count)]
