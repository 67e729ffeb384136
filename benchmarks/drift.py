"""Undoing drift on photographs whose content has moved, beside color-matcher and scikit-image.

The photographs are those that ship with scikit-image (see photos/scenes.py; also the Hubble deep
field, NASA; a retina, Mikael Häggström, CC0; a motorcycle, the Middlebury stereo data) and with
Matplotlib (Grace Hopper, US Navy).
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from color_matcher import ColorMatcher
from matplotlib.cbook import get_sample_data
from PIL import Image
from skimage import data
from skimage.exposure import match_histograms

from diffusers_vdelta import BlockTarget, HistogramTarget, VDeltaWarning, enforce, measure

RESULTS = Path(__file__).parent / "results"
_NAMES = "astronaut chelsea coffee rocket immunohistochemistry hubble_deep_field retina camera"

Method = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (image, reference), both in 8 bits


def to_bytes(levels: np.ndarray) -> np.ndarray:
    return np.real(levels).clip(0, 255).round().astype(np.uint8)


def matcher(name: str) -> Method:
    return lambda x, reference: to_bytes(ColorMatcher().transfer(x * 1.0, reference * 1.0, name))


METHODS: dict[str, Method] = {
    "Untouched": lambda x, reference: x,
    "scikit-image `match_histograms`": lambda x, r: match_histograms(x, r, channel_axis=-1),
    "color-matcher `hm`": matcher("hm"),
    "color-matcher `mkl`": matcher("mkl"),
    "color-matcher `hm-mkl-hm`": matcher("hm-mkl-hm"),
    "`BlockTarget`, one colour block": lambda x, r: enforce(
        x, BlockTarget.from_image(r, (1, 1), 0, "each")
    ),
    "`HistogramTarget`": lambda x, r: enforce(x, HistogramTarget.from_image(r)),
}


def photographs(side: int) -> Iterator[np.ndarray]:
    arrays = [getattr(data, name)() for name in _NAMES.split()] + [data.stereo_motorcycle()[0]]
    for image in [*map(Image.fromarray, arrays), Image.open(get_sample_data("grace_hopper.jpg"))]:
        yield np.array(image.convert("RGB").resize((side, side), Image.LANCZOS))


def drifted(image: np.ndarray, rng: np.random.Generator, rounds: int = 4) -> np.ndarray:
    """Each round adds 3% of contrast and of saturation, and moves two channels apart by 1-2%."""
    x, cast = image / 255, 1 + rng.permutation([1, 0, -1]) * rng.uniform(0.01, 0.02, 3)
    for _ in range(rounds):
        x = (x - 0.5) * 1.03 + 0.5
        grey = x.mean(-1, keepdims=True)
        x = ((grey + (x - grey) * 1.03) * cast).clip(0, 1)
    return to_bytes(x * 255)


def cases(side: int, pan: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The reference, the moved picture and that after drift. With no `pan`, it wraps around."""
    rng, step = np.random.default_rng(0), round(pan * side)
    for photo in photographs(side + step):
        truth = photo[step:, step:] if step else np.roll(photo, side // 4, 1)
        yield photo[:side, :side].copy(), truth, drifted(truth, rng)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024, help="of the timed pictures")
    side = parser.parse_args().side
    warnings.simplefilter("ignore", VDeltaWarning)  # counted below
    columns = [(side, 0.0), (384, 0.01), (384, 0.05)]
    errors = {name: np.zeros(len(columns)) for name in METHODS}
    seconds, inside = dict.fromkeys(METHODS, 0.0), []
    for column, (size, pan) in enumerate(columns):
        found = list(cases(size, pan))
        for reference, truth, image in found:
            for name, method in METHODS.items():
                start = time.process_time()
                result = method(image, reference)
                seconds[name] += (time.process_time() - start) / len(found) * (column == 0)
                errors[name][column] += np.abs(result - truth.astype(float)).mean() / len(found)
            inside.append(measure(result, HistogramTarget.from_image(reference)).in_band.item())
    print(f"| Method | Wrapped around | Panned 1% | Panned 5% | Seconds at {side}×{side} |")
    for name, row in errors.items():
        print(f"| {name} | {' | '.join(f'{e:.2f}' for e in row)} | {seconds[name]:.2f} |")
    print(f"HistogramTarget is in the band in {sum(inside)} of {len(inside)}")


if __name__ == "__main__":
    main()
