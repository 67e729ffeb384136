"""How pictures, latents or a grid of numbers become the `Spec` of a target.

The user's arguments are checked here. Some are valid, and yet unlikely to give what was meant,
such as a line drawing for a reference: those earn a warning.
"""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

from ..._files.images import Colour, ImageLike, Strips
from ..._files.label_maps import read_label_map
from ..._projection import to_mass
from ..._warnings import warn
from ..checks import DEFAULT_TOLERANCE, check_choice, check_delta, numbers, split_delta
from ..mask import Mask, measured_pixels
from .band import Spec
from .partition import Grid, Partition, Regions

Crop = float | tuple[float, float] | None
Tones = tuple[float, float] | None

_TONE_BINS = 32
_WIDE = 0.9  # of a typical block's share: a δ from here up hardly binds
_PAGE = 0.7  # in a line drawing, this part of the pixels has one light tone
_EMPTY = 0.6  # a reference counts as blank if this part of it is transparent


def from_pictures(
    pictures: Iterable["Picture"],
    options: "Preprocessing",
    blocks: Partition,
    delta: object,
    channels: str,
    exposure: object,
) -> Spec:
    """The layout of the pictures' average."""
    check_choice("channels", channels, ("mean", "each"))
    exposure, mask = read_exposure(exposure), options.ignore
    mask = mask and Mask.of(mask.ignored[options.window(*mask.size)])
    total = visible = torch.zeros(1, 1, dtype=torch.float64)  # sums of the pictures' block means
    count, sizes, has_cut_out = 0, set(), False
    greys, transparent = torch.zeros(_TONE_BINS).float(), 0.0
    for picture in pictures:
        means, areas = _block_means(picture, picture.size, blocks, mask)
        own = means
        if empty := picture.empty:
            with suppress(ValueError):  # all that is visible is ignored
                own, shown = _block_means(picture.uncovered(), picture.size, blocks, mask, empty)
                own, has_cut_out = own.where(shown > 0, means), True
        total, visible, count = sum(means, total), sum(own, visible), count + len(means)
        greys, transparent = greys + picture.greys, transparent + picture.transparent * len(means)
        sizes.add(picture.size)
    if not count:
        raise ValueError("There are no images to take the reference from.")

    areas = areas if mask else blocks.areas
    spec = _from_means(total / count, areas, blocks, delta, channels, exposure)
    spec = replace(spec, ignore=mask, aspect=_common_aspect(sizes, len(areas)))
    if has_cut_out:
        visible = (visible if channels == "each" else visible.mean(0, keepdim=True)) / count
        spec = replace(spec, visible=visible)
    _check_page(spec, options, greys, transparent / count)
    return spec


def from_latents(z: Tensor, blocks: Partition, delta: object, exposure: object) -> Spec:
    exposure = read_exposure(exposure)
    means, _ = _block_means([(0, to_mass(z).detach().cpu())], (z.shape[2], z.shape[3]), blocks)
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
    blocks = read_blocks(labels)
    name = "The masses"
    masses = _flat(numbers(_in_order(grid, blocks, name), name), blocks, name)
    if not (masses.isfinite().all() and masses.min() >= 0 and masses.max() > 0):
        raise ValueError("The masses must be finite and non-negative, and not all zero.")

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
    spec = Spec(
        blocks, blocks.areas, w_ref, _read_delta(delta, blocks, w_ref), level, "mean", exposure
    )
    most = (spec.areas / w_ref).min().item()
    if brightness is not None and level.item() > most + 1 / 255:
        warn(
            f"brightness={level.item():g} gives way to {most:.2f}: at that, the brightest block is "
            "already pure white. Lower the brightness, or make the masses more even."
        )
    return spec


