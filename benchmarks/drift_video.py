"""Correcting a video file: its time and memory, and the step in colour where clips were joined.

The videos pan over a photograph (see drift.py), with grain. Each job runs in a process of its own,
and is timed by its process time, without the imports. Memory is the peak resident size, on Linux.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import av
import numpy as np
from PIL import Image

from diffusers_vdelta import BlockTarget, ClipTarget, HistogramTarget, VDeltaWarning, enforce

from .drift import METHODS, drifted, photographs, to_bytes

warnings.simplefilter("ignore", VDeltaWarning)  # a pan leaves the band of its first frame

WINDOW = 9
ACCURATE = 0x2 | 0x2000 | 0x4000 | 0x40000  # FFmpeg's default conversion is a level too dark


def write(path: Path, frames: Iterable[np.ndarray], options: dict[str, str]) -> Path:
    with av.open(path, "w") as file:
        stream = file.add_stream("libx264", 24, options)
        for index, frame in enumerate(frames):
            if not index:
                stream.height, stream.width = frame.shape[:2]
            file.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame))))
        file.mux(stream.encode())
    return path


def read(path: Path) -> Iterator[np.ndarray]:
    with av.open(path) as file:
        for frame in file.decode(video=0):
            yield frame.to_ndarray(format="rgb24", interpolation=ACCURATE)


def pan(photo: np.ndarray, count: int, width: int, height: int) -> Iterator[np.ndarray]:
    """To and fro, over a twentieth of the picture."""
    room, rng = width // 20, np.random.default_rng(0)
    large = np.float32(Image.fromarray(photo).resize((width + room, height), Image.LANCZOS))
    for index in range(count):
        left = abs((index * width // 640 + room) % (2 * room) - room)
        yield large[:, left : left + width] + 2 * rng.standard_normal((height, width, 1), "f")


def drifting_video(path: Path, count: int) -> Path:
    """720p, whose contrast and cast grow steadily to 12% and 8%."""
    views = enumerate(pan(list(photographs(512))[1], count, 1280, 720))
    frames = (
        to_bytes(
            ((x - 128) * (1 + 0.12 * i / count) + 128)
            * (1 + np.float32([1, 0, -1]) * 0.08 * i / count)
        )
        for i, x in views
    )
    return write(path, frames, {"crf": "18", "preset": "veryfast"})


def transcode(source: Path, out: Path) -> None:
    with av.open(source) as given, av.open(out, "w") as file:
        stream = file.add_stream("libx264", 24)
        stream.width, stream.height = 1280, 720
        for frame in given.decode(video=0):
            frame.pict_type = 0  # left to the encoder
            file.mux(stream.encode(frame))
        file.mux(stream.encode())


def match_each_frame(source: Path, out: Path) -> None:
    first = next(read(source))
    write(out, (METHODS["color-matcher `mkl`"](frame, first) for frame in read(source)), {})


def hold(kind: type, window: int) -> Callable[[Path, Path], object]:
    return lambda source, out: enforce(source, ClipTarget(kind.from_image(source), window), out=out)


JOBS = {
    "A plain PyAV transcode": transcode,
    "color-matcher `mkl` on each frame": match_each_frame,
    "Histogram, window 9": hold(HistogramTarget, WINDOW),
    "Histogram, window 1": hold(HistogramTarget, 1),
    "Blocks, window 9": hold(BlockTarget, WINDOW),
}
LONG_JOBS = ("A plain PyAV transcode", "Histogram, window 9", "Histogram, window 1")


def _run(name: str, source: Path) -> tuple[float, float]:
    start = time.process_time()
    JOBS[name](source, source.with_name("out.mp4"))
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return time.process_time() - start, int(peak) * 1024 / 1e6


def cost(lengths: list[int]) -> None:
    print("| Job | Frames of 720p | Seconds | Times the transcode | Peak memory |")
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for count in lengths:
            source, times = drifting_video(Path(folder) / "in.mp4", count), []
            for name in JOBS if count < 100 else LONG_JOBS:
                seconds, peak = pool.apply(_run, (name, source))
                times.append(seconds)
                row = f"{seconds:.1f} | {seconds / times[0]:.1f} | {peak:.0f} MB"
                print(f"| {name} | {count} | {row} |", flush=True)


def joins(clips: int = 4, length: int = 24) -> None:
    """Each clip of the chain has two more rounds of drift than the one before."""
    steps: dict[str, list[float]] = {}
    for number, photo in enumerate(list(photographs(256))[:4]):
        truth = [to_bytes(x) for x in pan(photo, clips * length, 320, 192)]
        video = [
            drifted(x, np.random.default_rng(number), 2 * (i // length))
            for i, x in enumerate(truth)
        ]
        target = ClipTarget(HistogramTarget.from_image(truth[0]), WINDOW)
        parts = [video[i : i + length] for i in range(0, len(video), length)]
        results = {
            "Untouched": video,
            "color-matcher `mkl` on each frame": [
                METHODS["color-matcher `mkl`"](x, truth[0]) for x in video
            ],
            "`enforce` on each clip by itself": [
                x for part in enforce(parts, target) for x in part
            ],
            "`enforce` on the joined video": enforce(video, target),
        }
        for name, frames in results.items():
            error = np.stack(frames).astype(np.float32) - truth
            error = error.reshape(len(error), 6, 32, 10, 32, 3).mean((2, 4))
            jumps = np.abs(np.diff(error, axis=0)).mean((1, 2, 3))
            steps.setdefault(name, []).extend(jumps[length - 1 :: length])
    print("| Method | Mean step | Largest step |")
    for name, values in steps.items():
        print(f"| {name} | {np.mean(values):.2f} | {np.max(values):.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "joins"])
    parser.add_argument("--frames", type=int, nargs="+", default=[48, 480])
    args = parser.parse_args()
    cost(args.frames) if args.part == "cost" else joins()
