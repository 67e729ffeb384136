"""What a video says about itself, in a form that is the same in every container."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from fractions import Fraction

import av
import av.logging
from av.container import InputContainer
from av.stream import AttachmentStream, Discard, Disposition, Stream

from ..media import Details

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


@contextmanager
def logged(least: int) -> Iterator[list[tuple[int, str, str]]]:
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


def user_tags(tags: dict[str, str]) -> dict[str, str]:
    """An .mp4 may give its date twice, and containers differ in how exact it is."""
    found = {key: value for key, value in tags.items() if not _OWN_TAGS.fullmatch(key)}
    if date := re.match(r"([\d-]{10}).([\d:]{8})", found.get("creation_time", "")):
        found["creation_time"] = f"{date[1]}T{date[2]}Z"
    return found


def track_tags(stream: Stream) -> dict[str, str]:
    """An .mp4 calls the title "name", and dates each track with the file."""
    tags = {key.lower(): value for key, value in user_tags(stream.metadata).items()}
    if "name" in tags:
        tags.setdefault("title", tags.pop("name"))
    return {k: v for k, v in tags.items() if k != "creation_time" and (k, v) != ("language", "und")}


def _flags(stream: Stream) -> list[str]:
    """A picture's track is played whether or not it is flagged as the default."""
    flags = stream.disposition & ~(Disposition.default * (stream.type == "video"))
    return [name for name, flag in Disposition.__members__.items() if flags & flag]


def container_details(container: InputContainer, picture: Stream) -> Details:
    """The tags, the chapters, and each track by its number among those of its kind."""
    tags = user_tags(container.metadata).items()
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


def chroma_location(frame: av.VideoFrame) -> str:
    """PyAV has no attribute for it, but a filter logs it. Players assume "left"."""
    graph = av.filter.Graph()
    source = graph.add_buffer(None, frame.width, frame.height, frame.format, time_base=Fraction(1))
    graph.link_nodes(source, graph.add("showinfo", "checksum=0"), graph.add("buffersink"))
    with logged(av.logging.INFO) as logs:
        graph.push(frame)
        graph.pull()
    found = re.search(r"\bcl:(?!unspecified)(\w+)", "".join(text for *_, text in logs))
    return found[1] if found else "left"


def frame_details(frame: av.VideoFrame, aspect: Fraction | None) -> Details:
    """Those that a viewer would not assume anyway."""
    found: dict[str, Hashable] = {name: key in frame.side_data for key, name in _SIDE_DATA.items()}
    found["interlacing"] = frame.interlaced_frame
    found["pixel aspect"] = aspect and round(float(aspect) - 1, 2)
    found["wide colour primaries"] = frame.color_primaries > 7 and frame.color_primaries
    return {(name, value) for name, value in found.items() if value}
