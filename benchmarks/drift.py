"""How well is drift in colour undone on photographs, and is a picture ever left worse?

python -m benchmarks.drift moved                 beside color-matcher and scikit-image
python -m benchmarks.drift harm                  where the content differs from the reference's
python -m benchmarks.drift chain --vae FOLDER    in eight chained edits by the miniature
python -m benchmarks.drift pictures              drift_edit.png and drift_tiles.png

The answers are in docs/drift.md. The photographs ship with scikit-image (those that
docs/benchmarks.md credits; the Hubble deep field, NASA; a retina, Mikael Häggström, CC0; a
motorcycle, the Middlebury stereo data) and with Matplotlib (Grace Hopper, US Navy).
"""

# `video` measures the memory of processes that import this file. So diffusers and Matplotlib's
# figures are imported only where they are used.

import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from color_matcher import ColorMatcher
from matplotlib.cbook import get_sample_data
from PIL import Image, ImageFilter
from skimage import data
from skimage.exposure import match_histograms

from diffusers_vdelta import BlockTarget, HistogramTarget, VDeltaWarning, enforce, measure

from .shared import RESULTS, Row, run, uncorrected

_NAMES = "astronaut chelsea coffee rocket immunohistochemistry hubble_deep_field retina camera"
SIDE, LARGE = 320, 336  # in `harm`: of a view, and of the picture that it is cut from
HARM = (0.5, 10)  # the growth of the mean error, or of the worst pixels', that counts as harm
ROUNDS = 8  # of a chain

Job = tuple[str, np.ndarray, np.ndarray]  # its name, the reference and the truth


# Photographs whose content has moved


def moved(side: int = 1024) -> Iterator[Row]:
    """The mean error from the moved picture without drift. --side is that of the timed pictures."""
    warnings.simplefilter("ignore", VDeltaWarning)  # the images in the band are counted
    methods = {
        "Untouched": lambda x, reference: x,
        "scikit-image `match_histograms`": lambda x, r: match_histograms(x, r, channel_axis=-1),
        "color-matcher `mkl`": color_matcher,
        "color-matcher `hm-mkl-hm`": lambda x, r: color_matcher(x, r, "hm-mkl-hm"),
        "`HistogramTarget`": ours,
    }
    columns = {
        "Wrapped around": list(_moved_cases(side, 0.0)),
        "Panned 1%": list(_moved_cases(384, 0.01)),
        "Panned 5%": list(_moved_cases(384, 0.05)),
    }
    for name, method in methods.items():
        row, seconds, inside = {"Method": name}, defaultdict(list), []
        for column, cases in columns.items():
            means = []
            for reference, truth, image in cases:
                start = time.process_time()
                result = method(image, reference)
                seconds[column].append(time.process_time() - start)
                means.append(np.abs(result - truth.astype(float)).mean())
                inside.append(is_in_band(result, reference))
            row[column] = f"{np.mean(means):.2f}"
        row[f"Seconds at {side}×{side}"] = f"{np.mean(seconds['Wrapped around']):.2f}"
        yield row | {"In the band": f"{sum(inside)} of {len(inside)}"}


