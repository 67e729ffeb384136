"""Read and write pictures and animations, with their alpha, their depth and their metadata.

Pillow compresses the pixels, but several kinds of file are put together here. Its own writers
cannot store 16-bit colour and drop many chunks; for an animation they hold every frame in memory,
and merge frames that are equal.
"""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, count, pairwise
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image
from PIL.ExifTags import Base

from .._warnings import warn
from .colour import check_pixels
from .image_files import decode_file, explained, heif_plugin, png_chunks, with_pillow
from .media import (
    STILL_FORMATS,
    Media,
    WriteOptions,
    Writer,
    check_frames,
    conformed,
    to_frame,
    to_pil,
    to_samples,
)
from .metadata import Details, Metadata
from .writing import PNG_MAGIC, Chunk, peek, png_chunk

# The options of each lossy format, for each quality.
_LOSSY: dict[str, list[dict[str, object]]] = {
    "JPEG": [{"quality": quality, "subsampling": 0} for quality in (95, 98, 100)],
    "WEBP": [{"quality": 95}, {"quality": 100}, {"lossless": True, "exact": True}],
    "AVIF": [{"quality": quality, "subsampling": "4:4:4"} for quality in (85, 95, 100)],
    "HEIF": [{"quality": quality, "chroma": 444} for quality in (75, 90, -1)],
}
_LOSSY["HEIF"][-1]["matrix_coefficients"] = 0  # with a quality of -1, that is lossless
_BROWSER_DELAY = 100  # milliseconds for which players show a frame that asks for too few
_GIF_DELAY = 20  # the fewest that a GIF can ask for
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # of PNG, by the number of channels
_FILTER_UP = 2  # PNG's filter that stores each row less the one above


class Still(Media):
    """One picture. Its pixels are held from the first read until it is closed."""

    def __init__(self, path: Path):
        self.path = path
        samples = self._samples
        if samples.dtype.kind != "f" and samples.dtype not in (np.uint8, np.uint16):
            raise ValueError(
                f"{path} is {samples.dtype}, which has no agreed white. Convert it to 8 or 16 bits."
            )
        if samples.dtype.kind == "f" and not -1e-6 <= samples.min() <= samples.max() <= 1 + 1e-6:
            raise ValueError(f"{path} has values beyond [0, 1], as HDR does. Export it in sRGB.")
        height, width, channels = samples.shape
        self.size, self.bits = (height, width), min(8 * samples.itemsize, 32)
        self.has_alpha, self.channels = channels in (2, 4), 1 if channels < 3 else 3

    @cached_property
    def _samples(self) -> np.ndarray:
        return decode_file(self.path)

    def frame(self, index: int, debands: bool = False) -> np.ndarray:
        return to_frame(self._samples)

    def close(self) -> None:
        vars(self).pop("_samples", None)


class Animation(Media):
    """A GIF, WebP or PNG of several frames. All are decoded once, for their times and alpha."""

    def __init__(self, path: Path):
        self.path = path
        self._image: Image.Image | None = None
        with explained(str(path)), Image.open(path) as image:
            check_pixels(image.height, image.width, str(path))
            self._first = int(bool(image.info.get("default_image")))  # not a part of the animation
            length = getattr(image, "n_frames", 1)
            check_frames(length, path)
            self.loop, delays = image.info.get("loop"), []
            if self.loop and image.format == "GIF":  # which does not count the first time
                self.loop += 1
            for index in range(self._first, length):
                image.seek(index)
                check_pixels(image.height, image.width, str(path))
                image.load()
                delay = image.info.get("duration") or _BROWSER_DELAY
                is_obeyed = delay >= _GIF_DELAY or image.format != "GIF"
                delays.append(delay if is_obeyed else _BROWSER_DELAY)
                if image.has_transparency_data and not self.has_alpha:
                    self.has_alpha = np.asarray(image.convert("RGBA"))[..., 3].min().item() < 255
            if image.format == "GIF" and not peek(path, -65536).rstrip(b"\0\r\n ").endswith(b";"):
                raise ValueError("it is truncated")
            self.size = with_pillow(image).shape[:2]
        seconds = (Fraction(delay / 1000).limit_denominator(65535) for delay in delays)
        self.times = list(accumulate(seconds, initial=Fraction(0)))

    def frame(self, index: int, debands: bool = False) -> np.ndarray:
        with explained(str(self.path)):
            if self._image is None or self._image.tell() > index + self._first:
                self.close()
                self._image = Image.open(self.path)
            self._image.seek(index + self._first)
            return conformed(to_frame(with_pillow(self._image)), self.channels, self.has_alpha)

    @cached_property
    def details(self) -> Details:
        loops = set() if self.loop in (None, 1) else {("loop count", self.loop)}
        return self.metadata.details | loops

    def close(self) -> None:
        if self._image is not None:
            self._image.close()
        self._image = None


