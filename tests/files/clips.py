"""Small videos and animations for tests, and ways to copy and inspect them."""

import io
import warnings
from contextlib import closing
from fractions import Fraction

import av
import numpy as np
from PIL import Image, ImageOps, ImageSequence

from diffusers_vdelta._files.formats import (
    open_media,
    writer_for,
)
from diffusers_vdelta._files.image_files import png_chunks
from diffusers_vdelta._files.media import WriteOptions
from diffusers_vdelta._files.writing import png_chunk

ACCURATE = 0x2 | 0x2000 | 0x4000 | 0x40000  # bilinear, with full chroma and exact rounding
MATRICES = {1: "itu709", 2: "itu601", 6: "itu601"}


def scene(height=48, width=64):
    """(H, W, 3) in grey levels."""
    y, x = np.mgrid[:height, :width] / [[[height]], [[width]]]
    noise = np.random.default_rng(0).normal(0, 4, (height, width, 1))
    return 40 + 160 * np.dstack([x, y, (x + y) / 2]) + noise


def to_bytes(levels):
    return np.clip(levels, 0, 255).round().astype(np.uint8)


def drifting(count=8, **size):
    return [to_bytes(scene(**size) * [1 + 0.02 * k, 1, 1 - 0.02 * k]) for k in range(count)]


def write_video(
    path, frames, codec="libx264", stamps=None, sound=None, turn=None, options=None, **attributes
):
    """`stamps` are in milliseconds, `sound` is a codec, and `turn` is (degrees, mirrored)."""
    attributes = {"pix_fmt": "yuv420p", "colorspace": 2, "color_range": 1} | attributes
    stamps = stamps or range(0, 40 * len(frames), 40)
    with av.open(str(path), "w", container_options=options or {}) as file:
        file.metadata["comment"] = "a prompt"
        video = file.add_stream(codec, 25, {"crf": "10"} if codec.startswith("lib") else {})
        video.height, video.width = frames[0].shape[:2]
        video.time_base = video.codec_context.time_base = Fraction(1, 1000)
        for name, value in attributes.items():
            setattr(video.codec_context, name, value)
        if turn:
            video.set_display_rotation(*turn)
        if sound:
            audio = file.add_stream(sound, 48000)
            tone = np.sin(np.arange(48 * 40 * len(frames), dtype="float32") / 20)[None] / 4
            tone = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
            tone.sample_rate, tone.pts = 48000, 0
            file.mux(audio.encode(tone) + audio.encode())
        for pixels, stamp in zip(frames, stamps, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgba" if pixels.shape[2] == 4 else "rgb24")
            frame = frame.reformat(
                format=attributes["pix_fmt"],
                dst_colorspace=MATRICES.get(attributes["colorspace"]),
                dst_color_range=attributes["color_range"],
                interpolation=ACCURATE,
            )
            frame.pts, frame.time_base = stamp, Fraction(1, 1000)
            file.mux(video.encode(frame))
        file.mux(video.encode())
    return path


def decode(path):
    with av.open(str(path)) as file:
        return list(file.decode(video=0))


def shown(path):
    """(N, H, W, 3) as FFmpeg converts the frames, not turned."""
    return np.stack([f.to_ndarray(format="rgb24", interpolation=ACCURATE) for f in decode(path)])


def sound_of(path):
    with av.open(str(path)) as file:
        return [(bytes(p), p.pts * p.time_base) for p in file.demux(audio=0) if p.size]


def frames_of(path):
    with closing(open_media(path)) as clip:
        return np.stack([clip.frame(i) for i in range(len(clip))])


def copy(paths, out, **options):
    sources = [open_media(path) for path in paths]
    writer = writer_for(out, sources, WriteOptions(**options))
    writer.write(out, (frame for path in paths for frame in frames_of(path)), 0)
    return out


TONE = 0.2  # when the tone starts, in seconds after the first frame


def record(
    path,
    sound="aac",
    rate=48000,
    layout="mono",
    seconds=0.4,
    clock=0,
    count=10,
    codec="libx264",
    options=None,
    prepare=None,
):
    """Frames at 25 a second, and `seconds` of sound. `prepare(file)` can add to the header."""
    with av.open(str(path), "w") as file:
        video = file.add_stream(codec, 25, options, height=64, width=64)
        audio = sound and file.add_stream(sound, rate, layout=layout)
        packets = (prepare and prepare(file)) or []
        for index, pixels in enumerate(drifting(count, height=64)):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = 25 * clock + index
            file.mux(video.encode(frame))
        file.mux(video.encode() + packets)
        if audio:
            time = np.arange(round(seconds * rate), dtype="float32")[None] / rate - TONE
            tone = np.cos(5000 * time) * (time >= 0) * (time < 0.04) / 2
            frame = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
            frame.rate, frame.pts, frame.time_base = rate, rate * clock, Fraction(1, rate)
            file.mux(audio.encode(frame) + audio.encode())
    return path


def losses(paths, out, **options):
    """What is said while `out` is written, and the names of the details that it lacks."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        kept = open_media(copy(paths, out, **options)).details
    lost = {name for path in paths for name, _ in open_media(path).details - kept}
    return " ".join(str(one.message) for one in said), lost


def save_animation(path, frames, **options):
    first, *rest = (Image.fromarray(frame) for frame in frames)
    first.save(path, save_all=True, append_images=rest, lossless=True, **options)
    return path


def played(path):
    with Image.open(path) as image:
        frames = [(f.convert("RGBA"), f.info["duration"]) for f in ImageSequence.Iterator(image)]
    return np.stack([frame for frame, _ in frames]), [delay for _, delay in frames]


def repaint(path):
    """Give a PNG other pixels, and leave every other chunk as it is."""
    with Image.open(path) as image, path.open("rb") as file:
        ImageOps.flip(image).save(flipped := io.BytesIO(), "PNG")
        parts = [part for part in png_chunks(file) if part[0] != b"IDAT"]
    parts += [part for part in png_chunks(flipped) if part[0] == b"IDAT"]
    parts.append((b"IEND", b""))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(png_chunk(*p) for p in parts))
