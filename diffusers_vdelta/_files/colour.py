"""From the samples that a file stores to the upright sRGB picture that a viewer shows.

A decoder fills in `Samples` with what the header says. Each `from_*` gives the conversion to sRGB
for one way of naming a colour space, or None if the samples can stay as they are.
"""

import io
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageCms

Curve = Callable[[np.ndarray], np.ndarray]  # from a stored value in [0, 1] to linear light
Convert = Callable[[np.ndarray], np.ndarray]  # (H, W, C) samples to sRGB ones of the same type

MAX_PIXELS = 8192 * 8192
STRIP_PIXELS = 1 << 20

# x and y of white, red, green and blue, by their numbers in ITU-T H.273
_D65 = (0.3127, 0.3290)
_PRIMARIES = {
    1: (*_D65, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06),
    5: (*_D65, 0.64, 0.33, 0.29, 0.60, 0.15, 0.06),
    6: (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    9: (*_D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
    12: (*_D65, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
}
_PRIMARIES |= {2: _PRIMARIES[1], 7: _PRIMARIES[6]}  # 2 is "unspecified"
_POWERS = {4: 2.2, 5: 2.8, 8: 1.0}  # transfer functions, likewise
_LIKE_SRGB = (1, 2, 6, 13, 14, 15)  # players show video's curves as they show sRGB
_BRADFORD = np.array(
    [[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]]
)
_D50 = np.array([0.9642, 1.0, 0.8249])


class TooLargeError(ValueError):
    pass


def check_pixels(height: int, width: int, name: str) -> None:
    if height * width > MAX_PIXELS:
        raise TooLargeError(
            f"{name} is {width}×{height}, beyond the limit of {MAX_PIXELS:,} pixels. Scale it down."
        )


def white_of(dtype: np.dtype) -> int:
    return 1 if dtype.kind == "f" else np.iinfo(dtype).max


def stored(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Values in [0, 1] as samples of `dtype`."""
    return (x if dtype.kind == "f" else np.rint(x.clip(0, 1) * white_of(dtype))).astype(dtype)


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


def _as_stored(upright: np.ndarray, orientation: int) -> np.ndarray:
    """A view of `upright` whose rows and columns are those of a file with this EXIF orientation."""
    view = upright[:: -1 if orientation in (3, 4, 7, 8) else 1]
    view = view[:, :: -1 if orientation in (2, 3, 6, 7) else 1]
    return view.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else view


# Colour spaces


def from_tags(image: Image.Image, cicp: bytes, mode: str, dtype: np.dtype) -> Convert | None:
    """By the first tag of `image` in PNG's order of precedence. `cicp` is that chunk, if any."""
    info = image.info
    if len(cicp) == 4:
        return _from_codes(cicp[0], cicp[1], bool(cicp[3]))
    if info.get("icc_profile") or mode == "CMYK":
        return from_profile(info.get("icc_profile"), mode, dtype)
    if nclx := info.get("nclx_profile"):
        return _from_codes(nclx["color_primaries"], nclx["transfer_characteristics"])
    if "srgb" not in info and info.keys() & {"gamma", "chromaticity"}:
        return _from_gamma(info.get("gamma"), info.get("chromaticity"))
    return None


def _from_gamma(gamma: float | None, chromaticity: Sequence[float] | None) -> Convert | None:
    """PNG's gAMA and cHRM. Writers put a gamma of 1 / 2.2 for sRGB's curve."""
    power = 1 / gamma if gamma and abs(gamma - 0.4545) > 0.01 else None
    try:
        with np.errstate(all="raise"):
            to_xyz = _to_xyz(chromaticity or _PRIMARIES[1])
    except (ValueError, FloatingPointError):  # viewers too ignore a chunk that makes no sense
        to_xyz = _to_xyz(_PRIMARIES[1])
    return _Space([(lambda x: x**power) if power else _from_srgb] * 3, to_xyz).unless_srgb()


def _from_codes(primaries: int, transfer: int, full_range: bool = True) -> Convert | None:
    """The code points of ITU-T H.273: PNG's cICP, and HEIC's nclx."""
    if transfer in (16, 18):
        raise ValueError(f"it is HDR ({'PQ' if transfer == 16 else 'HLG'}), which has no one white")
    if primaries not in _PRIMARIES or transfer not in (*_POWERS, *_LIKE_SRGB):
        raise ValueError(
            f"its colour space (primaries {primaries}, transfer {transfer}) is unknown"
        )

    def curve(x: np.ndarray) -> np.ndarray:
        x = x if full_range else ((x * 255 - 16) / 219).clip(0, 1)
        return x ** _POWERS[transfer] if transfer in _POWERS else _from_srgb(x)

    return _Space([curve] * 3, _to_xyz(_PRIMARIES[primaries])).unless_srgb()


def from_profile(profile: bytes | None, mode: str, dtype: np.dtype) -> Convert | None:
    """For samples of the mode "L", "RGB" or "CMYK". CMYK always needs converting."""
    if profile and dtype != np.uint8 and mode != "CMYK" and (space := _icc_space(profile, mode)):
        return space.unless_srgb()
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
        transform = ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB")
    except (ImageCms.PyCMSError, OSError):  # viewers too ignore a broken or unfitting profile
        if mode != "CMYK":
            return None
        transform = None

    def convert(samples: np.ndarray) -> np.ndarray:
        levels = samples if dtype == np.uint8 else stored(samples / white_of(dtype), np.dtype("u1"))
        image = Image.frombytes(mode, levels.shape[1::-1], levels.tobytes())
        image = transform.apply(image) if transform else image
        levels = np.atleast_3d(np.asarray(image.convert("L" if mode == "L" else "RGB")))
        return levels if dtype == np.uint8 else stored(levels / 255, dtype)

    return convert


def is_srgb(profile: bytes) -> bool:
    """Whether an ICC profile describes sRGB, under whatever name."""
    space = _icc_space(profile, "L" if profile[16:20] == b"GRAY" else "RGB")
    return space.unless_srgb() is None if space else b"sRGB" in profile[:1024].replace(b"\0", b"")


@dataclass
class _Space:
    """A curve for each channel, then a matrix to XYZ. Unlike Pillow, it works at any depth."""

    curves: Sequence[Curve]
    to_xyz: np.ndarray

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        x = samples.astype(np.float32) / white_of(samples.dtype)
        if not (x.min() >= -1e-6 and x.max() <= 1 + 1e-6):
            raise ValueError("it has a colour profile and values beyond [0, 1], as HDR does")
        planes = np.moveaxis(x.clip(0, 1), -1, 0)
        x = np.stack([f(plane) for f, plane in zip(self.curves, planes, strict=False)], -1)
        if len(planes) == 3:
            x = x @ np.linalg.solve(_to_xyz(_PRIMARIES[1]), self.to_xyz).T.astype(np.float32)
        x = x.clip(0, 1)
        x = np.where(x <= 0.0031308, 12.92 * x, 1.055 * x ** (1 / 2.4) - 0.055)
        return stored(x, samples.dtype)

    def unless_srgb(self) -> Convert | None:
        """None if this space is sRGB under another name, so that the values stay exact."""
        probe = np.stack(np.meshgrid(*[[0, 0.02, 0.1, 0.5, 1]] * 3), -1)
        gap = np.abs(_from_srgb(self(probe)) - _from_srgb(probe))
        return self if (gap > 1e-3 * probe.max(-1, keepdims=True) + 1e-4).any() else None


def _from_srgb(x: np.ndarray) -> np.ndarray:
    return np.where(x <= 0.04045, x / 12.92, ((x + 0.055) / 1.055) ** 2.4)


def _to_xyz(chromaticity: Sequence[float]) -> np.ndarray:
    """From linear RGB to XYZ under D50, as ICC profiles have it."""
    x, y = np.reshape(chromaticity, (4, 2)).T
    xyz = np.stack([x, y, 1 - x - y])
    white, primaries = xyz[:, 0] / y[0], xyz[:, 1:]
    gains = (_BRADFORD @ _D50) / (_BRADFORD @ white)
    adapt = np.linalg.solve(_BRADFORD, gains[:, None] * _BRADFORD)
    return adapt @ (primaries * np.linalg.solve(primaries, white))


def _icc_space(profile: bytes, mode: str) -> _Space | None:
    """None for a profile that is a table, of another mode, or broken."""
    try:
        count = int.from_bytes(profile[128:132], "big")
        entries = struct.iter_unpack(">4sII", profile[132 : 132 + 12 * min(count, 100)])
        tags = {name: profile[at : at + size] for name, at, size in entries}
        if b"A2B0" in tags or profile[20:24] != b"XYZ ":
            return None
        if mode == "L":
            return _Space([_icc_curve(tags[b"kTRC"])] * 3, _to_xyz(_PRIMARIES[1]))
        columns = [np.frombuffer(tags[c + b"XYZ"], ">i4", 3, 8) for c in (b"r", b"g", b"b")]
        curves = [_icc_curve(tags[c + b"TRC"]) for c in (b"r", b"g", b"b")]
        return _Space(curves, np.stack(columns, 1) / 65536)
    except (KeyError, IndexError, ValueError, struct.error):
        return None


def _icc_curve(tag: bytes) -> Curve:
    """A power or a table ("curv"), or one of the five kinds of ICC's parametric curve."""
    if tag[:4] == b"curv":
        table = np.frombuffer(tag, ">u2", int.from_bytes(tag[8:12], "big"), 12)
        if len(table) < 2:
            return lambda x: x ** (float(table[0]) / 256 if len(table) else 1)
        return lambda x: np.interp(x, np.linspace(0, 1, len(table)), table / 65535)
    kind = tag[9]
    given = (np.frombuffer(tag, ">i4", (1, 3, 4, 5, 7)[kind], 12) / 65536).tolist()
    g, a, b, c, d, e, f = given + [1, 1, 0, 0, 0, 0, 0][len(given) :]
    if kind == 2:
        c, e = 0, c
    return lambda x: np.where(x >= d, (a * x + b).clip(0) ** g + e, c * x + f)