class StillWriter(Writer):
    """One picture, in any of `STILL_FORMATS`."""

    def __init__(self, path: Path, sources: Sequence[Media], options: WriteOptions):
        super().__init__(path, sources, options)
        self._format, source = STILL_FORMATS[self.suffix], sources[0]
        Image.init()
        if self._format == "AVIF" and "AVIF" not in Image.SAVE:
            raise ValueError(f"Writing {path} needs Pillow 11.3: pip install --upgrade pillow")
        if options.lossless and self._format in _LOSSY and self._format != "WEBP":
            raise ValueError(f"{path} cannot be lossless. Name a .png, .tif or .webp file.")
        self.is_exact |= self._format not in _LOSSY
        self.has_alpha &= self._format not in ("JPEG", "BMP", "PPM")
        self.channels = 3 if self._format in ("WEBP", "AVIF", "HEIF") else source.channels
        if source.bits > 8 and self._format in ("PNG", "TIFF"):
            self.bits = 32 if source.bits == 32 and self._format == "TIFF" else 16

    def write(self, path: Path, frames: Iterable[np.ndarray], quality: int) -> None:
        (samples,) = (to_samples(frame, self.bits) for frame in frames)
        try:
            self._save(path, samples, self.sources[0].metadata, quality)
        except (ValueError, TypeError, struct.error):  # too long or odd: it is reported as lost
            self._save(path, samples, Metadata(), quality)

    def _save(self, path: Path, samples: np.ndarray, metadata: Metadata, quality: int) -> None:
        if self._format == "PNG":
            return write_png(path, [samples], metadata.for_png())
        if self._format == "TIFF":
            return _write_tiff(path, samples, metadata.for_tiff())
        options = metadata.for_pillow(self._format)
        if self._format in _LOSSY:
            blurs_alpha = self.has_alpha and self._format in ("AVIF", "HEIF")
            options |= _LOSSY[self._format][-1 if self.is_exact or blurs_alpha else quality]
        if self._format == "HEIF":
            return heif_plugin().from_pillow(to_pil(samples)).save(path, **options)
        to_pil(samples).save(path, self._format, **options)


