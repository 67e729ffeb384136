"""Read and write animated GIF, WebP and PNG.

Pillow's own writers hold every frame in memory, and merge frames that are equal. So it encodes
one frame at a time, and the files are put together here.
"""

import io
import struct
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image

from .._warnings import warn
from .colour import check_pixels
from .ends import is_cut_off
from .image_files import explained
from .media import LOSSY, Details, Media, WriteOptions, Writer, check_frames, to_frame, to_samples
from .pillow import pillow_samples
from .png import write_png

SUFFIXES = (".gif", ".webp", ".png", ".apng")
_BROWSER_DELAY = 100  # milliseconds for which players show a frame that asks for too few
_GIF_DELAY = 20  # the fewest that a GIF can ask for


class Animation(Media):
    def __init__(self, path: Path):
        self.path = path
        self._image: Image.Image | None = None
        with explained(str(path)), Image.open(path) as image:
            check_pixels(image.height, image.width, str(path))
            self._first = int(bool(image.info.get("default_image")))  # not a part of the animation
            count = getattr(image, "n_frames", 1)
            check_frames(count, path)
            self.loop, delays = image.info.get("loop"), []
            if self.loop and image.format == "GIF":  # which does not count the first time
                self.loop += 1
            for index in range(self._first, count):
                image.seek(index)
                check_pixels(image.height, image.width, str(path))
                image.load()
                delay = image.info.get("duration") or _BROWSER_DELAY
                is_obeyed = delay >= _GIF_DELAY or image.format != "GIF"
                delays.append(delay if is_obeyed else _BROWSER_DELAY)
                if image.has_transparency_data and not self.has_alpha:
                    self.has_alpha = np.asarray(image.convert("RGBA"))[..., 3].min().item() < 255
            if image.format == "GIF" and is_cut_off(path, "gif"):
                raise ValueError("it is truncated")
            self.size = pillow_samples(image).shown().shape[:2]
        seconds = (Fraction(delay / 1000).limit_denominator(65535) for delay in delays)
        self.times = list(accumulate(seconds, initial=Fraction(0)))

    def frame(self, index: int) -> np.ndarray:
        with explained(str(self.path)):
            if self._image is None or self._image.tell() > index + self._first:
                self.close()
                self._image = Image.open(self.path)
            self._image.seek(index + self._first)
            frame = to_frame(pillow_samples(self._image).shown())
        colour, alpha = (frame[:-1], frame[-1:]) if len(frame) in (2, 4) else (frame, None)
        parts = [colour] * (3 // len(colour))
        if self.has_alpha:
            parts.append(np.ones_like(colour[:1]) if alpha is None else alpha)
        return np.concatenate(parts)

    @property
    def details(self) -> Details:
        usual = (None, 0, 1) if self.is_for_video else (None, 1)  # a player decides on looping
        return super().details | (set() if self.loop in usual else {("loop count", self.loop)})

    def close(self) -> None:
        if self._image is not None:
            self._image.close()
        self._image = None


class AnimationWriter(Writer):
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
            write_png(path, samples, metadata.png_chunks, delays, plays)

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
                Image.fromarray(samples).save(one := io.BytesIO(), "WEBP", **LOSSY["WEBP"][quality])
                chunks = one.getvalue()[12:]
                chunks = chunks[18:] if chunks.startswith(b"VP8X") else chunks
                replaces = b"\2"  # the frame is not blended with the one before
                header = bytes(6) + size + delay.to_bytes(3, "little") + replaces
                file.write(_riff(b"ANMF", header + chunks))
            file.write(_riff(b"EXIF", exif) + _riff(b"XMP ", xmp))
            length = file.tell() - 8
            file.seek(4)
            file.write(struct.pack("<I", length))


def _riff(name: bytes, data: bytes) -> bytes:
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