def _from_means(
    means: Tensor,
    areas: Tensor,
    blocks: Partition,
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
    deltas = _read_delta(delta, blocks, w_ref)
    return Spec(blocks, areas, w_ref, deltas, level, channels, exposure, follows_area=True)


def _block_means(
    strips: Iterable[tuple[int, Tensor]],
    size: tuple[int, int],
    blocks: Partition,
    *masks: Mask | None,
) -> tuple[Tensor, Tensor]:
    """(B, C, m) float64 means of the measured pixels, and (m,) each block's part of those."""
    if isinstance(blocks, Regions) and blocks.vanished(*size):  # enlarge a reference that is small
        whole, size = torch.cat([x for _, x in strips], 2), blocks.size
        strips = [(0, interpolate(whole, size, mode="nearest-exact"))]
    partition = replace(blocks.at(*size), measured=measured_pixels(size, *masks))
    sums = sum(partition.sums(x.double(), top) for top, x in strips)
    return sums / partition.sizes.clamp_min(1), partition.areas


def _common_aspect(sizes: set[tuple[int, int]], m: int) -> float | None:
    """The references' width / height. None if they differ, or stretching cannot matter."""
    aspects = [width / height for height, width in sizes]
    is_picture = m > 1 and all(height * width > m for height, width in sizes)
    return aspects[0] if is_picture and max(aspects) < 1.1 * min(aspects) else None


# Arguments


def read_blocks(blocks: object) -> Partition:
    if isinstance(blocks, tuple | list):
        if len(blocks) == 2 and all(isinstance(n, Integral) for n in blocks):
            return Grid.of(int(blocks[0]), int(blocks[1]))
        if np.ndim(blocks) == 2:
            blocks = np.array(blocks)
    if isinstance(blocks, str | os.PathLike | Image.Image | np.ndarray | Tensor):
        return Regions.of(*read_label_map(blocks))
    raise ValueError(
        f"blocks must be (rows, columns) in whole numbers, or a label map; got {blocks!r}."
    )


def read_exposure(exposure: object, name: str = "exposure") -> str | float:
    if isinstance(exposure, str) and exposure in ("match", "free"):
        return exposure
    if isinstance(exposure, Real) and not isinstance(exposure, bool) and 0 <= float(exposure) <= 1:
        return float(exposure)
    raise ValueError(
        f"{name} must be one of 'match', 'free', or how far the mean brightness may be from the "
        f"reference's, from 0 to 1 (0.02 is five grey levels); got {exposure!r}."
    )


def _read_delta(delta: object, blocks: Partition, w_ref: Tensor) -> Tensor:
    """(m,); or (K, m) for a percentage of the shares `w_ref` of several channels."""
    m = w_ref.shape[-1]
    if delta is None:
        return torch.full((m,), DEFAULT_TOLERANCE / m, dtype=torch.float64)
    absolute, relative = (
        _flat(part if part.ndim else part.expand(m), blocks, "delta")
        for part in split_delta(_in_order(delta, blocks, "delta", DEFAULT_TOLERANCE / m))
    )
    values = check_delta((absolute + relative * w_ref).squeeze(0) if relative.any() else absolute)
    _check_width(values, w_ref)
    return values


def _in_order(values: object, blocks: Partition, name: str, default: float | None = None) -> object:
    """A dict by the labels of regions, as a list."""
    if not isinstance(values, Mapping):
        return values
    names = blocks.names if isinstance(blocks, Regions) else ()
    values = {k.lower() if isinstance(k, str) else k: v for k, v in values.items()}
    if values.keys() - set(names) or (default is None and set(names) - values.keys()):
        raise ValueError(
            f"{name}: got the labels {list(values)}, but the label map has {list(names)}."
        )
    return [values.get(label, default) for label in names]


def _flat(array: Tensor, blocks: Partition, name: str) -> Tensor:
    if array.shape not in (blocks.shape, (math.prod(blocks.shape),)):
        raise ValueError(
            f"{name}: expected one value for each block, in shape {blocks.shape}; "
            f"got shape {tuple(array.shape)}."
        )
    return array.flatten()


# A reference picture is laid over a background, cropped, inverted and toned


@dataclass(frozen=True)
class Preprocessing:
    """The options, checked. They apply in this order."""

    background: Colour = None
    aspect: float | None = None  # width / height of the centre crop
    invert: bool = False
    tones: Tones = None
    ignore: Mask | None = None  # of the picture's size before it is cropped

    @classmethod
    def of(
        cls, background: Colour, crop: Crop, invert: bool, tones: Tones, ignore: ImageLike | None
    ) -> "Preprocessing":
        mask = None if ignore is None else Mask.read(ignore)
        return cls(background, _read_crop(crop), bool(invert), _read_tones(tones), mask)

    def window(self, height: int, width: int) -> tuple[slice, slice]:
        """The rows and the columns that the crop keeps."""
        aspect = self.aspect or width / height
        rows = min(height, max(1, round(width / aspect)))
        columns = min(width, max(1, round(height * aspect)))
        top, left = (height - rows) // 2, (width - columns) // 2
        return slice(top, top + rows), slice(left, left + columns)

    def toned(self, x: Tensor) -> Tensor:
        x = 1 - x if self.invert else x
        return self.tones[0] + (self.tones[1] - self.tones[0]) * x if self.tones else x


def _read_crop(crop: object) -> float | None:
    if crop is None:
        return None
    sides = numbers(crop, "crop")
    positive = (sides.isfinite() & (sides > 0)).all()
    if isinstance(crop, bool) or sides.shape not in ((), (2,)) or not positive:
        raise ValueError(
            "crop is the (width, height) of the images that you will generate, or width / height "
            f"as one number; got {crop!r}."
        )
    return (sides[0] / sides[1] if sides.ndim else sides).item()


def _read_tones(tones: object) -> Tones:
    if tones is None:
        return None
    ends = numbers(tones, "tones")
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1] <= 1:
        raise ValueError(
            "tones is (low, high), what black and white become, with 0 ≤ low < high ≤ 1; "
            f"got {tones!r}. Try (0.1, 0.7)."
        )
    return ends[0].item(), ends[1].item()


