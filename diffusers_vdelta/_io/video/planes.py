"""Convert between a video's planes and RGB frames, by the video's own matrix and range.

FFmpeg's default conversion is a grey level too dark, and its 16-bit one misses white. Here, chroma
is repeated on the way in and averaged on the way out, so a round trip neither blurs nor shifts it.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from av import VideoFrame

UNSPECIFIED, BT709, BT601 = 2, 1, 6  # codes of ITU-T H.273
LIMITED, FULL = 1, 2
# The weights of red and blue in luma. Where a file names no matrix, FFmpeg has used BT.601's.
WEIGHTS = {BT709: (0.2126, 0.0722), 4: (0.30, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593)}
WEIGHTS |= dict.fromkeys((0, UNSPECIFIED, 3, 5, BT601), (0.299, 0.114))
_STEPS = {"420": (2, 2), "422": (1, 2), "440": (2, 1), "411": (1, 4), "410": (4, 4)}
_PLANAR = re.compile(r"(?:yuv[aj]?(4\d\d)p|gbra?p|gray)(?:(\d+)le)?")


def arrays(frame: VideoFrame, dtype: str) -> list[np.ndarray]:
    """Views of a frame's planes, without the padding of their rows."""
    return [
        np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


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

    def _planes(self, frame: VideoFrame) -> list[np.ndarray]:
        if frame.format.name != self.name:
            frame = frame.reformat(format=self.name)
        return arrays(frame, "u1" if self.bits == 8 else "<u2")

    def read(self, frame: VideoFrame) -> np.ndarray:
        """(C, H, W) float32."""
        return self._to_rgb(self._planes(frame), self._steps)

    def read_at(self, frame: VideoFrame, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`read(frame)[:, rows, columns]` for 2-D indices, without converting the other pixels."""
        coarse = rows // self._steps[0], columns // self._steps[1]
        planes = enumerate(self._planes(frame))
        return self._to_rgb([p[coarse if i in (1, 2) else (rows, columns)] for i, p in planes])

    def _to_rgb(self, planes: list[np.ndarray], steps: tuple[int, int] = (1, 1)) -> np.ndarray:
        height, width = planes[0].shape
        result = np.empty((3 + self.has_alpha, height, width), np.float32)
        white = np.float32(2**self.bits - 1)
        for channel, plane in zip((1, 2, 0, 3), planes, strict=False):
            if self.is_rgb or channel == 3:
                np.divide(plane, white, out=result[channel])
        if self.is_rgb:
            return result
        matrix, offset = self._from_rgb
        inverse = np.linalg.inv(matrix).astype(np.float32)
        luma = (planes[0] - np.float32(offset[0])) * inverse[0, 0]
        if len(planes) < 3:
            result[:] = luma
        else:
            cb, cr = (plane - np.float32(offset[1]) for plane in planes[1:3])
            for colour, (_, of_cb, of_cr) in zip(result, inverse, strict=False):
                chroma = _repeat_columns(cb * of_cb + cr * of_cr, steps[1])[:, :width]
                for first in range(steps[0]):
                    rows = luma[first :: steps[0]]
                    np.add(rows, chroma[: len(rows)], out=colour[first :: steps[0]])
        return result.clip(0, 1, out=result)

    def write(self, pixels: np.ndarray) -> VideoFrame:
        """The inverse of `read`."""
        frame, white = VideoFrame(pixels.shape[2], pixels.shape[1], self.name), 2**self.bits - 1
        if self.is_rgb:
            values = [pixels[channel] * white for channel in (1, 2, 0)]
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


def _repeat_columns(x: np.ndarray, times: int) -> np.ndarray:
    return np.stack([x] * times, -1).reshape(len(x), -1) if times > 1 else x


def _block_means(x: np.ndarray, steps: tuple[int, int]) -> np.ndarray:
    """Over 2×2, 1×2 or single pixels. An odd last row or column stands for itself."""
    padding = [(0, 0), *((0, side % step) for side, step in zip(x.shape[1:], steps, strict=True))]
    x = np.pad(x, padding, "edge") if np.any(padding) else x
    x = x[:, ::2] + x[:, 1::2] if steps[0] > 1 else x
    x = x[:, :, ::2] + x[:, :, 1::2] if steps[1] > 1 else x
    return x / (steps[0] * steps[1])
