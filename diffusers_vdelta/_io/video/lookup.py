"""Apply a smooth map of colours to whole frames through a 3-D lookup table, in FFmpeg."""

from fractions import Fraction

import av
import av.filter
import numpy as np

from .planes import arrays

_LEVEL = 6  # of a Hald image, which has `_LEVEL`² nodes along each axis
_FORMAT = "gbrpf32le"
_PLANES = (1, 2, 0)  # the channel in each plane


class ColourLookup:
    """For frames of one size. `nodes`, (3, 216, 216), are the colours at which a table is given."""

    def __init__(self, size: tuple[int, int]):
        side, steps = _LEVEL**3, np.linspace(0, 1, _LEVEL**2, dtype=np.float32)
        grid = np.meshgrid(steps, steps, steps, indexing="ij")
        self.nodes = np.stack(grid[::-1]).reshape(3, side, side)
        self._graph, self._count = av.filter.Graph(), 0
        self._inputs = [
            self._graph.add_buffer(width=w, height=h, format=_FORMAT, time_base=Fraction(1))
            for h, w in (size, (side, side))
        ]
        lookup, self._output = self._graph.add("haldclut"), self._graph.add("buffersink")
        for index, source in enumerate(self._inputs):
            source.link_to(lookup, 0, index)
        lookup.link_to(self._output)
        self._graph.configure()

    def apply(self, frame: np.ndarray, table: np.ndarray) -> np.ndarray:
        """`frame` is (3, H, W), and `table` is what `nodes` become."""
        for source, values in zip(self._inputs, (frame, table), strict=True):
            given = av.VideoFrame(values.shape[2], values.shape[1], _FORMAT)
            given.pts = self._count
            for plane, channel in zip(arrays(given, "<f4"), _PLANES, strict=True):
                plane[:] = values[channel]
            source.push(given)
        self._count += 1
        mapped = self._output.pull()
        assert isinstance(mapped, av.VideoFrame)
        green, blue, red = arrays(mapped, "<f4")
        return np.stack([red, green, blue])
