"""Turn the samples stored in a file into the upright sRGB picture that a viewer shows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .colour import Convert, stored, white_of

MAX_PIXELS = 8192 * 8192
STRIP_PIXELS = 1 << 20


class TooLargeError(ValueError):
    pass


def check_pixels(height: int, width: int, name: str) -> None:
    if height * width > MAX_PIXELS:
        raise TooLargeError(
            f"{name} is {width}×{height}, beyond the limit of {MAX_PIXELS:,} pixels. Scale it down."
        )


def _as_stored(upright: np.ndarray, orientation: int) -> np.ndarray:
    """A view of `upright` whose rows and columns are those of a file with this EXIF orientation."""
    view = upright[:: -1 if orientation in (3, 4, 7, 8) else 1]
    view = view[:, :: -1 if orientation in (2, 3, 6, 7) else 1]
    return view.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else view


@dataclass
class Samples:
    """`rows(start, stop)` gives (rows, W, C) of uint8, uint16 or floats; alpha, if any, is last."""

    height: int
    width: int
    rows: Callable[[int, int], np.ndarray]
    has_alpha: bool = False
    premultiplied: bool = False
    white_is_zero: bool = False
    key: int | tuple[int, ...] | None = None  # the colour that stands for "transparent"
    convert: Convert | None = None
    orientation: int = 1

    def _shown(self, raw: np.ndarray) -> np.ndarray:
        colour, alpha = (raw[..., :-1], raw[..., -1:]) if self.has_alpha else (raw, None)
        if self.key is not None:
            alpha = stored((colour != self.key).any(-1, keepdims=True), raw.dtype)
        if self.premultiplied and alpha is not None:
            colour = stored(colour / np.where(alpha > 0, alpha, np.inf), raw.dtype)
        if self.white_is_zero:
            colour = white_of(raw.dtype) - colour
        if self.convert:
            colour = self.convert(colour)
        return colour if alpha is None else np.concatenate([colour, alpha], -1)

    def shown(self) -> np.ndarray:
        """(H, W, C), upright and in sRGB. Strip by strip, so that it is the only full copy."""
        if not self.height * self.width:
            raise ValueError("it has no pixels")
        step = max(1, STRIP_PIXELS // self.width)
        size = (self.width, self.height) if self.orientation in (5, 6, 7, 8) else None
        for top in range(0, self.height, step):
            strip = self._shown(self.rows(top, min(top + step, self.height)))
            if not top:
                dtype = np.float32 if strip.dtype == np.float16 else strip.dtype.str[1:]
                upright = np.empty((*(size or (self.height, self.width)), strip.shape[2]), dtype)
            _as_stored(upright, self.orientation)[top : top + step] = strip
        return upright