class AnimationWriter(Writer):
    """A GIF, WebP or PNG, a frame at a time."""

    def __init__(self, path: Path, sources: Sequence[Media], options: WriteOptions):
        super().__init__(path, sources, options)
        if options.lossless and self.suffix == ".gif":
            raise ValueError(f"{path} cannot be lossless. Name a .png or .webp file.")
        self.is_exact |= self.suffix.endswith("png")

    def _delays(self, per_second: int, shortest: int = 1) -> list[int]:
        """In the format's unit. Later frames make up for one that is rounded or held longer."""
        wanted = [round(time * per_second) for time in self.times]
        ticks = [*accumulate(wanted, lambda start, end: max(end, start + shortest))]
        if ticks[-1] - wanted[-1] >= shortest:
            warn(
                f"{self.path} does not keep the frame timing: it can show {per_second // shortest} "
                f"frames a second, and plays {(ticks[-1] - wanted[-1]) / per_second:.2f} s longer. "
                "Name a video.",
                self.path,
            )
        return [end - start for start, end in pairwise(ticks)]

    def write(self, path: Path, frames: Iterable[np.ndarray], quality: int) -> None:
        samples, source = (to_samples(frame, 8) for frame in frames), self.sources[0]
        plays = 1 if source.loop is None else source.loop
        if self.suffix == ".gif":
            return self._write_gif(path, samples, quality, min(plays, 65536))
        delays, metadata = [end - start for start, end in pairwise(self.times)], source.metadata
        if min(delays) <= Fraction(1, 100):
            warn(f"Browsers slow down the frames of 10 ms or less in {self.path}.", self.path)
        if self.suffix == ".webp":
            self._write_webp(path, samples, -1 if self.is_exact else quality, min(plays, 65535))
        else:
            write_png(path, samples, metadata.for_png(), delays, plays)

    def _write_gif(
        self, path: Path, frames: Iterator[np.ndarray], quality: int, plays: int
    ) -> None:
        comment, has_soft_edges = self.sources[0].metadata.text.get("comment"), False
        repeats = None if plays == 1 or len(self.times) == 2 else max(plays - 1, 0)
        info = {"loop": repeats, "comment": comment, "duration": _GIF_DELAY}  # so it is GIF89a
        header, _ = GifImagePlugin.getheader(Image.new("P", self.size[::-1]), None, info)
        with path.open("wb") as file:
            file.writelines(header)
            options = {"disposal": 2, "transparency": 255} if self.has_alpha else {}
            for samples, delay in zip(frames, self._delays(100, _GIF_DELAY // 10), strict=True):
                has_soft_edges |= bool((samples[..., 3:] % 255).any())
                image = _with_palette(samples, dither=quality > 1)
                parts = GifImagePlugin.getdata(
                    image, (0, 0), duration=10 * delay, include_color_table=True, **options
                )
                file.writelines(parts)
                parts.clear()  # older versions of Pillow keep the list
            file.write(b";")
        if has_soft_edges:
            warn(
                f"{self.path} cannot keep partial transparency. Name a .png or .webp file.",
                self.path,
            )

    def _write_webp(
        self, path: Path, frames: Iterator[np.ndarray], quality: int, plays: int
    ) -> None:
        metadata = self.sources[0].metadata
        exif, xmp, profile = metadata.exif_for("WEBP")[6:], metadata.xmp, metadata.profile
        flags = 2 | 4 * bool(xmp) | 8 * bool(exif) | 16 * self.has_alpha | 32 * bool(profile)
        size = b"".join((side - 1).to_bytes(3, "little") for side in self.size[::-1])
        with path.open("wb") as file:
            file.write(b"RIFF\0\0\0\0WEBP" + _riff(b"VP8X", struct.pack("<I", flags) + size))
            file.write(_riff(b"ICCP", profile) + _riff(b"ANIM", struct.pack("<4xH", plays)))
            for samples, delay in zip(frames, self._delays(1000), strict=True):
                Image.fromarray(samples).save(
                    one := io.BytesIO(), "WEBP", **_LOSSY["WEBP"][quality]
                )
                chunks = one.getvalue()[12:]
                chunks = chunks[18:] if chunks.startswith(b"VP8X") else chunks
                replaces = b"\2"  # the frame is not blended with the one before
                header = bytes(6) + size + delay.to_bytes(3, "little") + replaces
                file.write(_riff(b"ANMF", header + chunks))
            file.write(_riff(b"EXIF", exif) + _riff(b"XMP ", xmp))
            length = file.tell() - 8
            file.seek(4)
            file.write(struct.pack("<I", length))


def write_png(
    path: Path,
    frames: Iterable[np.ndarray],
    chunks: list[Chunk],
    delays: Sequence[Fraction] = (),
    plays: int = 0,
) -> None:
    """`frames` are (H, W, C) uint8 or uint16, and `chunks` go before their pixels.

    With `delays`, in seconds, it is an animation, which `plays` so many times or, at 0, for ever.
    """
    numbers = count()
    with path.open("wb") as file:
        for index, samples in enumerate(frames):
            size = samples.shape[1::-1]
            if not index:
                depth, kind = 8 * samples.itemsize, _COLOUR_TYPES[samples.shape[2]]
                file.write(
                    PNG_MAGIC + png_chunk(b"IHDR", struct.pack(">IIBB3x", *size, depth, kind))
                )
                file.writelines(png_chunk(*one) for one in chunks)
                if delays:
                    file.write(png_chunk(b"acTL", struct.pack(">II", len(delays), plays)))
            if delays:
                # Its numerator and its denominator have 16 bits each.
                largest = int(65535 / max(delays[index], Fraction(1))) or 1
                delay = delays[index].limit_denominator(largest).as_integer_ratio()
                file.write(
                    png_chunk(b"fcTL", struct.pack(">III8xHH2x", next(numbers), *size, *delay))
                )
            number = struct.pack(">I", next(numbers)) if index else b""
            file.write(png_chunk(b"fdAT" if index else b"IDAT", number + _compressed(samples)))
        file.write(png_chunk(b"IEND", b""))


def _compressed(samples: np.ndarray) -> bytes:
    if samples.itemsize == 1:  # Pillow chooses a filter for each row
        to_pil(samples).save(file := io.BytesIO(), "PNG")
        return b"".join(data for name, data in png_chunks(file) if name == b"IDAT")
    rows = samples.astype(samples.dtype.newbyteorder(">")).reshape(len(samples), -1).view(np.uint8)
    filtered = np.pad(rows, ((0, 0), (1, 0)), constant_values=_FILTER_UP)
    filtered[1:, 1:] -= rows[:-1]
    return zlib.compress(filtered.data)


def _write_tiff(path: Path, samples: np.ndarray, tags: Image.Exif) -> None:
    """Pillow cannot write deep colour, nor tifffile EXIF. But EXIF is a TIFF without pixels."""
    height, width, channels = samples.shape
    tags[Base.ImageWidth], tags[Base.ImageLength], tags[Base.RowsPerStrip] = width, height, height
    tags[Base.SamplesPerPixel], tags[Base.Compression] = channels, 1
    tags[Base.PhotometricInterpretation] = 2 if channels > 2 else 1
    tags[Base.BitsPerSample] = (8 * samples.itemsize,) * channels
    tags[Base.SampleFormat] = (3 if samples.dtype.kind == "f" else 1,) * channels
    if channels in (2, 4):
        tags[Base.ExtraSamples] = 2  # alpha, not premultiplied
    tags[Base.StripOffsets], tags[Base.StripByteCounts] = 0, samples.nbytes  # from the tags' end
    tags.endian = "<"
    with path.open("wb") as file:
        file.write(tags.tobytes().removeprefix(b"Exif\0\0"))
        file.write(samples.astype(samples.dtype.newbyteorder("<"), copy=False).data)


def _riff(name: bytes, data: bytes) -> bytes:
    """A chunk of a WebP, or nothing if there are no data."""
    return name + struct.pack("<I", len(data)) + data + bytes(len(data) % 2) if data else b""


def _with_palette(samples: np.ndarray, dither: bool) -> Image.Image:
    """The colours are exact if they are few enough. With alpha, index 255 is transparent."""
    colours, has_alpha = samples[..., :3], samples.shape[2] == 4
    shown = samples[..., 3] >= 128 if has_alpha else np.ones(samples.shape[:2], bool)
    row = Image.fromarray(colours.reshape(1, -1, 3).compress(shown.ravel(), 1))
    reduced, indices = row.quantize(256 - has_alpha), np.full(shown.shape, 255, np.uint8)
    indices[shown] = np.asarray(reduced).ravel()
    if dither and row.getcolors(256 - has_alpha) is None:
        indices[shown] = np.asarray(Image.fromarray(colours).quantize(palette=reduced))[shown]
    image = Image.fromarray(indices)
    image.putpalette(bytes(reduced.getpalette() or ()).ljust(768, b"\0"))
    return image
