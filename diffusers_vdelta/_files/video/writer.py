"""Encode frames as a video with the timestamps, rotation, colour tags and tracks of its sources.

Sound, subtitles, attachments and chapters are copied, in time with the frames. Sound that cannot be
copied, because the container refuses it or clips are joined, is encoded again.
"""

import heapq
import io
import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from itertools import accumulate, chain, groupby, islice, pairwise
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.audio.stream import AudioStream
from av.container import InputContainer, OutputContainer
from av.stream import Discard, Stream
from av.video.stream import VideoStream

from ..._warnings import warn
from ..media import QUALITIES, VIDEO_FORMATS, Media, WriteOptions, Writer
from ..metadata import Details
from .planes import BT601, BT709, FULL, LIMITED, UNSPECIFIED, WEIGHTS, PixelFormat
from .reader import Video, track_tags

_CRF = (16, 10, 4)  # for each quality, on the scale of x264
# By default x264 drops small changes of chroma, which are what a correction consists of.
_X264_KEEPS_COLOUR = "chroma-qp-offset=-6:dct-decimate=0:fast-pskip=0"
_X264_QUICK = "subme=1:weightp=0"  # half the time, for a tenth more bytes at the same error
_QUIET_X265 = "log-level=none"
_MP4_TAGS = {
    *("title", "artist", "album", "comment", "copyright", "date", "description", "genre"),
    "creation_time",
}
# A video is not printed, and the only colour tags that `Metadata` keeps are those of sRGB.
_MOOT = ("DPI", "colour profile", "gAMA chunk", "cHRM chunk", "sRGB chunk", "cICP chunk")
_SLACK = 0.012  # seconds by which sound may be out of step: half a packet of AAC
_PADDING = 0.08  # seconds by which a codec may lengthen sound
_ROUGH = 16  # packets of sound that may be broken at the start of a cut broadcast
_BIT_RATE = 96_000  # for each channel

_Key = tuple[str, int]  # the kind of a track, and its number among those of that kind
_Timed = tuple[Fraction, av.Packet]  # with its time in the new file


class _Encoding(NamedTuple):
    """A codec with its settings."""

    codec: str
    planar: str  # the format in which frames are made
    options: dict[str, str]
    packed: str | None = None  # the format that the codec takes, if it is another


class _Placed(NamedTuple):
    """A video in the new file, with its times in seconds."""

    video: Video
    shift: Fraction  # from its own clock to that of the new file
    end: Fraction  # of its last frame
    earliest: Fraction | float  # for its other tracks: infinite if no other clip is in the way
    latest: Fraction | float


