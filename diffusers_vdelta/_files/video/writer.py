"""Encode frames as a video with the timestamps, rotation, colour tags and sound of its source."""

import math
from collections.abc import Iterable, Sequence
from contextlib import closing
from fractions import Fraction
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.container import OutputContainer
from av.video.stream import VideoStream

from ..._warnings import warn
from ..frames import QUALITIES, VIDEO_FORMATS, Media, WriteOptions, Writer
from .planes import BT601, BT709, FULL, LIMITED, UNSPECIFIED, WEIGHTS, PixelFormat
from .reader import Video
from .tracks import Placed, add_tracks

_CRF = (16, 10, 4)  # for each quality, on the scale of x264
# By default x264 drops small changes of chroma, which are what a correction consists of.
_X264_KEEPS_COLOUR = "chroma-qp-offset=-6:dct-decimate=0:fast-pskip=0"
_X264_QUICK = "subme=1:weightp=0"  # half the time, for a tenth more bytes at the same error
_QUIET_X265 = "log-level=none"
_MP4_TAGS = {
    *("title", "artist", "album", "comment", "copyright", "date", "description", "genre"),
    "creation_time",
}


class _Encoding(NamedTuple):
    codec: str
    planar: str  # the format in which frames are made
    options: dict[str, str]
    packed: str | None = None  # the format that the codec takes, if it is another


def _marks(video: Video, form: PixelFormat) -> dict[str, object]:
    """What holds for all frames of a file, if `video` is stored in `form`."""
    return {
        "pixel format": (form.is_rgb, form.name.startswith("gray"), form.subsampling),
        "colour range": form.is_rgb or form.is_full_range,
        "colour matrix": WEIGHTS[form.matrix],
        "primaries and transfer curve": video.colour_tags[1:],
        "chroma location": video.chroma_location,
        "pixel aspect": video.pixel_aspect or 1,
    }


