"""`BlockTarget`: a partition, its reference shares and their tolerance.

It is the public face of a `Spec`, which it also saves and draws.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch import Tensor

from ..._files.colour import check_pixels
from ..._files.grids import is_grid_file, read_grid
from ..._files.images import Colour, ImageLike, Strips, read_latents
from ..._files.label_maps import MAX_REGIONS
from ..._files.writing import PathLike
from ..._projection import error_bound, shares, unevenness
from ..checks import Delta, Numbers, are_whole, check_choice, check_delta, each_image, numbers
from ..constraint import Constraint
from ..mask import Mask, resize_labels
from ..storage import Fields, check_fields, is_json
from ..target import Reading, Target, check_alike
from . import reference
from .band import Band, Spec
from .constraint import BlockConstraint
from .partition import Grid, Partition, Regions
from .reference import Crop, Picture, Preprocessing, Tones, read_blocks, read_exposure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

BlocksLike = Sequence[int] | Sequence[Sequence[int]] | ImageLike
Channels = Literal["mean", "each"]
Exposure = Literal["match", "free"] | float

_FIELDS = [  # that each version adds
    {"blocks", "w_ref", "delta", "level", "channels", "exposure", "follows_area", "latent"},
    {"ignore", "measured"},
    {"visible"},
]
_SIDE = 384  # pixels along each side of a drawn map


class BlockTarget(Target):
    """The admissible set {p : |w_j(p) - w_ref_j| ≤ δ_j for every block j}. Immutable.

    Make one with `from_image`, `from_images`, `from_masses`, `from_latents` or `load`. In all:

    - `blocks` is (rows, columns), or a label map: a 2-D integer array, or an image whose
      distinct colours are the regions.
    - `delta` is an absolute share, or a percentage of each block's own, such as `"10%"`: one
      value, or one for each block, where `inf` sets a block free. Regions also take a dict by
      label. None stands for 0.16 / m.
    """

    saved_format = "diffusers-vdelta target"
    saved_version = 3
    has_correction = True
    correction_order = 2  # its correction is the one that allows for rounding

    def __init__(self, spec: Spec, /):
        if not isinstance(spec, Spec):
            raise TypeError("Make a target with BlockTarget.from_image or .from_masses.")
        self._spec = spec

    @classmethod
    def from_image(
        cls,
        image: ImageLike,
        blocks: BlocksLike = (4, 4),
        delta: Delta = None,
        channels: Channels = "mean",
        exposure: Exposure = "match",
        *,
        ignore: ImageLike | None = None,
        background: Colour = None,
        crop: Crop = None,
        invert: bool = False,
        tones: Tones = None,
        frame: int = 0,
    ) -> "BlockTarget":
        """The layout of a path, PIL image, array or tensor, or of a `frame` of a video file.

        `channels="each"` holds every channel, and so the colours. `exposure="match"` holds the
        mean brightness too, a number holds it within that much (white is 1), and `"free"` holds
        shares only. White pixels of the mask `ignore`, which has the image's size, are not
        measured, here or in a result.

        The image is laid over `background` (white by default), cropped at its centre to the
        proportions of `crop=(width, height)`, inverted, and squeezed so that black and white
        become `tones=(low, high)`.
        """
        options = Preprocessing.of(background, crop, invert, tones, ignore)
        picture = Picture(image, options, frame)
        if picture.count != 1:
            raise ValueError(
                f"from_image got a batch of {picture.count}. Use from_images for their average, "
                "or make a list with one target for each."
            )
        partition = read_blocks(blocks)
        return cls(
            reference.from_pictures([picture], options, partition, delta, channels, exposure)
        )

    @classmethod
    def from_images(
        cls,
        images: ImageLike | Iterable[ImageLike],
        blocks: BlocksLike = (4, 4),
        delta: Delta = None,
        channels: Channels = "mean",
        exposure: Exposure = "match",
        *,
        ignore: ImageLike | None = None,
        background: Colour = None,
        crop: Crop = None,
        invert: bool = False,
        tones: Tones = None,
    ) -> "BlockTarget":
        """The layout of the average of a folder, a batch or an iterable, read one at a time."""
        options = Preprocessing.of(background, crop, invert, tones, ignore)
        pictures = (Picture(image, options) for image in each_image(images))
        partition = read_blocks(blocks)
        return cls(reference.from_pictures(pictures, options, partition, delta, channels, exposure))

    @classmethod
    def from_latents(
        cls,
        latents: Tensor | np.ndarray,
        blocks: BlocksLike = (4, 4),
        delta: Delta = None,
        exposure: Exposure = "match",
    ) -> "BlockTarget":
        """A target on the latents themselves, which needs no VAE. A batch is averaged.

        `latents` is (C, H, W) or (B, C, H, W), scaled as the scheduler sees them. The mass of
        a value z is softplus(z), and each channel is held by itself.
        """
        z = read_latents(latents).x
        return cls(reference.from_latents(z, read_blocks(blocks), delta, exposure))

    @classmethod
    def from_masses(
        cls,
        grid: Numbers | Mapping[int | str, float] | PathLike,
        delta: Delta = None,
        *,
        blocks: BlocksLike | None = None,
        brightness: float | None = None,
        exposure: Exposure | None = None,
    ) -> "BlockTarget":
        """Shares by hand, which are normalised: a 2-D grid, a CSV or TSV file that holds one, or
        one for each region of `blocks`.

        `brightness` holds the mean pixel at a value in (0, 1], or within a number `exposure` of
        it; without it, exposure is free.
        """
        if isinstance(grid, str | os.PathLike):
            grid = read_grid(grid)
            grid = grid.flatten() if blocks is not None and 1 in grid.shape else grid
        return cls(reference.from_masses(grid, blocks, delta, brightness, exposure))

    @classmethod
    def load(cls, path: PathLike) -> "BlockTarget":
        """Read what `save` wrote, or a CSV or TSV grid as `from_masses` does."""
        if is_grid_file(path) and not is_json(path):
            return cls.from_masses(path)
        return super().load(path)

    @property
    def w_ref(self) -> Tensor:  # type: ignore[override]
        """The shares: (rows, columns) or (regions,), after a channel axis if each is held."""
        w_ref = self._spec.w_ref.unflatten(-1, self._spec.blocks.shape).clone()
        return w_ref if self.channels == "each" else w_ref[0]

    @property
    def delta(self) -> float | Tensor:  # type: ignore[override]
        """An absolute share: one number if all blocks have it, otherwise one for each block."""
        delta = self._spec.delta
        same = (delta == delta.max()).all()
        return delta.max().item() if same else delta.unflatten(-1, self._spec.blocks.shape).clone()

    @property
    def blocks(self) -> tuple[int | str, ...]:
        """(rows, columns) of a grid, or the labels of the regions in the order of `w_ref`."""
        blocks = self._spec.blocks
        return blocks.names if isinstance(blocks, Regions) else blocks.shape

    @property
    def channels(self) -> str:
        return self._spec.channels

    @property
    def exposure(self) -> str | float:
        return self._spec.exposure

    @property
    def latent_channels(self) -> int | None:
        return len(self._spec.w_ref) if self._spec.latent else None

    def bind(self, like: Tensor) -> Constraint:
        return BlockConstraint([self._spec], like)

    def narrowed(self, factor: float) -> "BlockTarget":
        spec, exposure = self._spec, self._spec.exposure
        if exposure in ("match", 0) and not spec.latent:
            exposure = factor**2 / 255  # it allows one level, and an encoder takes half of that
        elif not isinstance(exposure, str):
            exposure *= factor
        return type(self)(replace(spec, delta=spec.delta * factor, exposure=exposure))

    def lerp(self, other: "BlockTarget", t: float) -> "BlockTarget":
        """The blocks of a cross-fade; with free exposure, of one between equally bright images."""
        a, b, exposure = self._spec, other._spec, self._spec.exposure
        are_numbers = not (isinstance(a.exposure, str) or isinstance(b.exposure, str))
        check_alike(
            {
                "blocks": a.blocks == b.blocks,
                "channels": a.channels == b.channels,
                "ignore": a.ignore == b.ignore,
                "exposure": are_numbers or a.exposure == b.exposure,
            }
        )
        weights = [s.level.sign() if exposure == "free" else s.level for s in (a, b)]
        masses = (1 - t) * a.w_ref * weights[0][:, None] + t * b.w_ref * weights[1][:, None]
        if not (isinstance(exposure, str) or isinstance(b.exposure, str)):
            exposure += t * (b.exposure - exposure)
        visible = None if a.visible is None or b.visible is None else a.visible.lerp(b.visible, t)
        between = replace(
            a,
            w_ref=(masses / masses.sum(-1, keepdim=True)).nan_to_num(0.0),
            level=(1 - t) * a.level + t * b.level,
            delta=torch.lerp(a.delta, b.delta, t),
            exposure=exposure,
            visible=visible,
            follows_area=(b if t > 0.5 else a).follows_area,
        )
        return type(self)(between)

    def _error_bound(self) -> float:
        return error_bound(self._spec.delta * (self._spec.areas > 0))

    def reading(self, image: Strips, transparent: Mask | None) -> Reading:
        """Measured a few rows at a time, so that the image is never all floats."""
        spec, like = self._spec, torch.zeros((), dtype=torch.float64).expand(image.shape)
        band = Band.of([spec], like, transparent=transparent)
        sums = entropy = torch.zeros((), dtype=torch.float64)
        for top, x in image:
            own = band.tally(x.double(), top)
            sums, entropy = sums + own[0], entropy + own[1]
        sizes, pixels = band.partition.sizes, band.partition.sizes.sum().item()
        return Reading(
            band.metrics(sums, unevenness(-entropy, sums, sizes)),
            shares(sums)[0],
            band.w_ref[0],
            band.delta[0],
            brightness=sums.sum(-1).mean().item() / pixels,
            target_brightness=None
            if spec.exposure == "free"
            else band.total.mean().item() / pixels,
            blocks=spec.blocks,
            is_exposed=not band.exposure_error(sums).any(),
            has_tolerance=not isinstance(spec.exposure, str),
        )

    def to_fields(self) -> Fields:
        """Version 1, which every release reads, unless the target needs more."""
        spec = self._spec
        same = spec.delta.ndim == 1 and (spec.delta == spec.delta[0]).all()
        is_new = spec.ignore or spec.delta.ndim > 1 or not isinstance(spec.exposure, str)
        version = 3 if spec.visible is not None else 2 if is_new else 1
        data = {
            "version": version,
            "blocks": _blocks_to_json(spec.blocks),
            "w_ref": spec.w_ref.tolist(),
            "delta": (spec.delta[0] if same else spec.delta).tolist(),
            "level": spec.level.tolist(),
            "channels": spec.channels,
            "exposure": spec.exposure,
            "follows_area": spec.follows_area,
            "latent": spec.latent,
        }
        if spec.visible is not None:
            data["visible"] = spec.visible.tolist()
        if version > 1:
            data["ignore"] = spec.ignore and spec.ignore.to_json()
            data["measured"] = spec.ignore and spec.areas.tolist()
        return data

    @classmethod
    def from_fields(cls, data: Fields) -> "BlockTarget":
        return cls(_spec_from_json(data))

    def draw(self, axis: "Axes") -> None:
        """Each block in the mean colour that it is held near."""
        spec = self._spec
        means = (spec.w_ref * spec.level[:, None] / spec.areas).nan_to_num(0)
        if spec.latent or len(means) not in (1, 3):
            means = means.mean(0, keepdim=True)
        if spec.latent or means.max() > 1:  # shares by hand say nothing of white, or give way to it
            means = means / means.max()
        height, width = spec.blocks.size if isinstance(spec.blocks, Regions) else (1, 1)
        _paint(axis, spec, means.expand(3, -1).T.clamp(0, 1), spec.aspect or width / height)

        low, high = _delta_range(spec)
        tolerance = f"δ = {low:.3g}" if low == high else f"δ from {low:.2g} to {high:.2g}"
        brightness = "free" if spec.exposure == "free" else f"{means.mean(0) @ spec.areas:.2f}"
        brightness += f" ± {spec.exposure:g}" if isinstance(spec.exposure, float) else ""
        axis.set_xlabel(tolerance if spec.latent else f"{tolerance}, brightness {brightness}")

    def draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        """w - w_ref of each block, in its worst channel. The colour bar marks the least δ."""
        spec, x = self._spec, x.detach().cpu().double()
        band, (delta, _) = Band.of([spec], x), _delta_range(spec)
        off = (shares(band.sums(x)) - band.w_ref)[0]
        outside = int((off.abs() > (band.delta + band.slack)[0]).any(0).sum())
        off = off.gather(0, off.abs().argmax(0, keepdim=True))[0]
        top = max(off.abs().max().item(), min(2 * delta, 1 / len(off)), 1e-9)
        image = _paint(axis, spec, off, x.shape[3] / x.shape[2])
        image.set(cmap="RdBu_r", clim=(-top, top))
        bar = axis.figure.colorbar(image, cax=axis.inset_axes((1.03, 0, 0.05, 1)))
        bar.ax.tick_params(labelsize="x-small")
        bar.ax.hlines([-delta, delta], 0, 1, color="black")
        axis.set_xlabel(f"w − w_ref: {outside} of {len(off)} beyond δ")

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, (self.to_dict(), self._spec.aspect, type(self))

    def __repr__(self) -> str:
        spec = self._spec
        shown: dict[str, object] = {
            "blocks": self.blocks,
            "w_ref": spec.w_ref,
            "delta": self.delta,
            "channels": spec.channels,
            "exposure": spec.exposure,
        }
        if spec.latent:
            shown["latent"] = True
        elif spec.exposure != "free":
            shown["brightness"] = spec.level.mean()
        if spec.ignore:
            shown["ignore"] = "mask"
        return self._printed(shown)


def _rebuild(
    data: Fields, aspect: float | None = None, kind: type[BlockTarget] = BlockTarget
) -> BlockTarget:
    """Unpickle a target. Its saved form leaves out the proportions of the reference."""
    target = kind.from_fields(data)
    target._spec = replace(target._spec, aspect=aspect)
    return target


# The saved form, which docs/formats.md describes


def _spec_from_json(data: Fields) -> Spec:
    is_new = data["version"] > 1
    check_fields(data, set().union(*_FIELDS[: data["version"]]))
    check_choice('"channels"', data["channels"], ("mean", "each"))
    if not is_new:
        check_choice('"exposure"', data["exposure"], ("match", "free"))
    for name in ("follows_area", "latent"):
        check_choice(f'"{name}"', data[name], (False, True))
    blocks = _blocks_from_json(data["blocks"])
    m = len(blocks.counts())
    w_ref, delta, level = (numbers(data[name], f'"{name}"') for name in ("w_ref", "delta", "level"))
    k = len(w_ref) if w_ref.ndim and data["channels"] == "each" else 1
    if w_ref.shape != (k, m):
        raise ValueError(f'"w_ref" must be {k} list(s) of {m} shares, got {tuple(w_ref.shape)}.')
    white = torch.finfo(torch.float32).max if data["latent"] else 1 + 1e-9
    if level.shape != (k,) or not (level.min() >= 0 and 0 < level.max() <= white):
        raise ValueError(f'"level" must list {k} mean value(s) in [0, 1], not all of them zero.')
    if not (w_ref.min() >= 0 and ((w_ref.sum(-1) - level.sign()).abs() < 1e-6).all()):
        raise ValueError('"w_ref" must be non-negative and sum to one in each channel.')
    if delta.shape not in ((), (m,), (k, m) if is_new and k > 1 else ()):
        raise ValueError(f'"delta" must be one number or a list of {m}.')
    delta = check_delta(delta if delta.ndim else delta.expand(m))
    exposure = read_exposure(data["exposure"], '"exposure"')
    visible = numbers(data["visible"], '"visible"') if "visible" in data else None
    if visible is not None and not (
        visible.shape == (k, m) and 0 <= visible.min() <= visible.max() <= white
    ):
        raise ValueError(f'"visible" must be {k} list(s) of {m} mean values in [0, 1].')
    ignore, areas = None, blocks.areas
    if data.get("ignore") is not None or data.get("measured") is not None:
        ignore, areas = _mask_from_json(data, w_ref)
    options = data["channels"], exposure, data["follows_area"], data["latent"]
    return Spec(blocks, areas, w_ref, delta, level, *options, ignore, visible)


def _mask_from_json(data: Fields, w_ref: Tensor) -> tuple[Mask, Tensor]:
    mask, measured = Mask.from_json(data["ignore"]), numbers(data["measured"], '"measured"')
    if not (
        data["follows_area"]
        and measured.shape == w_ref.shape[1:]
        and measured.min() >= 0
        and (measured.sum() - 1).abs() < 1e-6
        and not w_ref[:, measured == 0].any()
    ):
        raise ValueError(
            '"measured" must give each block its part of the measured pixels, which sum to one. '
            'It needs "follows_area", and a block with no such pixel can have no share.'
        )
    return mask, measured


def _blocks_to_json(blocks: Partition) -> object:
    if not isinstance(blocks, Regions):
        return list(blocks.shape)
    values, lengths = blocks.labels.flatten().unique_consecutive(return_counts=True)
    return {
        "size": list(blocks.size),
        "names": list(blocks.names),
        "values": values.tolist(),
        "lengths": lengths.tolist(),
    }


def _blocks_from_json(data: object) -> Partition:
    if are_whole(data, 1) and len(data) == 2:
        return Grid.of(*data)
    if isinstance(data, dict) and data.keys() == {"size", "names", "values", "lengths"}:
        size, names, values, lengths = (data[k] for k in ("size", "names", "values", "lengths"))
        if are_whole(size, 1) and len(size) == 2 and are_whole(values, 0) and are_whole(lengths, 1):
            check_pixels(size[0], size[1], '"blocks"')
            if (
                isinstance(names, list)
                and all(isinstance(name, int | str) for name in names)
                and len(names) <= MAX_REGIONS
                and set(values) == set(range(len(names)))
                and len(values) == len(lengths)
                and sum(lengths) == size[0] * size[1]
            ):
                return Regions.of(np.repeat(values, lengths).reshape(size), names)
    raise ValueError('"blocks" must be [rows, columns], or a label map whose runs fill its size.')


# Drawing


def _paint(axis: "Axes", spec: Spec, values: Tensor, aspect: float) -> "AxesImage":
    """Paint each block with its row of `values`, and hatch what is ignored."""
    blocks, extent = spec.blocks, (0, aspect, 1, 0)
    if isinstance(blocks, Regions):
        picture = values[resize_labels(blocks.labels, (_SIDE, _SIDE)).long()]
    else:
        picture = values.unflatten(0, blocks.shape)
    image = axis.imshow(picture.numpy(), extent=extent, interpolation="nearest")
    if spec.ignore:
        stripes = (torch.arange(_SIDE) + torch.arange(_SIDE)[:, None]) // 8 % 2
        opaque = resize_labels(spec.ignore.ignored, (_SIDE, _SIDE))
        hatch = torch.stack([0.45 + 0.2 * stripes] * 3 + [opaque.float()], -1)
        axis.imshow(hatch.numpy(), extent=extent, interpolation="nearest")
    axis.set(xticks=[], yticks=[])
    return image


def _delta_range(spec: Spec) -> tuple[float, float]:
    """The least and the greatest, of the blocks that are measured."""
    delta = spec.delta[..., spec.areas > 0]
    return delta.min().item(), delta.max().item()
