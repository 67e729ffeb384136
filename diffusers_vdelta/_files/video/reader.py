"""Decode a video file, frame by frame, with what it says about itself.

FFmpeg passes over much damage, so a file is checked twice: its packets when it is opened, and its
frames as they are decoded. Tags and tracks are described in a form that is the same in every
container, so that a copy can be compared with its source.
"""

import math
import re
import struct
from collections import Counter
from collections.abc import Generator, Hashable, Iterator, Sequence
from contextlib import closing, contextmanager
from fractions import Fraction
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path

import av
import av.logging
import numpy as np
from av.container import InputContainer
from av.stream import AttachmentStream, Discard, Disposition, Stream
from av.video.stream import VideoStream

from ..media import DEFAULT_FPS, Media, check_frames
from ..metadata import Details, Metadata
from ..writing import peek
from .planes import WEIGHTS, PixelFormat

_MAX_PIXELS = 8192 * 4608
_HDR = {16: "PQ", 18: "HLG"}
# A playlist could name other files, or addresses on the network.
_OPTIONS = {
    "format_whitelist": "mov,matroska,avi,mpegts,mpeg,flv,ogg,asf,mxf,yuv4mpegpipe",
    "protocol_whitelist": "file",
    "max_pixels": str(2 * _MAX_PIXELS),
}
_SPAN = 1 << 16  # bytes that are looked at; a page of Ogg is shorter
# Where a header states the size of the file, and as what kind of number. A stream leaves it open.
_SIZES = {
    "avi": (rb"\ARIFF(?!\xff{4})(.{4})", "<I"),
    "asf": (rb"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11.{32}(.{8})", "<Q"),
    "flv": (rb"\x08filesize\0(.{8})", ">d"),
}
_ENDINGS = {
    "mpegts": rb"G.{187}(.{4})?G.{187}\Z|(G.{203}){2}\Z",  # two whole packets, of any usual size
    "ogg": rb"OggS\0[\4-\7](?!.*OggS\0)",  # a last page that says so
}
_LEAD_IN = Fraction(1, 20)  # seconds by which a codec may start the sound early
# Tags that every muxer sets for itself.
_OWN_TAGS = re.compile(
    r"encoder|major_brand|minor_version|compatible_brands|software|duration|handler_name|"
    r"vendor_id|alpha_mode|bps.*|number_of_.*|_statistics.*",
    re.IGNORECASE,
)
_SIDE_DATA = {
    "A53_CC": "closed captions",
    "ICC_PROFILE": "ICC profile",
    "MASTERING_DISPLAY_METADATA": "mastering display",
    "CONTENT_LIGHT_LEVEL": "light levels",
    "SPHERICAL": "360° projection",
    "STEREO3D": "3D layout",
}