class VideoWriter(Writer):
    """The new file is made like the first source, if that is a video."""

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
            ticks = self._ticks  # the movie's own clock must be a multiple, or it rounds
            options["movie_timescale"] = str(ticks * (1000 // ticks + 1))
        else:
            options["avoid_negative_ts"] = "disabled"  # or the sound's lead-in shifts every frame
        try:
            name = str(path.absolute())
            with av.open(name, "w", self._container, container_options=options) as output:
                output.metadata.update(tags)
                self._encode(output, frames, self._encoding(quality))
        except av.FFmpegError as error:
            raise OSError(error.errno, error.strerror) from error
        self._warn_of_changes(quality)

    def lost(self, source: Media, copy: Media) -> Details:
        lost = super().lost(source, copy) - {("loop count", 0)}  # a player decides on looping
        return {(name, value) for name, value in lost if name not in _MOOT}

    def _warn_of_changes(self, quality: int) -> None:
        """Clips that differ cannot all keep their `_marks`, and no codec has every format."""
        form, like = self._pixel_format(self._encoding(0))[0], self._like
        if self._encoding(quality).planar != form.name:
            warn(
                f"{self.path} needed full-size chroma (4:4:4), which some players cannot show.",
                self.path,
            )
        if like is None:
            return
        stored, is_asked = _marks(like, form), self.options.lossless
        own = [_marks(video, form if is_asked else video.format) for video in self._videos]
        if names := [name for name in stored if any(one[name] != stored[name] for one in own)]:
            lost = ", ".join(names)
            warn(f"{self.path} is {form.name}, and does not keep the source's {lost}.", self.path)

    def _clips(self, times: list[Fraction]) -> list[_Placed]:
        edges = [times[first] for first in accumulate(map(len, self.sources), initial=0)]
        limits: list[Fraction | float] = [-math.inf, *edges[1:-1], math.inf]
        return [
            _Placed(source, edges[i] - source.start, edges[i + 1], limits[i], limits[i + 1])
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

        with closing(_add_tracks(output, self._clips(times))) as others:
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


# The other tracks


def _add_tracks(output: OutputContainer, clips: Sequence[_Placed]) -> Generator[_Timed, None, None]:
    """Add the streams and the chapters of `clips` now, and give the packets later, in order."""
    tracks: dict[_Key, dict[Video, _Form]] = {}
    chapters = output.chapters()
    for clip in clips:
        with clip.video.open() as container:
            for key, stream in _streams(container).items():
                tracks.setdefault(key, {})[clip.video] = _Form.of(stream)
            for chapter in container.chapters():
                shift = round(clip.shift / (chapter["time_base"] or 1))
                chapter["start"] = max(chapter["start"] + shift, 0)
                chapter["end"] = max(chapter["end"] + shift, 0)
                chapter["id"] = len(chapters) + 1
                chapters.append(chapter)
    output.set_chapters(chapters)
    packets = [_Track(key, forms, clips).add_to(output) for key, forms in tracks.items()]
    return heapq.merge(*packets, key=lambda timed: timed[0])


class _Form(NamedTuple):
    """Packets can follow one another in a track only if this is the same."""

    codec: str
    extradata: bytes | None = None
    rate: int = 1
    channels: int = 0
    frame_size: int = 0  # samples in a packet, or 0 if that varies
    is_lossy: bool = False
    layout: str = ""

    @classmethod
    def of(cls, stream: Stream) -> "_Form":
        own = stream.codec_context
        if not isinstance(own, av.AudioCodecContext):
            return cls(own.name if own else "")
        packets = (own.name, own.extradata, own.rate, own.channels, own.frame_size)
        return cls(*packets, own.codec.lossy, own.layout.name)


class _Track:
    """One track of the new file. `forms` has the videos in which it is found."""

    def __init__(self, key: _Key, forms: dict[Video, _Form], clips: Sequence[_Placed]):
        self._key, self._forms, self._clips = key, forms, clips

    def add_to(self, output: OutputContainer) -> Iterator[_Timed]:
        """Add the stream now, and give its packets later. Only sound is ever encoded again."""
        with next(iter(self._forms)).open() as container:
            source = _streams(container)[self._key]
            if self._can_join() and _fits(source, container, output.format.name):
                stream = output.add_stream_from_template(source)
                packets = self._copied(stream)
            elif source.type == "audio":
                stream = encoder = self._add_encoder(output)
                packets = self._encoded(encoder)
            else:
                return iter(())
            stream.metadata.update(track_tags(source))
            stream.disposition = source.disposition
        return packets

    def _packets(self, clip: _Placed) -> Iterator[av.Packet]:
        """The last one is empty, and flushes a decoder."""
        if clip.video not in self._forms or self._key[0] == "attachment":
            return
        with clip.video.open() as container:
            stream, is_cut = _streams(container)[self._key], False
            for other in container.streams:
                other.discard = Discard.default if other is stream else Discard.all
            for packet in container.demux(stream):
                if packet.pts is not None and not packet.is_discard:
                    start = packet.pts * packet.time_base + clip.shift
                    end = start + (packet.duration or 0) * packet.time_base
                    is_cut |= start < clip.earliest - _PADDING or end > clip.latest + _PADDING
                yield packet
        if is_cut and self._key[0] == "audio":
            path = clip.video.path
            warn(f"The sound of {path} is longer than its picture, and is cut at the join.", path)

    def _placed(self) -> Iterator[_Timed]:
        """The packets for which there is room. One of sound has to be more in than out."""
        for clip in self._clips:
            for packet in self._packets(clip):
                if packet.pts is None or not packet.size:
                    continue
                time, form = packet.pts * packet.time_base + clip.shift, self._forms[clip.video]
                if packet.is_discard and time < -_PADDING:  # trimmed away; an .mkv would play it
                    continue
                if clip.earliest <= time + Fraction(form.frame_size, 2 * form.rate) < clip.latest:
                    yield time, packet

    def _can_join(self) -> bool:
        """Players play packets of sound in a row, so gaps and overlaps must not add up."""
        form, *others = {*self._forms.values()}
        if others or self._key[0] != "audio" or len(self._clips) == 1:
            return not others
        if len(self._forms) < len(self._clips) or not form.frame_size:
            return False
        step = form.frame_size / form.rate
        offsets = [time - index * step for index, (time, _) in enumerate(self._placed())]
        return bool(offsets) and max(offsets) - min(offsets) <= _SLACK

    def _copied(self, stream: Stream) -> Iterator[_Timed]:
        for time, packet in self._placed():
            packet.pts = packet.dts = round(time / packet.time_base)
            packet.stream = stream
            yield time, packet

    def _add_encoder(self, output: OutputContainer) -> AudioStream:
        """With the highest rate and the most channels. Lossless sound stays so where it can."""
        forms, container = self._forms.values(), output.format.name
        widest = max(forms, key=lambda form: form.channels)
        name, layout = "aac", f"{widest.channels}c"
        if container == "webm":
            name, layout = "libopus", {"3c": "3.0", "4c": "quad"}.get(layout, layout)
        elif container in ("mov", "matroska") and not any(form.is_lossy for form in forms):
            name = "pcm_s16le"
            if not all(form.codec.startswith(("pcm_s16", "pcm_u8")) for form in forms):
                name = "pcm_f32le" if any("pcm_f" in form.codec for form in forms) else "pcm_s24le"
            layout = layout if widest.layout.endswith("channels") else widest.layout
        codec, path = av.Codec(name, "w"), next(iter(self._forms)).path
        if codec.lossy:
            as_what = codec.canonical_name
            warn(f"The sound of {path} cannot be copied, and is encoded again as {as_what}.", path)
        rate, bit_rate = max(form.rate for form in forms), _BIT_RATE * widest.channels
        rate = rate if rate in (codec.audio_rates or [rate]) else 48000
        stream = output.add_stream(name, rate, layout=layout, bit_rate=bit_rate)
        assert isinstance(stream, AudioStream)
        return stream

    def _decoded(self, clip: _Placed) -> Iterator[av.AudioFrame]:
        for index, packet in enumerate(self._packets(clip)):
            try:
                yield from packet.decode()
            except av.FFmpegError as error:
                if index >= _ROUGH:
                    raise clip.video.damaged("its sound cannot be decoded") from error

    def _resampled(self, clip: _Placed, like: AudioStream) -> Iterator[av.AudioFrame]:
        """As floats in the layout and at the rate of `like`. A broadcast may change its own."""
        frames = self._decoded(clip)
        for _, run in groupby(frames, lambda one: (one.rate, one.layout.name, one.format.name)):
            # Not planar: PyAV 17 crashes on eight planes.
            resampler = av.AudioResampler("flt", like.layout, like.rate)
            for frame in chain(run, [None]):
                yield from resampler.resample(frame)

    def _samples(self, like: AudioStream) -> Iterator[np.ndarray]:
        """Blocks (n, channels) from time 0 on, cut and filled with silence to stay in step."""
        rate, done = like.rate, 0

        def silence(until: int) -> Iterator[np.ndarray]:
            for start in range(done, until, rate):
                yield np.zeros((min(rate, until - start), like.channels), np.float32)

        for clip in self._clips:
            first, last = done, round(clip.end * rate)
            for frame in self._resampled(clip, like):
                at = done if frame.time is None else round((frame.time + clip.shift) * rate)
                if done > first and at < done + _SLACK * rate:  # timestamps are not exact
                    at = done
                stop = round(min(at + frame.samples, clip.latest * rate))
                if stop > max(at, done):
                    yield from silence(at)
                    block = frame.to_ndarray().reshape(frame.samples, -1)
                    yield block[max(done - at, 0) : stop - at]
                    done = stop
            yield from silence(last)
            done = max(done, last)

    def _encoded(self, stream: AudioStream) -> Iterator[_Timed]:
        done, base = 0, Fraction(1, stream.rate)
        for block in self._samples(stream):
            frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), "flt", stream.layout.name)
            frame.rate, frame.pts, frame.time_base = stream.rate, done, base
            yield from ((done * base, packet) for packet in stream.encode(frame))
            done += frame.samples
        yield from ((done * base, packet) for packet in stream.encode(None))


def _streams(container: InputContainer) -> dict[_Key, Stream]:
    streams = container.streams
    sound = [one for one in streams.audio if one.codec_context and one.rate]
    kinds = (sound, [one for one in streams.subtitles if one.codec_context], streams.attachments)
    return {(one.type, i): one for kind in kinds for i, one in enumerate(kind)}


def _fits(stream: Stream, container: InputContainer, container_format: str) -> bool:
    """Some muxers refuse a track only at their header, at its first packets, or at the end."""
    try:
        with av.open(io.BytesIO(), "w", container_format) as trial:
            copy = trial.add_stream_from_template(stream)
            copy.metadata.update(stream.metadata)
            trial.start_encoding()
            for packet in islice(container.demux(stream), _ROUGH if stream.type == "audio" else 0):
                packet.stream = copy
                trial.mux([packet] if packet.size else [])
    except (ValueError, av.FFmpegError):
        return False
    return True
