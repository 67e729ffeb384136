"""Decode a video file, frame by frame."""

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import av
import av.logging
import numpy as np
from av.container import InputContainer
from av.video.stream import VideoStream

from ..media import DEFAULT_FPS, Details, Media, check_frames
from .planes import WEIGHTS, PixelFormat

MAX_PIXELS = 8192 * 4608
_HDR = {16: "PQ", 18: "HLG"}
# A playlist could name other files, or addresses on the network.
_OPTIONS = {
    "format_whitelist": "mov,matroska,avi,mpegts,mpeg,flv,ogg,asf,mxf,yuv4mpegpipe",
    "protocol_whitelist": "file",
    "max_pixels": str(2 * MAX_PIXELS),
}
# Tags that every muxer sets for itself.
_OWN_TAGS = re.compile(
    r"encoder|major_brand|minor_version|compatible_brands|software|duration|handler_name|"
    r"vendor_id|alpha_mode|bps.*|number_of_.*|_statistics.*",
    re.IGNORECASE,
)


def user_tags(tags: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not _OWN_TAGS.fullmatch(key)}


@contextmanager
def _logged_errors() -> Iterator[list[tuple[int, str, str]]]:
    """Demuxers pass over damage, and only log it. PyAV's settings are put back afterwards."""
    level, skips = av.logging.get_level(), av.logging.get_skip_repeated()
    av.logging.set_level(av.logging.ERROR)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as logs:
            yield logs
    finally:
        av.logging.set_level(level)
        av.logging.set_skip_repeated(skips)


class Video(Media):
    """`times` can be given for a file that was just written, which saves decoding it for them."""

    def __init__(self, path: Path, times: Sequence[Fraction] | None = None):
        self.path, self._times = path, times
        self._cursor: Generator[av.VideoFrame, None, None] | None = None
        self._position = 0
        with self.open() as container:
            stream = self._stream(container)
            self.index, self.codec = stream.index, stream.codec_context.codec.canonical_name
            self.time_base = stream.time_base or Fraction(1, 90000)
            self.rate = stream.average_rate or stream.guessed_rate or DEFAULT_FPS
            self.pixel_aspect, self.tags = stream.sample_aspect_ratio, user_tags(container.metadata)
            self._details: Details = {(f'tag "{key.lower()}"', None) for key in self.tags}
            for other in container.streams:
                if other is not stream:
                    number = sum(s.type == other.type for s in [*container.streams][: other.index])
                    name = "sound" if other.type == "audio" else f"extra {other.type} track"
                    self._details.add((name, number))
            self._details |= {("chapters", None)} if container.chapters() else set()
            self._packets = self._count_packets(container, stream)
        self._stored: tuple[int, int, str] | None = None
        with closing(self._decode()) as frames:
            self._describe(next(frames))

    def _damaged(self, cause: object) -> ValueError:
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
            raise self._damaged(error.strerror) from error

    def _stream(self, container: InputContainer) -> VideoStream:
        stream = container.streams.best("video")
        if not isinstance(stream, VideoStream) or stream.codec_context is None:
            raise self._damaged("PyAV finds no frames that it can decode")
        if not 0 < stream.width * stream.height <= MAX_PIXELS:
            size = f"{stream.width}×{stream.height}," if stream.width else "damaged, or"
            raise ValueError(
                f"{self.path} is {size} beyond the limit of {MAX_PIXELS:,} pixels (8192×4608) for "
                "a video's frames. Scale it down."
            )
        check_frames(stream.frames, self.path)
        return stream

    def _count_packets(self, container: InputContainer, stream: VideoStream) -> int:
        """Check that the whole file is there, which takes no decoding."""
        count = 0
        with _logged_errors() as errors:
            for packet in container.demux():
                if packet.is_corrupt:
                    raise self._damaged("a packet is incomplete")
                count += packet.size > 0 and packet.stream.index == stream.index
                check_frames(count, self.path)
        if errors:
            raise self._damaged(errors[0][2])
        listed = len(stream.index_entries) if "mp4" in container.format.name else 0
        if count < max(listed, 1):
            raise self._damaged(f"it has {count} of {listed} frames" if count else "no frames")
        return count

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
        self._stored = (*self.stored_size, first.format.name)
        self._details |= {("interlacing", None)} if first.interlaced_frame else set()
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
        with self.open() as container:
            stream = container.streams[self.index]
            decoder = stream.codec_context
            tags = {key.lower(): value for key, value in stream.metadata.items()}
            if tags.get("alpha_mode") == "1" and self.codec in ("vp8", "vp9"):
                name = "libvpx" if self.codec == "vp8" else "libvpx-vp9"  # only these read alpha
                decoder = av.CodecContext.create(name, "r")
            decoder.options = {
                "err_detect": "crccheck+explode",
                "max_pixels": _OPTIONS["max_pixels"],
            }
            decoder.thread_type = "AUTO"
            assert isinstance(decoder, av.VideoCodecContext)
            for packet in container.demux(stream):
                for frame in decoder.decode(packet):
                    if frame.is_corrupt:
                        raise self._damaged(f"frame {len(stamps)} cannot be decoded")
                    if self._stored not in (None, (frame.height, frame.width, frame.format.name)):
                        raise ValueError(
                            f"{self.path} changes its size or format at frame {len(stamps)}. "
                            "Export it again at one size."
                        )
                    stamps.append(frame.pts)
                    duration = frame.duration or 0
                    yield frame
        if not stamps or (self._times and len(self._times) != len(stamps) + 1):
            raise self._damaged(f"it ends after {len(stamps)} frames")
        self._times = self._times or self._to_times(stamps, duration)

    def _to_times(self, stamps: list[int | None], last_duration: int) -> list[Fraction]:
        """Frames whose timestamps are missing or repeated are spaced evenly."""
        times = sorted(stamp * self.time_base for stamp in stamps if stamp is not None)
        if len(times) < len(stamps) or any(a == b for a, b in pairwise(times)):
            return [index / self.rate for index in range(len(stamps) + 1)]
        return [*times, times[-1] + (max(last_duration, 0) * self.time_base or 1 / self.rate)]

    @property
    def times(self) -> Sequence[Fraction]:
        """Packets need not be frames, so the video is decoded for them."""
        if self._times is None:
            for _ in self._decode():
                pass
        assert self._times is not None
        return self._times

    @property
    def expected_length(self) -> int:
        return self._packets

    def frame(self, index: int) -> np.ndarray:
        if self._cursor is None or index < self._position:
            self.close()
            self._cursor, self._position = self._decode(), 0
        for frame in self._cursor:
            self._position += 1
            if self._position > index:
                return np.ascontiguousarray(self.upright(self.format.read(frame, self.debands)))
        raise IndexError(index)

    def samples(self, pixels: np.ndarray) -> Iterator[np.ndarray]:
        places = self.upright(np.indices(self.stored_size, np.int32)).reshape(2, -1)
        rows, columns = places[:, pixels].astype(np.intp)
        return (self.format.read_at(frame, rows, columns, self.debands) for frame in self._decode())

    @property
    def details(self) -> Details:
        return self._details

    def close(self) -> None:
        if self._cursor is not None:
            self._cursor.close()
        self._cursor = None
