"""Apply a smooth map of colours to whole frames through a 3-D lookup table, in FFmpeg."""

from collections.abc import Callable
from fractions import Fraction

import av
import av.filter
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .planes import arrays

# FFmpeg takes the table as a Hald image, whose nodes along an axis are a square number. With 49,
# every third node lies on an edge between 16 bins, which is where a histogram's curves bend.
_NODES, _SIDE = 7**2, 7**3
_COARSE = 3
_SURVEYED = 1 << 15  # pixels of a frame that show which colours it has
_FORMAT = "gbrpf32le"
# FFmpeg looks several pixels up at once, also past the end of a row, where a stray NaN becomes an
# index outside the table. So rows are filled up with black, to a multiple of this.
_VECTOR = 16
_PLANES = (1, 2, 0)  # the channel in each plane


class ColourLookup:
    """For RGB frames of one size."""

    def __init__(self, height: int, width: int):
        steps = torch.linspace(0, 1, _NODES, dtype=torch.float32, device="cpu")
        self._nodes = torch.stack(torch.meshgrid(steps, steps, steps, indexing="ij")[::-1])
        coarse = torch.eye(_NODES // _COARSE + 1, dtype=torch.float32, device="cpu")
        self._between = interpolate(coarse[None], _NODES, mode="linear", align_corners=True)[0]
        self._graph, self._count = av.filter.Graph(), 0
        # New memory for each frame would cost as much time as the lookup itself.
        self._result = np.empty((3, height, width), np.float32)
        sizes = (width + -width % _VECTOR, height), (_SIDE, _SIDE)
        self._given = [av.VideoFrame(*size, _FORMAT) for size in sizes]
        self._inputs = [
            self._graph.add_buffer(width=w, height=h, format=_FORMAT, time_base=Fraction(1))
            for w, h in sizes
        ]
        lookup, self._output = self._graph.add("haldclut"), self._graph.add("buffersink")
        for index, source in enumerate(self._inputs):
            source.link_to(lookup, 0, index)
        lookup.link_to(self._output)
        self._graph.configure()

    def _table(self, change: Callable[[Tensor], Tensor], frame: np.ndarray) -> Tensor:
        """`change` is worked out at the nodes around the frame's colours, and at a coarse grid
        that fills in the rest."""
        stride = max(1, int((frame[0].size / _SURVEYED) ** 0.5))
        red, green, blue = (frame[:, ::stride, ::stride] * (_NODES - 1)).astype(np.intp)
        used = np.zeros((_NODES,) * 3, bool)
        used[blue, green, red] = True
        for axis in range(3):  # each cell's far corners too
            used |= np.roll(used, 1, axis)
        index = torch.from_numpy(np.flatnonzero(used))
        coarse = self._nodes[:, ::_COARSE, ::_COARSE, ::_COARSE]
        colours = torch.cat([coarse.flatten(1), self._nodes.flatten(1)[:, index]], 1)
        mapped = change(colours[None, :, None])[0, :, 0]
        rough, fine = mapped.split([coarse[0].numel(), len(index)], 1)
        table = rough.reshape(coarse.shape)
        for _ in range(3):  # each axis in turn comes last, and is interpolated
            table = table.movedim(1, -1) @ self._between
        return table.view(3, -1).index_copy_(1, index, fine).view(3, _SIDE, _SIDE)

    def apply(self, change: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Nearly `change(x)`, for one frame (1, 3, H, W) in [0, 1]. The next call reuses it."""
        frame = x[0].numpy()
        pictures = (frame, self._table(change, frame).numpy())
        for source, given, values in zip(self._inputs, self._given, pictures, strict=True):
            given.pts = self._count
            for plane, channel in zip(arrays(given, "<f4"), _PLANES, strict=True):
                plane[:, : values.shape[2]], plane[:, values.shape[2] :] = values[channel], 0
            source.push(given)
        self._count += 1
        mapped = self._output.pull()
        assert isinstance(mapped, av.VideoFrame)
        green, blue, red = (plane[:, : x.shape[3]] for plane in arrays(mapped, "<f4"))
        return torch.from_numpy(np.stack([red, green, blue], out=self._result))[None]
