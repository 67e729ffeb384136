"""Carry the sound, subtitles and attachments of videos into a new file, in time with the frames."""

import heapq
import io
from collections.abc import Generator, Iterator, Sequence
from fractions import Fraction
from itertools import chain, groupby, islice
from typing import NamedTuple

import av
import numpy as np
from av.audio.stream import AudioStream
from av.container import InputContainer, OutputContainer
from av.stream import Discard, Stream

from ..._warnings import warn
from .reader import Video, track_tags

_SLACK = 0.012  # seconds by which sound may be out of step: half a packet of AAC
_PADDING = 0.08  # seconds by which a codec may lengthen sound
_ROUGH = 16  # packets of sound that may be broken at the start of a cut broadcast
_BIT_RATE = 96_000  # for each channel

_Key = tuple[str, int]  # the kind of a track, and its number among those of that kind
_Timed = tuple[Fraction, av.Packet]  # with its time in the new file


class Placed(NamedTuple):
    """A video in the new file, with its times in seconds."""

    video: Video
    shift: Fraction  # from its own clock to that of the new file
    end: Fraction  # of its last frame
    earliest: Fraction | float  # for its other tracks: infinite if no other clip is in the way
    latest: Fraction | float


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


class _Track:
    """One track of the new file. `forms` has the videos in which it is found."""

    def __init__(self, key: _Key, forms: dict[Video, _Form], clips: Sequence[Placed]):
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

    def _packets(self, clip: Placed) -> Iterator[av.Packet]:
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

    def _decoded(self, clip: Placed) -> Iterator[av.AudioFrame]:
        for index, packet in enumerate(self._packets(clip)):
            try:
                yield from packet.decode()
            except av.FFmpegError as error:
                if index >= _ROUGH:
                    raise clip.video.damaged("its sound cannot be decoded") from error

    def _resampled(self, clip: Placed, like: AudioStream) -> Iterator[av.AudioFrame]:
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
                    yield frame.to_ndarray().reshape(frame.samples, -1)[
                        max(done - at, 0) : stop - at
                    ]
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


def add_tracks(output: OutputContainer, clips: Sequence[Placed]) -> Generator[_Timed, None, None]:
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
