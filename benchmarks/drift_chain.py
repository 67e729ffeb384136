"""Eight chained image-to-image rounds of the miniature model: drift by round.

Drift is the mean distance, in grey levels, between the sorted values of a picture and those of its
chain's first, over red, green, blue and chroma.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from diffusers_vdelta import HistogramTarget, VDeltaWarning, constrain, measure
from diffusers_vdelta._plots import save, sheet

from .data import MODELS
from .drift import METHODS, RESULTS, to_bytes
from .photos.pipeline import load_miniature
from .photos.scenes import SCENES, random_view

ROUNDS = 8


def drift(images: np.ndarray, sources: np.ndarray) -> float:
    def ranked(x: np.ndarray) -> np.ndarray:
        pixels = x.reshape(len(x), -1, 3).astype(float)
        return np.sort(np.concatenate([pixels, np.ptp(pixels, axis=2, keepdims=True)], 2), axis=1)

    return np.abs(ranked(images) - ranked(sources)).mean()


def contrast(images: np.ndarray, sources: np.ndarray) -> float:
    return (images.mean(3).std((1, 2)) / sources.mean(3).std((1, 2))).mean()


def redraw(pipe: Any, images: np.ndarray, seed: int) -> np.ndarray:
    generator = torch.Generator().manual_seed(seed)
    x = images.astype(np.float32) / 255
    return to_bytes(pipe(SCENES, x, 0.5, generator=generator, output_type="np").images * 255)


def chains(pipe: Any, sources: np.ndarray) -> dict[str, list[np.ndarray]]:
    """Each round's pictures. Beside each correction are the pictures from just before it."""
    targets = [HistogramTarget.from_image(x) for x in sources]
    postprocess, drawn = pipe.image_processor.postprocess, []

    def watched(*arguments: Any) -> np.ndarray:
        images = postprocess(*arguments)
        drawn.append(to_bytes(255 * images))
        return images

    pipe.image_processor.postprocess = watched
    names = ["no control", "before matching", "colour matching", "before the pixel pass", "ours"]
    rounds = {name: [sources] for name in names}
    for seed in range(ROUNDS):
        rounds["no control"].append(redraw(pipe, rounds["no control"][-1], seed))
        rounds["before matching"].append(redraw(pipe, rounds["colour matching"][-1], seed))
        matched = map(METHODS["color-matcher `hm-mkl-hm`"], rounds["before matching"][-1], sources)
        rounds["colour matching"].append(np.stack([*matched]))
        with constrain(pipe, targets):
            rounds["ours"].append(redraw(pipe, rounds["ours"][-1], seed))
        rounds["before the pixel pass"].append(drawn[-1])
    return rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vae", type=Path, help="the folder of TAEF2's weights")
    parser.add_argument("model", type=Path, nargs="?", default=MODELS / "miniature")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", VDeltaWarning)  # the images in the band are counted below
    rng = np.random.default_rng(0)
    views = torch.stack([random_view(scene, rng) for scene in SCENES])
    sources = to_bytes(255 * views.permute(0, 2, 3, 1).numpy())
    rounds = chains(load_miniature(arguments.vae, arguments.model), sources)

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axis = figure.subplots()
    targets = [HistogramTarget.from_image(x) for x in sources]
    print("| | Drift in round 8 | Mean of the rounds | Contrast in round 8 | In the band |")
    for (name, pictures), ink in zip(
        rounds.items(), ["k", "C1--", "C1", "C0--", "C0"], strict=True
    ):
        curve = [drift(x, sources) for x in pictures]
        axis.plot(curve, ink, label=name)
        inside = sum(measure(x, targets).in_band.sum().item() for x in pictures[1:])
        print(
            f"| {name} | {curve[-1]:.1f} | {np.mean(curve[1:]):.1f} | "
            f"{contrast(pictures[-1], sources):.2f} | {inside} of {ROUNDS * len(sources)} |"
        )
    axis.set(xlabel="round", ylabel="drift, in grey levels")
    axis.legend()
    save(figure, RESULTS / "drift_chain.png")
    last = {name: rounds[name][-1] for name in ("no control", "colour matching", "ours")}
    save(sheet({"source": sources, **last}), RESULTS / "drift_chain_sheet.png")


if __name__ == "__main__":
    main()