class Picture:
    """One image, or an array of `count` of them, that is never held whole as floats.

    Iterating gives `(top, x)`: the (B, C, rows, W) part from row `top` on, on the CPU.
    """

    def __init__(self, image: ImageLike, options: Preprocessing, frame: int = 0):
        self._open = partial(Strips, image, options.background, frame=frame)
        self._strips, self._options = self._open(), options
        if options.ignore:
            options.ignore.check_fits(*self._strips.size)
        self._rows, self._columns = options.window(*self._strips.size)
        self.size = (self._rows.stop - self._rows.start, self._columns.stop - self._columns.start)
        self.count, self.transparent = self._strips.shape[0], self._strips.transparent
        self.greys = torch.zeros(_TONE_BINS).float()  # as read, before `invert` and `tones`

    def __iter__(self) -> Iterator[tuple[int, Tensor]]:
        mask = self._options.ignore
        ignored = mask.ignored[self._rows, self._columns] if mask else None
        for top, x in self._cropped(self._strips):
            grey = x.mean(1).float()
            grey = grey if ignored is None else grey[:, ~ignored[top : top + x.shape[2]]]
            self.greys += grey.histc(_TONE_BINS, 0, 1)
            yield top, self._options.toned(x)

    def uncovered(self) -> Iterator[tuple[int, Tensor]]:
        """The same strips in their own colours, not laid over any background."""
        strips = self._cropped(self._open(keep_alpha=True))
        return ((top, self._options.toned(x)) for top, x in strips)

    @property
    def empty(self) -> Mask | None:
        """The fully transparent pixels of a single cut-out that was given no background."""
        if not self.transparent or self.count > 1 or self._options.background is not None:
            return None
        alpha = self._strips.alpha
        (mask,) = Mask.transparent(None if alpha is None else alpha[..., self._rows, self._columns])
        return None if mask is None or mask.ignored.all() else mask

    def _cropped(self, strips: Strips) -> Iterator[tuple[int, Tensor]]:
        first, last = self._rows.start, self._rows.stop
        for top, x in strips:
            start, stop = max(top, first), min(top + x.shape[2], last)
            if start < stop:
                yield start - first, x[:, :, start - top : stop - top, self._columns].detach().cpu()


# Warnings


def _check_width(delta: Tensor, w_ref: Tensor) -> None:
    m, least = w_ref.shape[-1], delta.min().item()
    cure = (
        f'It is an absolute share; the default here is {DEFAULT_TOLERANCE / m:.3g}. Or pass "10%".'
    )
    if least >= w_ref.max():
        warn(
            f"delta={least:g} is too wide to bind: it exceeds every block's share (the largest "
            f"is {w_ref.max():.3g}). {cure}"
        )
    elif m > 1 and least >= _WIDE / m:
        warn(
            f"delta={least:g} is {least * m:.0%} of a typical block's share (1/{m}), so the "
            f"layout will hardly be held. {cure}"
        )


def _check_page(spec: Spec, options: Preprocessing, greys: Tensor, transparent: float) -> None:
    """`greys` is the references' histogram, and `transparent` their share of empty page."""
    level, held = spec.level.mean().item(), spec.exposure != "free"
    if transparent > _EMPTY and not (
        options.background is not None or options.invert or options.tones
    ):
        warn(
            f"{transparent:.0%} of the reference is transparent, which counts as white, so the "
            'pictures will be mostly blank. For paint, set background="grey" or another colour. '
            'For pen lines, pass invert=True and exposure="free" to put the light where they are.'
        )
    elif len(spec.areas) == 1 or not _is_drawing(greys):
        return
    elif not options.invert and ((spec.w_ref - spec.areas).abs() <= spec.blocks.areas / 6).all():
        warn(
            "The reference looks like a line drawing. Blocks see only their mean brightness, so "
            "it asks for an even, blank picture. Shade the areas that should be dark and pass "
            'tones=(0.1, 0.7), or pass invert=True and exposure="free" to put the light where the '
            "lines are."
        )
    elif held and not 0.05 < level < 0.75:
        look, cure = ("white", "tones=(0.1, 0.7)") if level > 0.5 else ("black", "tones=(0.1, 1)")
        warn(
            f"The reference is mostly empty page, with a mean brightness of {level:.2f}, so the "
            f'pictures will be nearly {look}. Pass {cure}, or exposure="free".'
        )


def _is_drawing(greys: Tensor) -> bool:
    """Whether nearly all pixels have one light tone, and some are far darker: a page, and ink."""
    near = greys.unfold(0, 4, 1).sum(1)
    page = int(near.argmax())
    ink = greys[: max(0, page - _TONE_BINS // 8)].sum()
    return page >= _TONE_BINS // 2 and bool(near[page] >= _PAGE * greys.sum() and ink > 0)
