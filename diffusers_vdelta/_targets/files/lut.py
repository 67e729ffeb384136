"""Save a correction as a 3D lookup table, in the .cube format that editors read."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..._io.files import write_text
from ..clip.correction import Correction
from ..clip.steps import NeedsEveryPixel, in_turn

_NODES = 33
_FRAMES = 32  # at most, whose tables are compared
_TOLERANCE = 2  # grey levels, by which the table may miss a frame's mean pixel


def _looked_up(table: Tensor, x: Tensor) -> Tensor:
    """`table` is (1, 3, blue, green, red), and `x` is (1, 3, H, W)."""
    return grid_sample(table, 2 * x.movedim(1, -1)[:, None] - 1, align_corners=True)[:, :, 0]


def save_lut(correction: Correction, path: Path) -> str:
    """Returns why one table cannot hold the correction, or "" if it was saved."""
    sample, steps = correction.sample, torch.linspace(0, 1, _NODES)
    nodes = torch.stack(torch.meshgrid(steps, steps, steps, indexing="ij")[::-1])[None]
    tables, frames, stride = [], [], -(-sample.length // _FRAMES)
    try:
        for index, own in enumerate(correction.steps()):
            if not all(step.is_colour_map for step in own):
                raise NeedsEveryPixel
            if index % stride == 0 and index not in correction.fades:
                colours = nodes.reshape(1, sample.like.shape[1], -1, _NODES)
                tables.append(in_turn(own, colours).view(nodes.shape))
                frames.append(sample.read(slice(index, index + 1)).expand(-1, 3, -1, -1))
    except NeedsEveryPixel:
        return (
            "the correction depends on where a pixel is, and not on its colour alone. Use --kind "
            "histogram, without --exact."
        )
    table = torch.stack(tables or [nodes]).mean(0)
    gaps = (_looked_up(own - table, x).abs().mean() for own, x in zip(tables, frames, strict=True))
    if (gap := 255 * max(gaps, default=0)) > _TOLERANCE:
        return (
            f"the correction changes from frame to frame, and one table would be {gap:.0f} levels "
            "off in some. Correct one frame, or a part of the clip with a steady cast."
        )
    rows = (" ".join(f"{v:.6f}" for v in row) for row in table.view(3, -1).T.tolist())
    write_text(path, "\n".join([f"LUT_3D_SIZE {_NODES}", *rows, ""]))
    return ""
