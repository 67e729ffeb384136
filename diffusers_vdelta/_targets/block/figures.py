"""A block target, and an image's deviation from it, on Matplotlib axes."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._projection import shares
from ..mask import resize_labels
from .partitions import GridBlocks
from .spec import Spec, make_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDE = 384  # pixels along each side of a drawn map


def _show(axis: "Axes", spec: Spec, values: Tensor, aspect: float, **style: Any) -> Any:
    """Paint each block with its row of `values`, and hatch what is ignored."""
    blocks, extent = spec.blocks, (0, aspect, 1, 0)
    if isinstance(blocks, GridBlocks):
        picture = values.unflatten(0, blocks.shape)
    else:
        picture = values[resize_labels(blocks.labels, (_SIDE, _SIDE)).long()]
    image = axis.imshow(picture.numpy(), extent=extent, interpolation="nearest", **style)
    if spec.ignore:
        stripes = (torch.arange(_SIDE) + torch.arange(_SIDE)[:, None]) // 8 % 2
        opaque = resize_labels(spec.ignore.ignored, (_SIDE, _SIDE))
        hatch = torch.stack([0.45 + 0.2 * stripes] * 3 + [opaque.float()], -1)
        axis.imshow(hatch.numpy(), extent=extent, interpolation="nearest")
    axis.set(xticks=[], yticks=[])
    return image


def _deltas(spec: Spec) -> tuple[float, float]:
    """The least and the greatest, of the blocks that are measured."""
    delta = spec.delta[..., spec.areas > 0]
    return delta.min().item(), delta.max().item()


def _tolerance(spec: Spec) -> str:
    low, high = _deltas(spec)
    return f"δ = {low:.3g}" if low == high else f"δ from {low:.2g} to {high:.2g}"


def draw(axis: "Axes", spec: Spec) -> None:
    """Each block in the mean colour that it is held near."""
    means = (spec.w_ref * spec.level[:, None] / spec.areas).nan_to_num(0)
    if spec.latent or len(means) not in (1, 3):
        means = means.mean(0, keepdim=True)
    if spec.latent or means.max() > 1:  # shares by hand say nothing of white, or give way to it
        means = means / means.max()
    blocks = spec.blocks
    own = 1 if isinstance(blocks, GridBlocks) else blocks.size[1] / blocks.size[0]
    _show(axis, spec, means.expand(3, -1).T.clamp(0, 1), spec.aspect or own)
    brightness = "free" if spec.exposure == "free" else f"{means.mean(0) @ spec.areas:.2f}"
    brightness += f" ± {spec.exposure:g}" if isinstance(spec.exposure, float) else ""
    axis.set_xlabel(_tolerance(spec) + f", brightness {brightness}" * (not spec.latent))


def draw_deviation(axis: "Axes", spec: Spec, x: Tensor) -> None:
    """w - w_ref of each block, in its worst channel. Lines on the colour bar mark the least δ."""
    x = x.detach().cpu().double()
    band = make_band([spec], x)
    off = (shares(band.sums(x)) - band.w_ref)[0]
    outside = int((off.abs() > (band.delta + band.slack)[0]).any(0).sum())
    off, delta = off.gather(0, off.abs().argmax(0, keepdim=True))[0], _deltas(spec)[0]
    top = max(off.abs().max().item(), min(2 * delta, 1 / len(off)), 1e-9)
    image = _show(axis, spec, off, x.shape[3] / x.shape[2], cmap="RdBu_r", vmin=-top, vmax=top)
    bar = axis.figure.colorbar(image, cax=axis.inset_axes((1.03, 0, 0.05, 1)))
    bar.ax.tick_params(labelsize="x-small")
    bar.ax.hlines([-delta, delta], 0, 1, color="black")
    axis.set_xlabel(f"w − w_ref: {outside} of {len(off)} beyond δ")
