"""Convert between a video's planes and RGB frames, and map the colours of such frames quickly.

`PixelFormat` converts by the video's own matrix and range. FFmpeg's default conversion is a grey
level too dark, and its 16-bit one misses white. Here, chroma is repeated on the way in and averaged
on the way out, so a round trip neither blurs nor shifts it.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import av
import av.filter
import numpy as np
import torch
from av import VideoFrame
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

UNSPECIFIED, BT709, BT601 = 2, 1, 6  # codes of ITU-T H.273
LIMITED, FULL = 1, 2
# The weights of red and blue in luma. Where a file names no matrix, FFmpeg has used BT.601's.
WEIGHTS = {BT709: (0.2126, 0.0722), 4: (0.30, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593)}
WEIGHTS |= dict.fromkeys((0, UNSPECIFIED, 3, 5, BT601), (0.299, 0.114))
_STRIP = 64  # rows that are converted together, so as to stay in the CPU's cache
_CELLS = 48  # along the short side, of the grid on which a value's surroundings are averaged
_STEPS = {"420": (2, 2), "422": (1, 2), "440": (2, 1), "411": (1, 4), "410": (4, 4)}
_PLANES = (1, 2, 0)  # the channel in each plane of RGB, which FFmpeg orders as GBR
_PLANAR = re.compile(r"(?:yuv[aj]?(4\d\d)p|gbra?p|gray)(?:(\d+)le)?")

# FFmpeg takes the table as a Hald image, whose nodes along an axis are a square number. With 49,
# every third node lies on an edge between 16 bins, which is where a histogram's curves bend.
_NODES, _SIDE = 7**2, 7**3
_COARSE = 3
_SURVEYED = 1 << 15  # pixels of a frame that show which colours it has
_FORMAT = "gbrpf32le"
# FFmpeg looks several pixels up at once, also past the end of a row, where a stray NaN becomes an
# index outside the table. So rows are filled up with black, to a multiple of this.
_VECTOR = 16


@dataclass(frozen=True)
class PixelFormat:
    """A planar format of FFmpeg's, such as "yuv420p10le" or "gbrap", and what its values mean."""

    name: str
    matrix: int = UNSPECIFIED
    is_full_range: bool = False

    @classmethod
    def of(cls, frame: VideoFrame) -> "PixelFormat":
        """The frame's own format, or the planar one that holds it without loss."""
        form, name = frame.format, frame.format.name
        is_full = frame.color_range == FULL or name.startswith("yuvj")
        is_full |= name.startswith("gray") and frame.color_range != LIMITED
        if not _PLANAR.fullmatch(name):
            alpha = "a" * (form.has_palette or any(part.is_alpha for part in form.components))
            depth = "16le" * (form.components[0].bits > 8)
            is_rgb = form.is_rgb or form.has_palette or len(form.components) < 3
            name = f"gbr{alpha}p{depth}" if is_rgb else f"yuv{alpha}444p{depth}"
        return cls(name, frame.colorspace, is_full)

    @cached_property
    def bits(self) -> int:
        match = re.search(r"(\d+)le", self.name)
        return int(match[1]) if match else 8

    @property
    def is_rgb(self) -> bool:
        return self.name.startswith("gbr")

    @property
    def has_alpha(self) -> bool:
        return self.name.startswith(("yuva", "gbra"))

    @cached_property
    def subsampling(self) -> str:
        match = re.search(r"(4\d\d)p", self.name)
        return match[1] if match else "444"

    @property
    def _steps(self) -> tuple[int, int]:
        """The rows and the columns that share a value of chroma."""
        return _STEPS.get(self.subsampling, (1, 1))

    @cached_property
    def _from_rgb(self) -> tuple[np.ndarray, np.ndarray]:
        """Y, Cb and Cr as stored are this matrix times RGB, plus this offset."""
        red, blue = WEIGHTS[self.matrix]
        luma, eye = np.array([red, 1 - red - blue, blue]), np.eye(3)
        rows = np.stack([luma, (eye[2] - luma) / (2 - 2 * blue), (eye[0] - luma) / (2 - 2 * red)])
        unit = 2 ** (self.bits - 8)
        if self.is_full_range:
            return rows * (2**self.bits - 1), np.array([0, 128, 128]) * unit
        return rows * np.array([[219], [224], [224]]) * unit, np.array([16, 128, 128]) * unit

    def _planes(self, frame: VideoFrame, debands: bool = False) -> list[np.ndarray]:
        if frame.format.name != self.name:
            frame = frame.reformat(format=self.name)
        planes = _arrays(frame, "u1" if self.bits == 8 else "<u2")
        if debands and not self.is_rgb:
            planes[1:3] = map(_debanded, planes[1:3])
        return planes

    def read(self, frame: VideoFrame, debands: bool) -> np.ndarray:
        """(C, H, W) float32. `Media` explains `debands`."""
        return self._to_rgb(self._planes(frame, debands), self._steps)

    def read_at(
        self, frame: VideoFrame, rows: np.ndarray, columns: np.ndarray, debands: bool
    ) -> np.ndarray:
        """`read(frame)[:, rows, columns]` for 2-D indices, without converting the other pixels."""
        coarse = rows // self._steps[0], columns // self._steps[1]
        planes = enumerate(self._planes(frame, debands))
        return self._to_rgb([p[coarse if i in (1, 2) else (rows, columns)] for i, p in planes])

    def _to_rgb(self, planes: list[np.ndarray], steps: tuple[int, int] = (1, 1)) -> np.ndarray:
        height, width = planes[0].shape
        result = np.empty((3 + self.has_alpha, height, width), np.float32)
        for channel, plane in zip((*_PLANES, 3), planes, strict=False):
            if self.is_rgb or channel == 3:
                np.divide(plane, np.float32(2**self.bits - 1), out=result[channel])
        if self.is_rgb:
            return result
        matrix, offset = self._from_rgb
        inverse, offset = np.linalg.inv(matrix).astype(np.float32), offset.astype(np.float32)
        for top in range(0, height, _STRIP):
            luma = (planes[0][top : top + _STRIP] - offset[0]) * inverse[0, 0]
            strip = result[:3, top : top + _STRIP]
            rows = slice(top // steps[0], (top + _STRIP) // steps[0])
            if len(planes) < 3:
                strip[:] = luma
            else:
                cb, cr = (
                    _repeat_columns(p[rows] - offset[1], steps[1])[:, :width] for p in planes[1:3]
                )
                chroma = cb * inverse[:, 1, None, None] + cr * inverse[:, 2, None, None]
                for first in range(steps[0]):
                    own = luma[first :: steps[0]]
                    np.add(own, chroma[:, : len(own)], out=strip[:, first :: steps[0]])
            strip.clip(0, 1, out=strip)
        return result

    def rounded(self, colours: np.ndarray) -> np.ndarray:
        """RGB colours (N, 3, pixels), each as it comes back from being stored in this format."""
        matrix = self._from_rgb[0].astype(np.float32)
        return (np.linalg.inv(matrix) @ np.rint(matrix @ colours)).clip(0, 1)

    def write(self, pixels: np.ndarray) -> VideoFrame:
        """The inverse of `read`."""
        frame, white = VideoFrame(pixels.shape[2], pixels.shape[1], self.name), 2**self.bits - 1
        if self.is_rgb:
            values = [pixels[channel] * white for channel in _PLANES]
        else:
            matrix, offset = (part.astype(np.float32) for part in self._from_rgb)
            coarse = _block_means(pixels[:3], self._steps)
            values = [
                np.einsum("c,chw->hw", row, x) + shift
                for row, shift, x in zip(matrix, offset, (pixels[:3], coarse, coarse), strict=True)
            ]
        values += [pixels[3] * white] if self.has_alpha else []
        for plane, value in zip(self._planes(frame), values, strict=True):
            plane[:] = np.rint(value, out=value).clip(0, white, out=value)
        return frame


class ColourLookup:
    """Applies a smooth map of colours to RGB frames of one size, through FFmpeg's 3-D table."""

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
            for plane, channel in zip(_arrays(given, "<f4"), _PLANES, strict=True):
                plane[:, : values.shape[2]], plane[:, values.shape[2] :] = values[channel], 0
            source.push(given)
        self._count += 1
        mapped = self._output.pull()
        assert isinstance(mapped, av.VideoFrame)
        green, blue, red = (plane[:, : x.shape[3]] for plane in _arrays(mapped, "<f4"))
        return torch.from_numpy(np.stack([red, green, blue], out=self._result))[None]


def _arrays(frame: VideoFrame, dtype: str) -> list[np.ndarray]:
    """Views of a frame's planes, without the padding of their rows."""
    return [
        np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


def _debanded(plane: np.ndarray) -> np.ndarray:
    """Each value moves towards its surroundings, by less than the half that rounding takes back."""
    image = Image.fromarray(plane.astype(np.float32))
    coarse = image.reduce(max(2, min(plane.shape) // _CELLS))
    coarse = coarse.resize([side // 2 + 1 for side in coarse.size], Image.Resampling.BILINEAR)
    pull = np.asarray(coarse.resize(image.size, Image.Resampling.BILINEAR)) - plane
    return pull / (1.02 + pull * pull) + plane


def _repeat_columns(x: np.ndarray, times: int) -> np.ndarray:
    return np.stack([x] * times, -1).reshape(len(x), -1) if times > 1 else x


def _block_means(x: np.ndarray, steps: tuple[int, int]) -> np.ndarray:
    """Over 2×2, 1×2 or single pixels. An odd last row or column stands for itself."""
    padding = [(0, 0), *((0, side % step) for side, step in zip(x.shape[1:], steps, strict=True))]
    x = np.pad(x, padding, "edge") if np.any(padding) else x
    x = x[:, ::2] + x[:, 1::2] if steps[0] > 1 else x
    x = x[:, :, ::2] + x[:, :, 1::2] if steps[1] > 1 else x
    return x / (steps[0] * steps[1])
