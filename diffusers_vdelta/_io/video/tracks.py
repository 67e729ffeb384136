"""Copy the sound and the subtitles of videos into a new file, without encoding them again."""

import io
from collections.abc import Generator, Sequence
from fractions import Fraction
from pathlib import Path

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from .reader import Video, user_tags


def _tracks(container: InputContainer) -> dict[tuple[str, int], Stream]:
    streams = container.streams
    kinds = (streams.audio, streams.subtitles)
    return {(one.type, i): one for kind in kinds for i, one in enumerate(kind) if one.codec_context}


def _encoding(stream: Stream) -> tuple[object, ...]:
    """Packets can follow one another in a track only if this is the same."""
    codec = stream.codec_context
    sound = (codec.sample_rate, codec.channels) if isinstance(codec, av.AudioCodecContext) else ()
    return (codec.name, codec.extradata, *sound)


def _fits(stream: Stream, container_format: str) -> bool:
    """Some muxers refuse a codec only when they write their header."""
    try:
        with av.open(io.BytesIO(), "w", container_format) as trial:
            trial.add_stream_from_template(stream)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True


class Tracks:
    """The other tracks of `videos`, which are played one after the other into `path`."""

    def __init__(self, videos: Sequence[Video], path: Path, container_format: str):
        self._first: dict[tuple[str, int], Video] = {}  # the first video that has each track
        encodings: dict[tuple[str, int], tuple[object, ...]] = {}
        for video in videos:
            with video.open() as container:
                for key, stream in _tracks(container).items():
                    is_same = encodings.setdefault(key, _encoding(stream)) == _encoding(stream)
                    if is_same and _fits(stream, container_format):
                        self._first.setdefault(key, video)
                    elif stream.type == "audio":
                        cure = (
                            f"Name a {video.path.suffix} or .mkv file."
                            if is_same
                            else "It is not encoded like the sound before it: name a folder."
                        )
                        raise ValueError(
                            f"The sound of {video.path} ({stream.codec_context.name}) cannot be "
                            f"copied into {path}. {cure}"
                        )

    def add_to(self, output: OutputContainer) -> None:
        self._streams = {}
        for key, video in self._first.items():
            with video.open() as container:
                source = _tracks(container)[key]
                self._streams[key] = stream = output.add_stream_from_template(source)
                stream.metadata.update(user_tags(source.metadata))
                stream.disposition = source.disposition

    def packets(
        self, videos: Sequence[tuple[Video, Fraction]]
    ) -> Generator[tuple[Fraction, av.Packet], None, None]:
        """Each packet with its new time, given when each video starts in the output."""
        written: dict[tuple[str, int], Fraction] = {}  # the middle of each track's last packet
        for video, start in videos if self._streams else ():
            shift, is_last = start - video.times[0], video is videos[-1][0]
            with video.open() as container:
                keys = {s.index: k for k, s in _tracks(container).items() if k in self._streams}
                ends = dict(written)
                for packet in container.demux():
                    if packet.stream.index not in keys or packet.pts is None or not packet.size:
                        continue
                    key, base = keys[packet.stream.index], packet.time_base
                    time = packet.pts * base + shift
                    overlaps = key in ends and time < ends[key]
                    if overlaps or (not is_last and time >= video.times[-1] + shift):
                        continue
                    packet.pts = packet.dts = round(time / base)
                    written[key] = time + (packet.duration or 1) * base / 2
                    packet.stream = self._streams[key]
                    yield time, packet
