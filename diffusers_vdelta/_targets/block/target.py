"""`BlockTarget`: a partition, its reference shares and their tolerance."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from torch import Tensor

from ..._files.grids import is_grid_file, read_grid
from ..._files.images import Colour, ImageLike, Strips, read_latents
from ..._files.writing import PathLike
from ..._projection import error_bound
from ..checks import Delta, Numbers
from ..constraint import Constraint
from ..in_memory import each_image
from ..mask import Mask
from ..reading import Reading
from ..storage import Fields, is_json
from ..target import Target, check_alike
from . import figures, making, storage
from .constraint import BlockConstraint
from .partitions import BlocksLike, GridBlocks, as_blocks
from .picture import Crop, Picture, Preprocessing, Tones
from .reading import read_blocks
from .spec import Spec

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Channels = Literal["mean", "each"]
Exposure = Literal["match", "free"] | float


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
        if picture.shape[0] != 1:
            raise ValueError(
                f"from_image got a batch of {picture.shape[0]}. Use from_images for their average, "
                "or make a list with one target for each."
            )
        return cls(
            making.from_pictures([picture], options, as_blocks(blocks), delta, channels, exposure)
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
        return cls(
            making.from_pictures(pictures, options, as_blocks(blocks), delta, channels, exposure)
        )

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
        return cls(making.from_latents(read_latents(latents).x, as_blocks(blocks), delta, exposure))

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
        return cls(making.from_masses(grid, blocks, delta, brightness, exposure))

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
        return blocks.shape if isinstance(blocks, GridBlocks) else blocks.names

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
        a, b = self._spec, other._spec
        are_numbers = not (isinstance(a.exposure, str) or isinstance(b.exposure, str))
        check_alike(
            {
                "blocks": a.blocks == b.blocks,
                "channels": a.channels == b.channels,
                "ignore": a.ignore == b.ignore,
                "exposure": are_numbers or a.exposure == b.exposure,
            }
        )
        return type(self)(a.lerp(b, t))

    def _error_bound(self) -> float:
        return error_bound(self._spec.delta * (self._spec.areas > 0))

    def reading(self, image: Strips, transparent: Mask | None) -> Reading:
        return read_blocks(image, self._spec, transparent)

    def to_fields(self) -> Fields:
        return storage.to_fields(self._spec)

    @classmethod
    def from_fields(cls, data: Fields) -> "BlockTarget":
        return cls(storage.from_fields(data))

    def draw(self, axis: "Axes") -> None:
        figures.draw(axis, self._spec)

    def draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        figures.draw_deviation(axis, self._spec, x)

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
