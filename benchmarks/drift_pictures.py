"""The pictures of docs/drift.md. Their drift is that of drift.py, undone by `enforce`."""

import numpy as np
from matplotlib.figure import Figure

from diffusers_vdelta import BlockTarget, ClipTarget, HistogramTarget, enforce
from diffusers_vdelta._logging.figures import save, sheet

from .drift import RESULTS, drifted, photographs, to_bytes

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
    pictures = {"source": source, "edited, with drift": result}
    for title, mask in (("held, with no mask", None), ("held, ignore=mask", distance < 60)):
        pictures[title] = enforce(result, HistogramTarget.from_image(source, ignore=mask))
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


def clips(source: np.ndarray) -> None:
    views = [source[::2, ::2][:112, i // 2 : i // 2 + 112] for i in range(32)]
    video = [drifted(view, np.random.default_rng(1), i // 3) for i, view in enumerate(views)]
    target = ClipTarget(HistogramTarget.from_image(views[0]), window=9)
    held = [frame for i in range(0, 32, 8) for frame in enforce(video[i : i + 8], target)]
    save(sheet({"with drift": video[3::4], "ClipTarget": held[3::4]}), RESULTS / "drift_clips.png")


if __name__ == "__main__":
    _, cat, coffee, *_ = photographs(SIDE)
    edit(coffee)
    tiles(cat)
    clips(cat)
