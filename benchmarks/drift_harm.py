"""Does a colour correction ever leave a picture further from the truth than it found it?

Each picture gets two rounds of drift (see drift.py), and is corrected to a reference whose content
may differ. It is *harmed* if its mean error grows by over half a grey level, or the error of its
worst 0.1% of pixels by over ten. The sheet shows the results that fared worst.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageFilter
from skimage import data

from diffusers_vdelta import HistogramTarget, VDeltaWarning, enforce, measure

from .drift import METHODS, RESULTS, drifted, photographs, to_bytes

SIDE, LARGE = 320, 336
Job = tuple[str, np.ndarray, np.ndarray]  # its name, the reference and the truth


def disc(centre: np.ndarray, radii: tuple[float, float], side: int = LARGE) -> np.ndarray:
    """(side, side, 1), with a soft edge. The centre and the radii are parts of the side."""
    places = np.moveaxis(np.indices((side, side)), 0, -1) / side
    distance = np.linalg.norm((places - centre) / radii, axis=-1, keepdims=True)
    return ((1 - distance) * min(radii) * side / 2).clip(0, 1)


def twelve_photographs() -> list[np.ndarray]:
    tints = {"moon": (1, 0.95, 0.8), "brick": (1.2, 0.8, 0.65)}  # these two are grey
    more = [to_bytes(getattr(data, name)()[..., None] * tint) for name, tint in tints.items()]
    return [*photographs(LARGE), *(np.array(Image.fromarray(x).resize((LARGE,) * 2)) for x in more)]


def backdrops(photos: list[np.ndarray], rng: np.random.Generator) -> Iterator[np.ndarray]:
    """A cut-out of each photograph, before a wall that is lit unevenly."""
    for photo in photos:
        light = np.tensordot(rng.uniform(-30, 30, 2), np.indices((LARGE, LARGE, 1))[:2] / LARGE, 1)
        wall = rng.uniform(60, 220) + rng.uniform(-35, 35, 3) + light
        cover = disc(rng.uniform(0.4, 0.6, 2), (0.35, 0.2))
        soft = np.array(Image.fromarray(photo).filter(ImageFilter.GaussianBlur(1)))
        yield to_bytes(wall + cover * (soft - wall) + rng.normal(0, 0.7, (LARGE, LARGE, 1)))


def jobs(picture: np.ndarray, other: np.ndarray, rng: np.random.Generator) -> Iterator[Job]:
    """The object is a part of the `other` picture, in a colour of its own."""
    still, bright = picture[:SIDE, :SIDE], to_bytes(picture * 1.4)
    cover = disc(rng.uniform(0.25, 0.75, 2), (0.22, 0.22), SIDE)
    thing = 0.4 * other[:SIDE, :SIDE] + rng.permutation([150, 50, 10])
    edited = to_bytes(still + cover * (thing - still))
    yield "The same", still, still
    yield "Panned 5%", still, picture[16:, 16:]
    yield "Overexposed, panned 2%", bright[:SIDE, :SIDE], bright[6 : 6 + SIDE, 6 : 6 + SIDE]
    yield "An object added, on 15%", still, edited
    yield "An object removed", edited, still


def errors(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The mean, and that of the worst 0.1% of pixels."""
    error = np.abs(image - truth.astype(float))
    return np.array(
        [error.mean(), np.sort(error.max(-1), None)[-error[..., 0].size // 1000 :].mean()]
    )


def main() -> None:
    warnings.simplefilter("ignore", VDeltaWarning)  # of stopping short, which is counted below
    methods = {name: METHODS[name] for name in ("Untouched", "color-matcher `mkl`")}
    methods["`exact=True`"] = lambda x, r: enforce(x, HistogramTarget.from_image(r), exact=True)
    methods["`enforce`"] = METHODS["`HistogramTarget`"]
    rng, photos, sheet = np.random.default_rng(0), twelve_photographs(), []
    print(f"| The picture, beside its reference | {' | '.join(methods)} | In the band |")
    for kind, pictures in {"photographs": photos, "backdrops": [*backdrops(photos, rng)]}.items():
        found: dict[str, list[np.ndarray]] = {}
        inside: dict[str, int] = {}
        for number, picture in enumerate(pictures):
            for job, reference, truth in jobs(picture, photos[number - 1], rng):
                image = drifted(truth, rng, 2)
                results = [method(image, reference) for method in methods.values()]
                found.setdefault(job, []).append(
                    own := np.array([errors(x, truth) for x in results])
                )
                metrics = measure(results[-1], HistogramTarget.from_image(reference))
                inside[job] = inside.get(job, 0) + int(metrics.in_band)
                sheet.append((((own[-1] - own[0]) / [0.5, 10]).max(), [reference, truth, *results]))
        for job, rows in found.items():
            table = np.array(rows)
            harmed = (table - table[:, :1] > [0.5, 10]).any(-1).sum(0)
            cells = (
                f"{mean:.2f}, {n}" for mean, n in zip(table[..., 0].mean(0), harmed, strict=True)
            )
            print(f"| {job} ({kind}) | {' | '.join(cells)} | {inside[job]} |")
    worst = sorted(sheet, key=lambda one: -one[0])[:6]
    RESULTS.mkdir(exist_ok=True)
    Image.fromarray(np.vstack([np.hstack(row) for _, row in worst])).save(
        RESULTS / "drift_harm.png"
    )
    print(f"{RESULTS / 'drift_harm.png'}: the reference, the truth, and then each method")


if __name__ == "__main__":
    main()