def _moved_cases(side: int, pan: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The reference, the moved picture and that after drift. With no `pan`, it wraps around."""
    rng, step = np.random.default_rng(0), round(pan * side)
    for photo in photographs(side + step):
        truth = photo[step:, step:] if step else np.roll(photo, side // 4, 1)
        yield photo[:side, :side].copy(), truth, drifted(truth, rng)


# Harm


def harm() -> Iterator[Row]:
    """A cell is the mean error from the truth, and in brackets how many pictures were harmed.

    A picture is harmed if its mean error grows by over half a grey level, or that of its worst
    0.1% of pixels by over ten. drift_harm.png shows those on which `enforce` fared worst: the
    reference, the truth, and then each method's result.
    """
    warnings.simplefilter("ignore", VDeltaWarning)  # of stopping short, which is counted
    methods = {
        "Untouched": lambda x, reference: x,
        "color-matcher `mkl`": color_matcher,
        "`exact=True`": lambda x, reference: ours(x, reference, exact=True),
        "`enforce`": ours,
    }
    rng, photos, sheet = np.random.default_rng(0), _twelve_photographs(), []
    for kind, pictures in {"photographs": photos, "backdrops": [*_backdrops(photos, rng)]}.items():
        found, inside = defaultdict(list), Counter()
        for number, picture in enumerate(pictures):
            for job, reference, truth in _jobs(picture, photos[number - 1], rng):
                image = drifted(truth, rng, 2)
                results = [method(image, reference) for method in methods.values()]
                errors = np.array([_errors(x, truth) for x in results])
                found[job].append(errors)
                inside[job] += is_in_band(results[-1], reference)
                growth = ((errors[-1] - errors[0]) / HARM).max()
                sheet.append((growth, [reference, truth, *results]))
        for job, rows in found.items():
            table = np.array(rows)  # (pictures, methods, 2)
            means, harmed = table[..., 0].mean(0), (table - table[:, :1] > HARM).any(-1).sum(0)
            cells = {name: f"{means[i]:.2f} ({harmed[i]})" for i, name in enumerate(methods)}
            yield {"The picture": f"{job} ({kind})", **cells, "In the band": inside[job]}
    worst = [np.hstack(row) for _, row in sorted(sheet, key=lambda one: -one[0])[:6]]
    Image.fromarray(np.vstack(worst)).save(RESULTS / "drift_harm.png")


def _twelve_photographs() -> list[np.ndarray]:
    tints = {"moon": (1, 0.95, 0.8), "brick": (1.2, 0.8, 0.65)}  # these two are grey
    more = [to_bytes(getattr(data, name)()[..., None] * tint) for name, tint in tints.items()]
    return [*photographs(LARGE), *(np.array(Image.fromarray(x).resize((LARGE,) * 2)) for x in more)]


def _backdrops(photos: list[np.ndarray], rng: np.random.Generator) -> Iterator[np.ndarray]:
    """A cut-out of each photograph, before a wall that is lit unevenly."""
    for photo in photos:
        light = np.tensordot(rng.uniform(-30, 30, 2), np.indices((LARGE, LARGE, 1))[:2] / LARGE, 1)
        wall = rng.uniform(60, 220) + rng.uniform(-35, 35, 3) + light
        cover = _disc(rng.uniform(0.4, 0.6, 2), (0.35, 0.2))
        soft = np.array(Image.fromarray(photo).filter(ImageFilter.GaussianBlur(1)))
        yield to_bytes(wall + cover * (soft - wall) + rng.normal(0, 0.7, (LARGE, LARGE, 1)))


def _jobs(picture: np.ndarray, other: np.ndarray, rng: np.random.Generator) -> Iterator[Job]:
    """The object is a part of the `other` picture, in a colour of its own."""
    still, bright = picture[:SIDE, :SIDE], to_bytes(picture * 1.4)
    cover = _disc(rng.uniform(0.25, 0.75, 2), (0.22, 0.22), SIDE)
    thing = 0.4 * other[:SIDE, :SIDE] + rng.permutation([150, 50, 10])
    edited = to_bytes(still + cover * (thing - still))
    yield "The same", still, still
    yield "Panned 5%", still, picture[16:, 16:]
    yield "Overexposed, panned 2%", bright[:SIDE, :SIDE], bright[6 : 6 + SIDE, 6 : 6 + SIDE]
    yield "An object added, on 15%", still, edited
    yield "An object removed", edited, still


def _disc(centre: np.ndarray, radii: tuple[float, float], side: int = LARGE) -> np.ndarray:
    """(side, side, 1), with a soft edge. The centre and the radii are parts of the side."""
    places = np.moveaxis(np.indices((side, side)), 0, -1) / side
    distance = np.linalg.norm((places - centre) / radii, axis=-1, keepdims=True)
    return ((1 - distance) * min(radii) * side / 2).clip(0, 1)


def _errors(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The mean, and that of the worst 0.1% of pixels."""
    error = np.abs(image - truth.astype(float))
    ranked = np.sort(error.max(-1), None)
    return np.array([error.mean(), ranked[-len(ranked) // 1000 :].mean()])


# Chained edits


def chain(vae: Path) -> Iterator[Row]:
    """The miniature redraws a view of each scene, again and again. A cell is the rounds' mean."""
    from diffusers_vdelta import constrain

    from .miniature import SCENES, load_miniature, random_view

    warnings.simplefilter("ignore", VDeltaWarning)  # the images in the band are counted
    pipe, rng = load_miniature(vae), np.random.default_rng(0)
    views = torch.stack([random_view(scene, rng) for scene in SCENES])
    sources = to_bytes(255 * views.permute(0, 2, 3, 1).numpy())
    targets = [HistogramTarget.from_image(x) for x in sources]

    def redraw(images: np.ndarray, seed: int) -> np.ndarray:
        x, generator = images.astype(np.float32) / 255, torch.Generator().manual_seed(seed)
        return to_bytes(pipe(SCENES, x, 0.5, generator=generator, output_type="np").images * 255)

    def matched(images: np.ndarray, seed: int) -> np.ndarray:
        pairs = zip(redraw(images, seed), sources, strict=True)
        return np.stack([color_matcher(x, source, "hm-mkl-hm") for x, source in pairs])

    def constrained(images: np.ndarray, seed: int) -> np.ndarray:
        with constrain(pipe, targets):
            return redraw(images, seed)

    edits = {"No control": redraw, "`hm-mkl-hm`": matched, "`constrain`": constrained}
    for name, edit in edits.items():
        images, before, after, inside = sources, [], [], 0
        for seed in range(ROUNDS):
            with uncorrected(pipe) as drawn:
                images = edit(images, seed)
            before.append(_drift(to_bytes(255 * drawn[-1]), sources))
            after.append(_drift(images, sources))
            inside += measure(images, targets).in_band.sum().item()
        yield {
            "Method": name,
            "As the model drew it": f"{np.mean(before):.1f}",
            "As returned": f"{np.mean(after):.1f}",
            "In the band": f"{inside} of {ROUNDS * len(sources)}",
        }


def _drift(images: np.ndarray, sources: np.ndarray) -> float:
    """The mean distance between their sorted values, over red, green, blue and chroma."""

    def ranked(x: np.ndarray) -> np.ndarray:
        pixels = x.reshape(len(x), -1, 3).astype(float)
        return np.sort(np.concatenate([pixels, np.ptp(pixels, axis=2, keepdims=True)], 2), axis=1)

    return np.abs(ranked(images) - ranked(sources)).mean()


# The guide's pictures


def pictures() -> None:
    """An edit and four tiles, each with drift and corrected."""
    _, cat, coffee, *_ = photographs(256)
    _save_row(_edit(coffee), "drift_edit")
    _save_row(_tiles(cat), "drift_tiles")


def _edit(source: np.ndarray) -> dict[str, np.ndarray]:
    """The coffee in the cup turns blue."""
    rows, columns = np.indices(source.shape[:2])
    distance = np.hypot((rows - 78) / 1.15, columns - 123)
    painted = ((52 - distance) / 4).clip(0, 1)[..., None]
    blue = to_bytes(source + painted * (source[..., ::-1] - source.astype(float)))
    edited = drifted(blue, np.random.default_rng(1), 8)
    return {
        "source": source,
        "edited, with drift": edited,
        "enforce": ours(edited, source),
        "exact=True": ours(edited, source, exact=True),
    }


def _tiles(source: np.ndarray) -> dict[str, np.ndarray]:
    rng, half = np.random.default_rng(3), len(source) // 2
    apart, held = source.copy(), source.copy()
    for top, left in np.ndindex(2, 2):
        box = np.s_[top * half : (top + 1) * half, left * half : (left + 1) * half]
        apart[box] = drifted(source[box], rng, 6)
        blocks = BlockTarget.from_image(source[box], channels="each")
        held[box] = enforce(apart[box], HistogramTarget.from_image(source[box]) & blocks)
    return {"source": source, "tiles, with drift": apart, "histogram & blocks": held}


def _save_row(pictures: dict[str, np.ndarray], name: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2 * len(pictures), 2.25), dpi=90)
    figure.subplots_adjust(0.005, 0.005, 0.995, 0.89, wspace=0.03)
    axes = figure.subplots(1, len(pictures))
    for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
        axis.imshow(picture)
        axis.set_title(title, fontsize=10)
        axis.set_axis_off()
    figure.savefig(RESULTS / f"{name}.png")


# The drift, and the methods. All pictures are in 8 bits, and a method is given the reference.


def to_bytes(levels: np.ndarray) -> np.ndarray:
    return np.real(levels).clip(0, 255).round().astype(np.uint8)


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


def color_matcher(image: np.ndarray, reference: np.ndarray, method: str = "mkl") -> np.ndarray:
    return to_bytes(ColorMatcher().transfer(image * 1.0, reference * 1.0, method))


def ours(image: np.ndarray, reference: np.ndarray, exact: bool = False) -> np.ndarray:
    return enforce(image, HistogramTarget.from_image(reference), exact=exact)


def is_in_band(image: np.ndarray, reference: np.ndarray) -> bool:
    return measure(image, HistogramTarget.from_image(reference)).in_band.item()


if __name__ == "__main__":
    run(moved, harm, chain, pictures)
