"""`BlockTarget`: a partition, its reference shares and their tolerance."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from torch import Tensor

from ..._io.files import PathLike
from ..._io.grids import is_grid_file, read_grid
from ..._io.images import Colour, ImageLike, read_latents
from ..reference import Crop, Picture, Reading, Tones, each_image
from ..target import Constraint, Target
from . import figures, making, storage
from .constraint import BlockConstraint
from .partitions import GridBlocks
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

    __slots__ = ("_spec",)
    _spec: Spec

    def __init__(self, spec: Spec, /):
        if not isinstance(spec, Spec):
            raise TypeError("Make a target with BlockTarget.from_image or .from_masses.")
        object.__setattr__(self, "_spec", spec)

    @classmethod
    def from_image(
        cls,
        image: ImageLike,
        blocks: Any = (4, 4),
        delta: Any = None,
        channels: Channels = "mean",
        exposure: Exposure = "match",
        *,
        ignore: ImageLike | None = None,
        background: Colour = None,
        crop: Crop = None,
        invert: bool = False,
        tones: Tones = None,
    ) -> "BlockTarget":
        """The layout of a path, PIL image, array or tensor of any resolution.

        `channels="each"` holds every channel, and so the colours. `exposure="match"` holds the
        mean brightness too, a number holds it within that much (white is 1), and `"free"` holds
        shares only. White pixels of the mask `ignore`, which has the image's size, are not
        measured, here or in a result.

        The image is laid over `background` (white by default), cropped at its centre to the
        proportions of `crop=(width, height)`, inverted, and squeezed so that black and white
        become `tones=(low, high)`.
        """
        reading = Reading.of(background, crop, invert, tones, ignore)
        picture = Picture(image, reading)
        if picture.shape[0] != 1:
            raise ValueError(
                f"from_image got a batch of {picture.shape[0]}. Use from_images for their average, "
                "or make a list with one target for each."
            )
        return cls(making.from_pictures([picture], reading, blocks, delta, channels, exposure))

    @classmethod
    def from_images(
        cls,
        images: ImageLike | Iterable[ImageLike],
        blocks: Any = (4, 4),
        delta: Any = None,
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
        reading = Reading.of(background, crop, invert, tones, ignore)
        pictures = (Picture(image, reading) for image in each_image(images))
        return cls(making.from_pictures(pictures, reading, blocks, delta, channels, exposure))

    @classmethod
    def from_latents(
        cls,
        latents: Tensor | np.ndarray,
        blocks: Any = (4, 4),
        delta: Any = None,
        exposure: Exposure = "match",
    ) -> "BlockTarget":
        """A target on the latents themselves, which needs no VAE. A batch is averaged.

        `latents` is (C, H, W) or (B, C, H, W), scaled as the scheduler sees them. The mass of
        a value z is softplus(z), and each channel is held by itself.
        """
        return cls(making.from_latents(read_latents(latents).x, blocks, delta, exposure))

    @classmethod
    def from_masses(
        cls,
        grid: Any,
        delta: Any = None,
        *,
        blocks: Any = None,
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

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        storage.save(self._spec, path)

    @classmethod
    def load(cls, path: PathLike) -> "BlockTarget":
        """Read what `save` wrote, or a CSV or TSV grid as `from_masses` does."""
        from ..kinds import load_as  # which imports this module

        if is_grid_file(path) and not storage.is_json(path):
            return cls.from_masses(path)
        return load_as(cls, path)

    @property
    def w_ref(self) -> Tensor:
        """The shares: (rows, columns) or (regions,), after a channel axis if each is held."""
        w_ref = self._spec.w_ref.unflatten(-1, self._spec.blocks.shape).clone()
        return w_ref if self.channels == "each" else w_ref[0]

    @property
    def delta(self) -> float | Tensor:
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
    def _latent(self) -> bool:
        return self._spec.latent

    @classmethod
    def _bind(cls, targets: Sequence["BlockTarget"], x: Tensor, frames: int) -> Constraint:
        repeats = frames if len(targets) > 1 else 1
        return BlockConstraint([one._spec for one in targets for _ in range(repeats)], x)

    def _to_dict(self) -> dict[str, Any]:
        return storage.to_dict(self._spec)

    def _draw(self, axis: "Axes") -> None:
        figures.draw(axis, self._spec)

    def _draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        figures.draw_deviation(axis, self._spec, x)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A BlockTarget is immutable. Make a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._to_dict(), self._spec.aspect)

    def __deepcopy__(self, memo: Any) -> "BlockTarget":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlockTarget) and self._to_dict() == other._to_dict()

    def __hash__(self) -> int:
        return hash((self._spec.blocks, self._spec.w_ref.numpy().tobytes()))

    def __repr__(self) -> str:
        delta = f"{self.delta:.3g}" if isinstance(self.delta, float) else "per block"
        return (
            f"BlockTarget(blocks={self.blocks}, delta={delta}, channels={self.channels!r}, "
            f"exposure={self.exposure!r}{', latent' * self._spec.latent}"
            f"{', ignore=mask' * bool(self._spec.ignore)})"
        )


def _rebuild(data: dict[str, Any], aspect: float | None = None) -> BlockTarget:
    return BlockTarget(replace(storage.from_dict(data), aspect=aspect))