class Video(Media):
    """`times` can be given for a file that was just written, which saves decoding it for them."""

    def __init__(self, path: Path, times: Sequence[Fraction] | None = None):
        self.path, self._times, self.metadata = path, times, Metadata()
        self._cursor: Generator[av.VideoFrame, None, None] | None = None
        self._position = 0
        with self.open() as container:
            stream = self._stream(container)
            self.index, self.codec = stream.index, stream.codec_context.codec.canonical_name
            self.time_base = stream.time_base or Fraction(1, 90000)
            self.rate = stream.average_rate or stream.guessed_rate or DEFAULT_FPS
            self.pixel_aspect = stream.sample_aspect_ratio
            self.tags = _user_tags(container.metadata)
            self.track_tags, self.disposition = track_tags(stream), stream.disposition
            self.details = _container_details(container, stream)
            others = (*container.streams.audio, *container.streams.subtitles)
            starts = [
                max(one.start_time * one.time_base, Fraction(0))
                for one in others
                if one.start_time is not None and one.time_base
            ]
            self.expected_length = self._count_packets(container, stream)
        with closing(self._decode()) as frames:
            self._describe(first := next(frames))
        # A recording's clock may start at any time. `times` count from its first sound or frame.
        self.start = (first.pts or 0) * self.time_base
        self._origin = min([self.start, *(one for one in starts if one < self.start - _LEAD_IN)])

    def damaged(self, cause: object) -> ValueError:
        return ValueError(
            f"{self.path} is truncated or damaged, or is no video ({str(cause).strip()}). Copy or "
            "export it again."
        )

    @contextmanager
    def open(self) -> Iterator[InputContainer]:
        try:
            name = str(self.path.absolute())  # or a colon in it would name a protocol
            with av.open(name, options=dict(_OPTIONS), metadata_errors="replace") as container:
                yield container
        except av.FFmpegError as error:
            raise self.damaged(error.strerror) from error

    def _stream(self, container: InputContainer) -> VideoStream:
        stream = container.streams.best("video")
        if not isinstance(stream, VideoStream) or stream.codec_context is None:
            raise self.damaged("PyAV finds no frames that it can decode")
        if not 0 < stream.width * stream.height <= _MAX_PIXELS:
            size = f"{stream.width}×{stream.height}," if stream.width else "damaged, or"
            raise ValueError(
                f"{self.path} is {size} beyond the limit of {_MAX_PIXELS:,} pixels (8192×4608) for "
                "a video's frames. Scale it down."
            )
        check_frames(stream.frames, self.path)
        return stream

    def _count_packets(self, container: InputContainer, stream: VideoStream) -> int:
        """Check that the whole file is there, and see how it starts, which takes no decoding."""
        count, has_key, key_stamp = 0, False, -math.inf
        self._skipped = 0  # packets before the first key frame, as in a cut broadcast
        self._starts_open = False  # whether frames after that one refer to frames before it
        with _logged(av.logging.ERROR) as errors:  # demuxers pass over damage, and only log it
            for packet in container.demux():
                if packet.is_corrupt:
                    raise self.damaged("a packet is incomplete")
                if not packet.size or packet.stream is not stream:
                    continue
                if packet.is_keyframe and not has_key:
                    has_key, self._skipped = True, count
                    key_stamp = -math.inf if packet.pts is None else packet.pts
                    if self._skipped:
                        errors.clear()
                self._starts_open |= packet.pts is not None and packet.pts < key_stamp
                count, last = count + 1, packet
                check_frames(count, self.path)
        if errors:
            raise self.damaged(errors[0][2])
        name = container.format.name
        listed = len(stream.index_entries) if "mp4" in name else 0
        listed = (stream.duration or 0) if name == "mxf" else listed
        if count < max(listed, 1):
            raise self.damaged(f"it has {count} of {listed} frames" if count else "no frames")
        has_rest = name == "yuv4mpegpipe" and (last.pos or 0) + last.size < (container.size or 0)
        if has_rest or _is_cut_off(self.path, name):
            raise self.damaged("its end is missing")
        if self._skipped:
            self.details.add(("start, which cannot be decoded", None))
        self._last_stamp = None if last.is_discard else last.pts
        return count - self._skipped

    def _describe(self, first: av.VideoFrame) -> None:
        if first.color_trc in _HDR:
            raise ValueError(
                f"{self.path} is HDR ({_HDR[first.color_trc]}), which has no one white. Export it "
                "as SDR (BT.709) from your editor, or tone-map it: ffmpeg -i in.mp4 -vf zscale="
                "t=linear,tonemap=hable,zscale=p=709:t=709:m=709,format=yuv420p out.mp4"
            )
        self.format = PixelFormat.of(first)
        if self.format.matrix not in WEIGHTS:
            raise ValueError(
                f"{self.path} has colour matrix {self.format.matrix}, which is not supported. "
                "Export it as BT.709."
            )
        self.bits, self.has_alpha = self.format.bits, self.format.has_alpha
        self.is_banded = not self.format.is_rgb
        self.colour_tags = (first.color_range, first.color_primaries, first.color_trc)
        self.stored_size = (first.height, first.width)
        is_420 = self.format.subsampling == "420"
        self.chroma_location = _chroma_location(first) if is_420 else "left"
        self.details |= _frame_details(first, self.pixel_aspect)
        matrix = first.side_data.get("DISPLAYMATRIX")
        self.display_matrix = np.frombuffer(bytes(matrix), np.int32).tolist() if matrix else None
        self.size = self.upright(np.empty(self.stored_size, bool)).shape

    def upright(self, x: np.ndarray) -> np.ndarray:
        """A view of (..., H, W), turned and mirrored as a player would by the display matrix."""
        a, b, _, c, d, *_ = self.display_matrix or (1, 0, 0, 0, 1)
        if abs(b) > abs(a):
            x, a, d = x.swapaxes(-1, -2), c, b
        return x[..., :: -1 if d < 0 else 1, :: -1 if a < 0 else 1]

    def as_stored(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `upright`. Three quarter turns undo one, and all else undoes itself."""
        return self.upright(self.upright(self.upright(x)))

    def _decode(self) -> Generator[av.VideoFrame, None, None]:
        """Every frame, from the start. On reaching the end, it knows the times."""
        stamps: list[int | None] = []
        forms: set[tuple[int, int, str]] = set()
        with self.open() as container:
            stream = container.streams[self.index]
            decoder = stream.codec_context
            tags = {key.lower(): value for key, value in stream.metadata.items()}
            if tags.get("alpha_mode") == "1" and self.codec in ("vp8", "vp9"):
                name = "libvpx" if self.codec == "vp8" else "libvpx-vp9"  # only these read alpha
                decoder = av.CodecContext.create(name, "r")
            # H.264 would stop at a reference to a frame that was cut off. It still marks damage.
            is_strict = not (self._starts_open and self.codec == "h264")
            decoder.options = {
                "err_detect": "crccheck" + "+explode" * is_strict,
                "max_pixels": _OPTIONS["max_pixels"],
            }
            decoder.thread_type = "AUTO"
            assert isinstance(decoder, av.VideoCodecContext)
            for packet in islice(container.demux(stream), self._skipped, None):
                for frame in decoder.decode(packet):
                    if frame.is_corrupt:
                        raise self.damaged(f"frame {len(stamps)} cannot be decoded")
                    forms.add((frame.height, frame.width, frame.format.name))
                    if len(forms) > 1:
                        raise ValueError(
                            f"{self.path} changes its size or format at frame {len(stamps)}. "
                            "Export it again at one size."
                        )
                    stamps.append(frame.pts)
                    duration = frame.duration or 0
                    yield frame
        if not stamps or (self._times and len(self._times) != len(stamps) + 1):
            raise self.damaged(f"it ends after {len(stamps)} frames")
        # PyAV hides an error in the last frames. A packet of interlaced video may be half a frame.
        is_packet = self.codec in ("h264", "hevc") and not frame.interlaced_frame
        if is_packet and self._last_stamp not in (None, *stamps):
            raise self.damaged("its last frame cannot be decoded")
        self._times = self._times or self._to_times(stamps, duration)

    def _to_times(self, stamps: list[int | None], last_duration: int) -> list[Fraction]:
        """Frames with one timestamp share its time. Without a clock, all are evenly spaced."""
        known = [stamp * self.time_base for stamp in stamps if stamp is not None]
        counts, lead = Counter(sorted(known)), self.start - self._origin
        if len(known) < len(stamps) or (len(counts) < len(known) and known != sorted(known)):
            return [lead + index / self.rate for index in range(len(stamps) + 1)]
        step = max(last_duration, 0) * self.time_base or 1 / self.rate
        edges = [*counts, max(known) + counts[max(known)] * step]
        times = [a + (b - a) * i / counts[a] for a, b in pairwise(edges) for i in range(counts[a])]
        return [lead + time - edges[0] for time in (*times, edges[-1])]

    @cached_property
    def times(self) -> Sequence[Fraction]:
        """Packets need not be frames, so the video is decoded for them."""
        if self._times is None:
            for _ in self._decode():
                pass
        assert self._times is not None
        return self._times

    def frame(self, index: int, debands: bool = False) -> np.ndarray:
        if self._cursor is None or index < self._position:
            self.close()
            self._cursor, self._position = self._decode(), 0
        for frame in self._cursor:
            self._position += 1
            if self._position > index:
                return np.ascontiguousarray(self.upright(self.format.read(frame, debands)))
        raise IndexError(index)

    def at(self, pixels: np.ndarray, debands: bool = False) -> Iterator[np.ndarray]:
        places = self.upright(np.indices(self.stored_size, np.int32)).reshape(2, -1)
        rows, columns = places[:, pixels].astype(np.intp)
        return (self.format.read_at(frame, rows, columns, debands) for frame in self._decode())

    def close(self) -> None:
        if self._cursor is not None:
            self._cursor.close()
        self._cursor = None


@contextmanager
def _logged(least: int) -> Iterator[list[tuple[int, str, str]]]:
    """FFmpeg's messages from the level `least` on. PyAV's settings are put back afterwards."""
    level, skips = av.logging.get_level(), av.logging.get_skip_repeated()
    av.logging.set_level(least)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as logs:
            yield logs
    finally:
        av.logging.set_level(level)
        av.logging.set_skip_repeated(skips)


def _is_cut_off(path: Path, file_format: str) -> bool:
    """`file_format` is FFmpeg's name for it. One that has no way to tell counts as whole."""
    if file_format in _SIZES:
        pattern, number = _SIZES[file_format]
        stated = re.search(pattern, peek(path, _SPAN), re.DOTALL)
        return stated is not None and path.stat().st_size < struct.unpack(number, stated[1])[0]
    ending = _ENDINGS.get(file_format)
    return ending is not None and not re.search(ending, peek(path, -_SPAN), re.DOTALL)


def _user_tags(tags: dict[str, str]) -> dict[str, str]:
    """An .mp4 may give its date twice, and containers differ in how exact it is."""
    found = {key: value for key, value in tags.items() if not _OWN_TAGS.fullmatch(key)}
    if date := re.match(r"([\d-]{10}).([\d:]{8})", found.get("creation_time", "")):
        found["creation_time"] = f"{date[1]}T{date[2]}Z"
    return found


def track_tags(stream: Stream) -> dict[str, str]:
    """An .mp4 calls the title "name", and dates each track with the file."""
    tags = {key.lower(): value for key, value in _user_tags(stream.metadata).items()}
    if "name" in tags:
        tags.setdefault("title", tags.pop("name"))
    return {k: v for k, v in tags.items() if k != "creation_time" and (k, v) != ("language", "und")}


def _container_details(container: InputContainer, picture: Stream) -> Details:
    """The tags, the chapters, and each track by its number among those of its kind."""
    tags = _user_tags(container.metadata).items()
    details: Details = {(f'tag "{key.lower()}"', value) for key, value in tags}
    details |= {("chapters", one["metadata"].get("title")) for one in container.chapters()}
    numbers: Counter[str] = Counter()
    for stream in container.streams:
        kind = "picture" if stream is picture else stream.type.replace("audio", "sound")
        numbers[kind] += 1
        if isinstance(stream, AttachmentStream):
            details.add((f'attachment "{stream.name}"', hash(stream.data)))
        elif kind in ("picture", "sound", "subtitle"):
            own: Details = {("disposition", flag) for flag in _flags(stream)}
            own.update(track_tags(stream).items(), [("track", "")] * (kind != "picture"))
            header = stream.codec_context and stream.codec_context.extradata
            own |= {("style", line) for line in re.findall(rb"(?m)^Style:.*", header or b"")}
            details |= {(f"{kind} {key}", (numbers[kind], value)) for key, value in own}
        elif stream.discard != Discard.all:  # an .mp4 holds its chapters in such a track
            is_cover = Disposition.attached_pic in stream.disposition
            details.add(("cover picture" if is_cover else f"extra {kind} track", numbers[kind]))
    return details


def _flags(stream: Stream) -> list[str]:
    """A picture's track is played whether or not it is flagged as the default."""
    flags = stream.disposition & ~(Disposition.default * (stream.type == "video"))
    return [name for name, flag in Disposition.__members__.items() if flags & flag]


def _frame_details(frame: av.VideoFrame, aspect: Fraction | None) -> Details:
    """Those that a viewer would not assume anyway."""
    found: dict[str, Hashable] = {name: key in frame.side_data for key, name in _SIDE_DATA.items()}
    found["interlacing"] = frame.interlaced_frame
    found["pixel aspect"] = aspect and round(float(aspect) - 1, 2)
    found["wide colour primaries"] = frame.color_primaries > 7 and frame.color_primaries
    return {(name, value) for name, value in found.items() if value}


def _chroma_location(frame: av.VideoFrame) -> str:
    """PyAV has no attribute for it, but a filter logs it. Players assume "left"."""
    graph = av.filter.Graph()
    source = graph.add_buffer(None, frame.width, frame.height, frame.format, time_base=Fraction(1))
    graph.link_nodes(source, graph.add("showinfo", "checksum=0"), graph.add("buffersink"))
    with _logged(av.logging.INFO) as logs:
        graph.push(frame)
        graph.pull()
    found = re.search(r"\bcl:(?!unspecified)(\w+)", "".join(text for *_, text in logs))
    return found[1] if found else "left"
