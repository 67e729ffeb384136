"""Building a `Spec` from pictures, latents or a grid of numbers."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..._projection import to_mass
from ..checks import check_choice, numbers
from . import advice
from .means import block_means
from .partitions import Blocks, as_blocks
from .picture import TONE_BINS, Picture, Preprocessing
from .spec import Spec
from .values import read_delta, read_exposure, read_masses


def _from_means(
    means: Tensor,
    areas: Tensor,
    blocks: Blocks,
    delta: object,
    channels: str,
    exposure: str | float,
) -> Spec:
    masses = means * areas
    masses = masses if channels == "each" else masses.mean(0, keepdim=True)
    level = masses.sum(-1)
    if not level.isfinite().all():
        raise ValueError("The reference holds NaN or infinite values. Replace them.")
    if level.max() == 0:
        raise ValueError(
            "The reference is all black, so it has no light to share out. Use another image, "
            "or give shares with BlockTarget.from_masses."
        )
    w_ref = (masses / level[:, None]).nan_to_num(0.0)
    return Spec(blocks, w_ref, read_delta(delta, blocks, w_ref), level, channels, exposure, True)


def from_pictures(
    pictures: Iterable[Picture],
    options: Preprocessing,
    blocks: Blocks,
    delta: object,
    channels: str,
    exposure: object,
) -> Spec:
    check_choice("channels", channels, ("mean", "each"))
    exposure, mask = read_exposure(exposure), options.cropped_mask()
    total, count, sizes = torch.zeros(1, 1, dtype=torch.float64), 0, set()
    greys, transparent = torch.zeros(TONE_BINS).float(), 0.0
    visible, has_cut_out = total, False
    for picture in pictures:
        means, pixels = block_means(picture, picture.size, blocks, mask)
        own = means
        if empty := picture.empty:
            with suppress(ValueError):  # all that is visible is ignored
                own, shown = block_means(picture.uncovered(), picture.size, blocks, mask, empty)
                own, has_cut_out = own.where(shown > 0, means), True
        visible = sum(own, visible)
        total, count = sum(means, total), count + len(means)
        greys, transparent = greys + picture.greys, transparent + picture.transparent * len(means)
        sizes.add(picture.size)
    if not count:
        raise ValueError("There are no images to take the reference from.")
    measured = pixels / pixels.sum() if mask else None
    areas = blocks.areas if measured is None else measured
    spec = _from_means(total / count, areas, blocks, delta, channels, exposure)
    spec = replace(spec, ignore=mask, measured=measured, aspect=_aspect(sizes, spec))
    if has_cut_out:
        visible = (visible if channels == "each" else visible.mean(0, keepdim=True)) / count
        spec = replace(spec, visible=visible)
    advice.check_page(spec, options, greys, transparent / count)
    return spec


def _aspect(sizes: set[tuple[int, int]], spec: Spec) -> float | None:
    """The references' width / height. None if they differ, or stretching cannot matter."""
    aspects, m = [width / height for height, width in sizes], spec.w_ref.shape[-1]
    is_picture = m > 1 and all(height * width > m for height, width in sizes)
    return aspects[0] if is_picture and max(aspects) < 1.1 * min(aspects) else None


def from_latents(z: Tensor, blocks: Blocks, delta: object, exposure: object) -> Spec:
    exposure = read_exposure(exposure)
    means, _ = block_means([(0, to_mass(z).detach().cpu())], (z.shape[2], z.shape[3]), blocks, None)
    spec = _from_means(means.mean(0), blocks.areas, blocks, delta, "each", exposure)
    return replace(spec, latent=True)


def from_masses(
    grid: object, labels: object, delta: object, brightness: float | None, exposure: object
) -> Spec:
    if labels is None:
        labels = () if isinstance(grid, Mapping) else tuple(numbers(grid, "The grid").shape)
        if len(labels) != 2:
            raise ValueError(
                f"from_masses takes a 2-D grid, got shape {labels}. For regions, pass the "
                "label map as blocks=."
            )
    blocks = as_blocks(labels)
    masses = read_masses(grid, blocks)
    if brightness is not None and not 0 < brightness <= 1:
        raise ValueError(f"brightness is a mean pixel value in (0, 1], got {brightness}.")
    default = "free" if brightness is None else "match"
    exposure = read_exposure(default if exposure is None else exposure)
    if (exposure == "free") != (brightness is None):
        raise ValueError(
            f"exposure={exposure!r} does not go with brightness={brightness}: masses have a "
            "brightness to hold only if you give one."
        )
    w_ref = (masses / masses.sum())[None]
    level = torch.tensor([brightness or 1.0], dtype=torch.float64)
    spec = Spec(blocks, w_ref, read_delta(delta, blocks, w_ref), level, "mean", exposure)
    if brightness is not None:
        advice.check_brightness(spec)
    return spec
