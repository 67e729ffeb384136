"""What does correcting a video cost, and is the result steady?

python -m benchmarks.video cost       time and memory, from .mp4 to .mp4
python -m benchmarks.video memory     the memory that a clip in memory needs
python -m benchmarks.video joins      the step in colour where clips were joined
python -m benchmarks.video flicker    the flicker that a moving object causes
python -m benchmarks.video picture    drift_video.jpg

The answers are in docs/drift.md. The videos are made of the photographs of `drift`. Memory is the
peak resident size, on Linux.
"""

import multiprocessing
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import av
import numpy as np
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    HistogramTarget,
    VDeltaWarning,
    enforce,
    measure,
)

from .drift import color_matcher, drifted, photographs, to_bytes
from .shared import RESULTS, Row, megabytes, run

# At the top, so that it holds in each child process too. A pan leaves the band of its first frame.
warnings.simplefilter("ignore", VDeltaWarning)

WINDOW = 9
KINDS = {"blocks": BlockTarget.from_image, "histogram": HistogramTarget.from_image}
ACCURATE = 0x2 | 0x2000 | 0x4000 | 0x40000  # FFmpeg's default conversion is a level too dark
SIDE, FRAMES, RADIUS, ROW = 128, 33, 10, 48  # of the clips of `flicker`, and of their disc


# From file to file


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
    write(out, (color_matcher(frame, first) for frame in read(source)), {})


def hold(kind: str, window: int) -> Callable[[Path, Path], object]:
    return lambda source, out: enforce(source, ClipTarget(KINDS[kind](source), window), out=out)


JOBS = {
    "A plain PyAV transcode": transcode,
    "color-matcher `mkl` on each frame": match_each_frame,
    "Histogram, window 9": hold("histogram", WINDOW),
    "Histogram, window 1": hold("histogram", 1),
    "Blocks, window 9": hold("blocks", WINDOW),
}
LONG_JOBS = ("A plain PyAV transcode", "Histogram, window 9", "Histogram, window 1")


