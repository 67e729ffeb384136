"""Flicker on a clip with a moving object, and the memory that correcting a long clip takes."""

import argparse
import multiprocessing
import resource
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    HistogramTarget,
    VDeltaLog,
    VDeltaWarning,
    enforce,
    measure,
)
from diffusers_vdelta._steering.pixel_pass import pixel_pass

from .drift import METHODS, drifted, photographs, to_bytes

SIDE, FRAMES, RADIUS, ROW = 128, 33, 10, 48
KINDS: dict[str, Any] = {"blocks": BlockTarget.from_image, "histogram": HistogramTarget.from_image}


def crossing(background: np.ndarray) -> np.ndarray:
    """A bright, shaded disc crosses from just outside one edge to just outside the other."""
    rows, columns = np.mgrid[:SIDE, :SIDE]
    frames = []
    for centre in np.linspace(-RADIUS, SIDE + RADIUS, FRAMES):
        distance = np.hypot(rows - ROW, columns - centre)[..., None]
        frames.append(np.where(distance < RADIUS, 250 - 4 * distance, background))
    return to_bytes(np.stack(frames))


def jump(clip: np.ndarray) -> float:
    """The largest change between frames of any 8×8 patch in rows that the disc never touches."""
    patches = clip.reshape(FRAMES, SIDE // 8, 8, SIDE // 8, 8, 3).mean((2, 4, 5))
    still = np.delete(patches, range((ROW - RADIUS) // 8, (ROW + RADIUS) // 8 + 1), 1)
    return np.abs(np.diff(still, axis=0)).max()


def flicker() -> None:
    backgrounds = [to_bytes(photo * 0.8) for photo in list(photographs(SIDE))[1:4]]
    clips = [crossing(background) for background in backgrounds]
    print("| Method | Largest jump | In the band |")
    for name in [name for name in METHODS if "scikit" in name or "mkl" in name]:
        results = [np.stack([METHODS[name](frame, clip[0]) for frame in clip]) for clip in clips]
        print(f"| {name} | {max(map(jump, results)):.1f} | |")
    warnings.simplefilter("ignore", VDeltaWarning)  # of stopping short, which the table shows
    for kind, exact in [("blocks", False), ("histogram", False), ("histogram", True)]:
        for window in (1, 5, 9, 17, FRAMES):
            targets = [ClipTarget(KINDS[kind](clip[0]), window) for clip in clips]
            results = enforce(clips, targets, exact=exact)
            inside = measure(results, targets).in_band.all().item()
            name = f"{kind}, window={window}, exact={exact}"
            print(f"| {name} | {max(map(jump, results)):.1f} | {inside} |")


def _peak(form: str, kind: str, window: int) -> str:
    photo = Image.fromarray(list(photographs(256))[1]).resize((1280, 720))
    frame, target = drifted(np.array(photo), np.random.default_rng(0)), KINDS[kind](photo)
    if form == "PIL frames":
        clip: Any = [Image.fromarray(np.roll(frame, i, 1)) for i in range(81)]
        size = 81 * 1280 * 720 * 4  # as Pillow stores RGB
    else:
        clip = np.empty((81, *frame.shape), np.float32)
        for i in range(81):
            clip[i] = np.roll(frame, i, 1) / np.float32(255)
        size = clip.nbytes
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    start = time.process_time()
    if form == "PIL frames":
        enforce(clip, ClipTarget(target, window))
    else:
        pixel_pass(clip[None], ClipTarget(target, window), VDeltaLog())
    peak = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - pages * resource.getpagesize()
    )
    return (
        f"| {form}, {kind}, window={window} | {size / 1e6:.0f} MB | {peak / 1e6:.0f} MB | "
        f"{time.process_time() - start:.0f} |"
    )


def memory() -> None:
    print("| 81 frames at 720p | The clip | Peak beyond it | Seconds |")
    runs = [("PIL frames", "blocks", 9), ("PIL frames", "histogram", 9), ("float32", "blocks", 1)]
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        print(*pool.starmap(_peak, runs, chunksize=1), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["flicker", "memory"])
    {"flicker": flicker, "memory": memory}[parser.parse_args().part]()
