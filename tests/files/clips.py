"""Small videos for tests, written and read with PyAV alone."""

from fractions import Fraction

import av
import numpy as np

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