class VideoWriter(Writer):
    def __init__(self, path: Path, sources: Sequence[Media], options: WriteOptions):
        super().__init__(path, sources, options)
        self._container = VIDEO_FORMATS[self.suffix]
        self._like = sources[0] if isinstance(sources[0], Video) else None
        self._videos = [source for source in sources if isinstance(source, Video)]
        self._depth = max(source.bits for source in sources)
        self.has_alpha &= self._container != "mp4"
        stored = self._pixel_format(self._encoding(0))[0]
        self.bits, self.has_alpha = stored.bits, stored.has_alpha
        self.rounded = None if stored.is_rgb else stored.rounded

    def _encoding(self, quality: int) -> _Encoding:
        """The source's depth and subsampling, in the most usual codec that has them."""
        container, like, alpha = self._container, self._like, "a" * self.has_alpha
        formats = [video.format for video in self._videos]
        is_rgb = any(one.is_rgb for one in formats) and not (alpha and container == "webm")
        if self.options.lossless or is_rgb:
            return self._lossless_encoding()
        subsampling = max((one.subsampling for one in formats), default="420")
        is_odd = any(side % 2 for side in self.size) and container != "webm"  # H.264 has no such
        if is_odd or quality == QUALITIES - 1 or subsampling not in ("420", "422"):
            subsampling = "444"
        codec, crf = like.codec if like else "", _CRF[quality]
        if container == "webm":
            options = {"crf": str(crf + 4), "b": "0", "cpu-used": "4", "row-mt": "1"}
            layout = "yuva420p" if alpha else f"yuv{subsampling}p"
            return self._at_depth("libvpx-vp9", layout, options)
        if container == "mov" and (alpha or codec == "prores"):
            is_444 = alpha or subsampling == "444"
            planar = f"yuv{alpha}444p10le" if is_444 else "yuv422p10le"
            return _Encoding("prores_ks", planar, {"profile": "4444" if is_444 else "hq"})
        if container == "matroska" and (alpha or codec == "ffv1"):
            return self._at_depth("ffv1", f"yuv{alpha}{subsampling}p", {})
        options = {"crf": str(crf), "preset": "veryfast"}
        if codec == "hevc" and min(self.size) >= 64:  # x265 refuses smaller frames
            options["x265-params"] = _QUIET_X265
            return self._at_depth("libx265", f"yuv{subsampling}p", options)
        options["x264-params"] = f"{_X264_KEEPS_COLOUR}:{_X264_QUICK}"
        return self._at_depth("libx264", f"yuv{subsampling}p", options)

    def _at_depth(self, codec: str, layout: str, options: dict[str, str]) -> _Encoding:
        """In the least depth that holds the sources, or else in the most that the codec has."""
        known = {one.name for one in av.Codec(codec, "w").video_formats or ()}
        names = [
            layout + depth for depth in ("", "10le", "12le", "16le") if layout + depth in known
        ]
        enough = (name for name in names if PixelFormat(name).bits >= self._depth)
        return _Encoding(codec, next(enough, names[-1]), options)

    def _lossless_encoding(self) -> _Encoding:
        """In RGB, since the way through YCbCr rounds."""
        alpha = "a" * self.has_alpha
        if self._container == "matroska" and self._depth > 8:
            return self._at_depth("ffv1", f"gbr{alpha}p", {})
        if self._container == "matroska":
            return _Encoding("ffv1", f"gbr{alpha}p", {}, "bgra" if alpha else "bgr0")
        if self._container == "webm":
            return self._at_depth("libvpx-vp9", "gbrp", {"lossless": "1", "cpu-used": "4"})
        if alpha:
            return _Encoding("png", "gbrap", {}, "rgba")
        if self._depth > 8 and min(self.size) >= 64:
            return self._at_depth("libx265", "gbrp", {"x265-params": f"{_QUIET_X265}:lossless=1"})
        return _Encoding("libx264rgb", "gbrp", {"qp": "0", "preset": "veryfast"}, "rgb24")

    def _pixel_format(self, encoding: _Encoding) -> tuple[PixelFormat, int]:
        """With the source's matrix and range, and the tag of that range."""
        like, matrix, value_range = self._like, BT709, LIMITED
        if encoding.planar.startswith("gbr"):
            matrix, value_range = 0, FULL
        elif like and not like.format.is_rgb:
            matrix = like.format.matrix if like.format.matrix not in (0, 3) else UNSPECIFIED
            value_range = FULL if like.format.is_full_range else like.colour_tags[0]
            height, width = like.stored_size
            if matrix == UNSPECIFIED and (width >= 1280 or height > 576):
                matrix = BT601  # at this size, players would guess BT.709 and show other colours
        if encoding.codec == "prores_ks" and value_range == FULL:
            value_range = LIMITED  # it has no other
        return PixelFormat(encoding.planar, matrix, value_range == FULL), value_range

    @property
    def _ticks(self) -> int:
        """In a second, such that every frame starts on one."""
        own = self._like.time_base.denominator if self._like else 1
        ticks = math.lcm(own, *(time.denominator for time in self.times))
        return ticks if ticks < 1 << 24 else 90000

    def _add_video(
        self, output: OutputContainer, encoding: _Encoding, times: list[Fraction]
    ) -> tuple[VideoStream, PixelFormat]:
        like = self._like
        rate = like.rate if like else (len(times) - 1) / (times[-1] - times[0])
        stream = output.add_stream(encoding.codec, rate.limit_denominator(65535), encoding.options)
        assert isinstance(stream, VideoStream)
        codec = stream.codec_context
        codec.pix_fmt, codec.thread_type = encoding.packed or encoding.planar, "AUTO"
        codec.height, codec.width = like.stored_size if like else self.size
        codec.time_base = stream.time_base = Fraction(1, self._ticks)
        if encoding.codec == "libx265":
            codec.codec_tag = "hvc1" if self._container != "matroska" else "\0\0\0\0"  # for Apple

        pixel_format, codec.color_range = self._pixel_format(encoding)
        codec.colorspace = pixel_format.matrix
        codec.color_primaries, codec.color_trc = like.colour_tags[1:] if like else (BT709, BT709)
        if like:
            stream.set_display_matrix(like.display_matrix)
            stream.metadata.update(like.track_tags)
            stream.disposition = like.disposition
            if pixel_format.subsampling == "420" and like.chroma_location != "left":
                codec.options["chroma_sample_location"] = like.chroma_location
            if like.pixel_aspect:
                codec.sample_aspect_ratio = like.pixel_aspect
        return stream, pixel_format

    def write(self, path: Path, frames: Iterable[np.ndarray], quality: int) -> None:
        tags = {key: value for one in self._videos[::-1] for key, value in one.tags.items()}
        options = {}
        if self._container in ("mp4", "mov"):
            has_own_names = bool({key.lower() for key in tags} - _MP4_TAGS)
            options["movflags"] = "+faststart" + "+use_metadata_tags" * has_own_names
            options["movie_timescale"] = str(
                self._ticks * (1000 // self._ticks + 1)
            )  # or it rounds
        else:
            options["avoid_negative_ts"] = "disabled"  # or the sound's lead-in shifts every frame
        try:
            name = str(path.absolute())
            with av.open(name, "w", self._container, container_options=options) as output:
                output.metadata.update(tags)
                self._encode(output, frames, self._encoding(quality))
        except av.FFmpegError as error:
            raise OSError(error.errno, error.strerror) from error
        if self._encoding(quality).planar != self._encoding(0).planar:
            warn(
                f"{self.path} needed full-size chroma (4:4:4), which some players cannot show.",
                self.path,
            )
        if self._like:
            self._warn_of_changes(self._like, self._pixel_format(self._encoding(0))[0])

    def _warn_of_changes(self, like: Video, form: PixelFormat) -> None:
        """Clips that differ cannot all keep their marks, and not every codec has every format."""
        stored, is_asked = _marks(like, form), self.options.lossless
        own = [_marks(video, form if is_asked else video.format) for video in self._videos]
        if names := [name for name in stored if any(one[name] != stored[name] for one in own)]:
            lost = ", ".join(names)
            warn(f"{self.path} is {form.name}, and does not keep the source's {lost}.", self.path)

    def _clips(self, times: list[Fraction]) -> list[Placed]:
        edges = [times[first] for first in accumulate(map(len, self.sources), initial=0)]
        limits: list[Fraction | float] = [-math.inf, *edges[1:-1], math.inf]
        return [
            Placed(source, edges[i] - source.start, edges[i + 1], limits[i], limits[i + 1])
            for i, source in enumerate(self.sources)
            if isinstance(source, Video)
        ]

    def _encode(
        self, output: OutputContainer, frames: Iterable[np.ndarray], encoding: _Encoding
    ) -> None:
        times = self.times
        stream, pixel_format = self._add_video(output, encoding, times)
        codec, base = stream.codec_context, stream.codec_context.time_base
        assert base is not None
        stamps = [round(time / base) for time in times]
        durations = {start: end - start for start, end in pairwise(stamps)}

        def mux(frame: av.VideoFrame | None) -> None:
            for packet in stream.encode(frame):
                packet.duration = durations.get(packet.pts or 0, 0)
                output.mux(packet)

        with closing(add_tracks(output, self._clips(times))) as others:
            for pixels, stamp in zip(frames, stamps[:-1], strict=True):
                frame = pixel_format.write(self._like.as_stored(pixels) if self._like else pixels)
                frame.pts, frame.time_base = stamp, base
                frame.colorspace, frame.color_range = codec.colorspace, codec.color_range
                frame.color_primaries, frame.color_trc = codec.color_primaries, codec.color_trc
                mux(frame)
                for time, packet in others:
                    output.mux(packet)
                    if time > stamp * base:
                        break
            mux(None)
            for _, packet in others:
                output.mux(packet)