def cost(frames: Sequence[int] = (48, 480)) -> Iterator[Row]:
    """Each job runs in a process of its own. Its time is without the imports, its memory with."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for count in frames:
            source, times = drifting_video(Path(folder) / "in.mp4", count), []
            for name in JOBS if count < 100 else LONG_JOBS:
                seconds, peak = pool.apply(_run_job, (name, source))
                times.append(seconds)
                yield {
                    "Job": name,
                    "Frames of 720p": count,
                    "Seconds": f"{seconds:.1f}",
                    "Times the transcode": f"{seconds / times[0]:.1f}",
                    "Peak, MB": round(peak),
                }


def _run_job(name: str, source: Path) -> tuple[float, float]:
    start = time.process_time()
    JOBS[name](source, source.with_name("out.mp4"))
    return time.process_time() - start, megabytes("VmHWM")


# In memory


def memory(frames: int = 81) -> Iterator[Row]:
    """At 720p: `enforce` on PIL frames, and the pixel pass of `constrain` on an array."""
    runs = [("PIL", "blocks", WINDOW), ("PIL", "histogram", WINDOW), ("float32", "blocks", 1)]
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for form, kind, window in runs:
            yield pool.apply(_correct_in_memory, (form, kind, window, frames))


def _correct_in_memory(form: str, kind: str, window: int, count: int) -> Row:
    correct = enforce if form == "PIL" else _pixel_pass()
    photo = Image.fromarray(_cat(256)).resize((1280, 720))
    frame = drifted(np.array(photo), np.random.default_rng(0))
    target = ClipTarget(KINDS[kind](photo), window)
    if form == "PIL":
        clip = [Image.fromarray(np.roll(frame, i, 1)) for i in range(count)]
        size = count * 1280 * 720 * 4  # as Pillow stores RGB
    else:
        clip = np.empty((count, *frame.shape), np.float32)
        for i in range(count):
            clip[i] = np.roll(frame, i, 1) / np.float32(255)
        size = clip.nbytes
    before, start = megabytes("VmRSS"), time.process_time()
    correct(clip, target)
    return {
        "Run": f"{form}, {kind}, window={window}",
        "The clip, MB": round(size / 1e6),
        "Peak beyond it, MB": round(megabytes("VmHWM") - before),
        "Seconds": round(time.process_time() - start),
    }


def _pixel_pass() -> Callable[[np.ndarray, ClipTarget], None]:
    """`constrain`, around a pipeline that takes no step and returns the clip."""
    from diffusers import DDIMScheduler, DiffusionPipeline  # at the top, it would add to `cost`

    from diffusers_vdelta import constrain

    def correct(clip: np.ndarray, target: ClipTarget) -> None:
        class Replay(DiffusionPipeline):
            def __init__(self, scheduler: DDIMScheduler):
                self.register_modules(scheduler=scheduler)

            def __call__(self) -> tuple[np.ndarray]:
                return (clip[None],)  # as an argument, it would be taken for a source video

        pipe = Replay(DDIMScheduler())
        with constrain(pipe, target):
            pipe()

    return correct


# Steadiness


def joins(clips: int = 4, length: int = 24) -> Iterator[Row]:
    """Each clip of a chain has two more rounds of drift than the one before."""
    steps = defaultdict(list)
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
            "color-matcher `mkl` on each frame": [color_matcher(x, truth[0]) for x in video],
            "`enforce`, clip by clip": [x for part in enforce(parts, target) for x in part],
            "`enforce` on the joined video": enforce(video, target),
        }
        for name, frames in results.items():
            error = np.stack(frames).astype(np.float32) - truth
            error = error.reshape(len(error), 6, 32, 10, 32, 3).mean((2, 4))
            jumps = np.abs(np.diff(error, axis=0)).mean((1, 2, 3))
            steps[name].extend(jumps[length - 1 :: length])
    for name, values in steps.items():
        yield {
            "Method": name,
            "Mean step": f"{np.mean(values):.2f}",
            "Largest": f"{max(values):.2f}",
        }


def flicker() -> Iterator[Row]:
    """A disc crosses three still photographs. Each clip is held to its first frame."""
    clips = [_crossing(to_bytes(photo * 0.8)) for photo in list(photographs(SIDE))[1:4]]

    def row(name: str, results: list[np.ndarray], inside: bool | str = "") -> Row:
        jump = max(map(_jump, results))
        return {"Method": name, "Largest jump": f"{jump:.1f}", "In the band": inside}

    matched = [np.stack([color_matcher(frame, clip[0]) for frame in clip]) for clip in clips]
    yield row("color-matcher `mkl`", matched)
    for kind, exact in [("blocks", False), ("histogram", False), ("histogram", True)]:
        for window in (1, 5, 9, 17, FRAMES):
            targets = [ClipTarget(KINDS[kind](clip[0]), window) for clip in clips]
            results = enforce(clips, targets, exact=exact)
            inside = measure(results, targets).in_band.all().item()
            yield row(f"{kind}, window={window}, exact={exact}", results, inside)


def _crossing(background: np.ndarray) -> np.ndarray:
    """A bright, shaded disc crosses from just outside one edge to just outside the other."""
    rows, columns = np.mgrid[:SIDE, :SIDE]
    frames = []
    for centre in np.linspace(-RADIUS, SIDE + RADIUS, FRAMES):
        distance = np.hypot(rows - ROW, columns - centre)[..., None]
        frames.append(np.where(distance < RADIUS, 250 - 4 * distance, background))
    return to_bytes(np.stack(frames))


def _jump(clip: np.ndarray) -> float:
    """The largest change between frames of any 8×8 patch in rows that the disc never touches."""
    patches = clip.reshape(FRAMES, SIDE // 8, 8, SIDE // 8, 8, 3).mean((2, 4, 5))
    still = np.delete(patches, range((ROW - RADIUS) // 8, (ROW + RADIUS) // 8 + 1), 1)
    return np.abs(np.diff(still, axis=0)).max()


# The guide's picture


def picture() -> None:
    """Frames of an .mp4 of four chained clips, and of the file that `enforce` makes of it."""
    from matplotlib.figure import Figure  # at the top, it would add to the measured memory

    views = [to_bytes(view) for view in pan(_cat(256), 48, 384, 384)]
    frames = [
        drifted(view, np.random.default_rng(1), i // 6 + i // 12) for i, view in enumerate(views)
    ]
    with tempfile.TemporaryDirectory() as folder:
        clip = write(Path(folder) / "clip.mp4", frames, {"crf": "16"})
        target = ClipTarget(HistogramTarget.from_image(clip), window=9)
        fixed = enforce(clip, target, out=Path(folder) / "fixed.mp4")
        rows = {"clip.mp4": [*read(clip)], "fixed.mp4": [*read(fixed)]}
    shown = (0, 12, 24, 36, 47)
    figure = Figure(figsize=(8, 3.45), dpi=90)
    figure.subplots_adjust(0.035, 0.005, 0.997, 0.92, wspace=0.03, hspace=0.03)
    for axes, (name, row) in zip(figure.subplots(2, len(shown)), rows.items(), strict=True):
        for axis, index in zip(axes, shown, strict=True):
            axis.imshow(row[index])
            axis.set(xticks=[], yticks=[], frame_on=False)
            axis.set_title(f"frame {index}" * (name == "clip.mp4"), fontsize=10)
        axes[0].set_ylabel(name, fontsize=10)
    figure.savefig(RESULTS / "drift_video.jpg", pil_kwargs={"quality": 92, "subsampling": 0})


# Making videos, and reading them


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
    """To and fro, over a twentieth of the picture, with grain."""
    room, rng = width // 20, np.random.default_rng(0)
    large = np.float32(Image.fromarray(photo).resize((width + room, height), Image.LANCZOS))
    for index in range(count):
        left = abs((index * width // 640 + room) % (2 * room) - room)
        yield large[:, left : left + width] + 2 * rng.standard_normal((height, width, 1), "f")


def drifting_video(path: Path, count: int) -> Path:
    """720p, whose contrast and cast grow steadily to 12% and 8%."""

    def drift(index: int, x: np.ndarray) -> np.ndarray:
        contrast = 1 + 0.12 * index / count
        cast = 1 + np.float32([1, 0, -1]) * 0.08 * index / count
        return to_bytes(((x - 128) * contrast + 128) * cast)

    frames = map(drift, range(count), pan(_cat(512), count, 1280, 720))
    return write(path, frames, {"crf": "18", "preset": "veryfast"})


def _cat(side: int) -> np.ndarray:
    return list(photographs(side))[1]


if __name__ == "__main__":
    run(cost, memory, joins, flicker, picture)
