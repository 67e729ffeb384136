"""The pictures of docs/drift.md. Their drift is that of drift.py, undone by `enforce`."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from diffusers_vdelta import BlockTarget, ClipTarget, HistogramTarget, enforce
from diffusers_vdelta._plots import save

from .drift import RESULTS, drifted, photographs, to_bytes
from .drift_video import pan, read, write

SIDE = 256


def save_row(pictures: dict[str, np.ndarray], name: str) -> None:
    figure = Figure(figsize=(2 * len(pictures), 2.25), dpi=90)
    figure.subplots_adjust(0.005, 0.005, 0.995, 0.89, wspace=0.03)
    for axis, (title, picture) in zip(
        figure.subplots(1, len(pictures)), pictures.items(), strict=True
    ):
        axis.imshow(picture)
        axis.set_title(title, fontsize=10)
        axis.set_axis_off()
    save(figure, RESULTS / f"drift_{name}.png")


def edit(source: np.ndarray) -> None:
    rows, columns = np.mgrid[:SIDE, :SIDE]
    distance = np.hypot((rows - 78) / 1.15, columns - 123)
    painted = ((52 - distance) / 4).clip(0, 1)[..., None]
    blue = to_bytes(source + painted * (source[..., ::-1] - source.astype(float)))
    result = drifted(blue, np.random.default_rng(1), 8)
    target = HistogramTarget.from_image(source)
    pictures = {"source": source, "edited, with drift": result, "enforce": enforce(result, target)}
    pictures["exact=True"] = enforce(result, target, exact=True)
    save_row(pictures, "edit")


def tiles(source: np.ndarray) -> None:
    rng, half = np.random.default_rng(3), SIDE // 2
    apart, held = source.copy(), source.copy()
    for top, left in np.ndindex(2, 2):
        box = np.s_[top * half : (top + 1) * half, left * half : (left + 1) * half]
        apart[box] = drifted(source[box], rng, 6)
        blocks = BlockTarget.from_image(source[box], channels="each")
        held[box] = enforce(apart[box], HistogramTarget.from_image(source[box]) & blocks)
    save_row({"source": source, "tiles, with drift": apart, "histogram & blocks": held}, "tiles")


def video(source: np.ndarray) -> None:
    """Frames of an .mp4 of four chained clips, and of the file that `enforce` makes of it."""
    views = [to_bytes(view) for view in pan(source, 48, 384, 384)]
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


if __name__ == "__main__":
    _, cat, coffee, *_ = photographs(SIDE)
    edit(coffee)
    tiles(cat)
    video(cat)
