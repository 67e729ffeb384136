"""`BlockTarget`: a partition, its reference shares and their tolerance."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

from ..._io.files import PathLike
from ..._io.image_files import image_files
from ..._io.images import ImageLike, as_tensor, read, read_latents
from ..._maths.softplus import to_mass
from ..._warnings import warn
from ..checks import DEFAULT_TOLERANCE, check_choice, check_delta, numbers
from ..target import Bound, Target
from . import storage
from .bound import BlockBound
from .partitions import Blocks, GridBlocks, RegionBlocks, as_blocks
from .spec import Spec

Channels = Literal["mean", "each"]
Exposure = Literal["match", "free"]


class BlockTarget(Target):
    """The admissible set {p : |w_j(p) - w_ref_j| ≤ δ_j for every block j}. Immutable.

    Make one with `from_image`, `from_images`, `from_masses`, `from_latents` or `load`. In all:

    - `blocks` is (rows, columns), or a label map: a 2-D integer array, or an image whose
      distinct colours are the regions.
    - `delta` is an absolute share: one number, or one for each block, where `inf` sets a block
      free. Regions also take a dict by label. None stands for 0.16 / m.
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
    ) -> "BlockTarget":
        """The layout of a path, PIL image, array or tensor of any resolution.

        `channels="each"` holds every channel, and so the colours. `exposure="match"` holds the
        overall brightness too; `"free"` holds shares only.
        """
        x = read(image).x
        if len(x) != 1:
            raise ValueError(
                f"from_image got a batch of {len(x)}. Use from_images for their average, or make "
                "a list with one target for each."
            )
        return cls._from_batches([x], blocks, delta, channels, exposure, latent=False)

    @classmethod
    def from_images(
        cls,
        images: ImageLike | Iterable[ImageLike],
        blocks: Any = (4, 4),
        delta: Any = None,
        channels: Channels = "mean",
        exposure: Exposure = "match",
    ) -> "BlockTarget":
        """The layout of the average of a folder, a batch or an iterable, read one at a time."""
        if isinstance(images, str | os.PathLike):
            images = image_files(images)
        elif isinstance(images, Image.Image | np.ndarray | Tensor):
            shape: Any = getattr(images, "shape", ())
            grey_stack = len(shape) == 3 and min(shape[0], shape[2]) > 4
            images = [*as_tensor(images)] if grey_stack else [images]
        batches = (read(image).x for image in images)
        return cls._from_batches(batches, blocks, delta, channels, exposure, latent=False)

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
        mass = to_mass(read_latents(latents).x)
        return cls._from_batches([mass], blocks, delta, "each", exposure, latent=True)

    @classmethod
    def from_masses(
        cls, grid: Any, delta: Any = None, *, blocks: Any = None, brightness: float | None = None
    ) -> "BlockTarget":
        """Shares by hand, which are normalised: a 2-D grid, or one for each region of `blocks`.

        `brightness` holds the mean pixel at a value in (0, 1]; without it, exposure is free.
        """
        if blocks is None:
            shape = () if isinstance(grid, Mapping) else tuple(numbers(grid, "The grid").shape)
            if len(shape) != 2:
                raise ValueError(
                    f"from_masses takes a 2-D grid, got shape {shape}. For regions, pass the "
                    "label map as blocks=."
                )
            blocks = shape
        blocks = as_blocks(blocks)
        masses = _per_block(grid, blocks, "The masses")
        if not (masses.isfinite().all() and masses.min() >= 0 and masses.max() > 0):
            raise ValueError("The masses must be finite and non-negative, and not all zero.")
        if brightness is not None and not 0 < brightness <= 1:
            raise ValueError(f"brightness is a mean pixel value in (0, 1], got {brightness}.")
        w_ref = (masses / masses.sum())[None]
        level = torch.tensor([brightness or 1.0], dtype=torch.float64)
        exposure = "free" if brightness is None else "match"
        spec = Spec(blocks, w_ref, _delta(delta, blocks, w_ref), level, "mean", exposure)
        return cls(spec)

    @classmethod
    def _from_batches(
        cls,
        batches: Iterable[Tensor],
        blocks: Any,
        delta: Any,
        channels: str,
        exposure: str,
        latent: bool,
    ) -> "BlockTarget":
        check_choice("channels", channels, ("mean", "each"))
        check_choice("exposure", exposure, ("match", "free"))
        blocks = as_blocks(blocks)
        total, count = torch.zeros(1, 1, dtype=torch.float64), 0
        for means in _block_means(batches, blocks):
            total, count = total + means, count + 1
        if not count:
            raise ValueError("There are no images to take the reference from.")
        masses = total / count * blocks.areas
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
        delta = _delta(delta, blocks, w_ref)
        return cls(Spec(blocks, w_ref, delta, level, channels, exposure, True, latent))

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        storage.save(self._spec, path)

    @classmethod
    def load(cls, path: PathLike) -> "BlockTarget":
        """Read what `save` wrote."""
        return cls(storage.load(path))

    @property
    def w_ref(self) -> Tensor:
        """The shares: (rows, columns) or (regions,), after a channel axis if each is held."""
        w_ref = self._spec.w_ref.unflatten(-1, self._spec.blocks.shape).clone()
        return w_ref if self.channels == "each" else w_ref[0]

    @property
    def delta(self) -> float | Tensor:
        """One number if all blocks share it, otherwise one for each block."""
        delta = self._spec.delta
        same = (delta == delta[0]).all()
        return delta[0].item() if same else delta.view(self._spec.blocks.shape).clone()

    @property
    def blocks(self) -> tuple[int | str, ...]:
        """(rows, columns) of a grid, or the labels of the regions in the order of `w_ref`."""
        blocks = self._spec.blocks
        return blocks.shape if isinstance(blocks, GridBlocks) else blocks.names

    @property
    def channels(self) -> str:
        return self._spec.channels

    @property
    def exposure(self) -> str:
        return self._spec.exposure

    @property
    def _latent(self) -> bool:
        return self._spec.latent

    @classmethod
    def _bind(cls, targets: Sequence["BlockTarget"], x: Tensor, frames: int) -> Bound:
        repeats = frames if len(targets) > 1 else 1
        return BlockBound([one._spec for one in targets for _ in range(repeats)], x)

    def _to_dict(self) -> dict[str, Any]:
        return storage.to_dict(self._spec)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A BlockTarget is immutable. Make a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (storage.to_dict(self._spec),)

    def __deepcopy__(self, memo: Any) -> "BlockTarget":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlockTarget) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash((self._spec.blocks, self._spec.w_ref.numpy().tobytes()))

    def __repr__(self) -> str:
        delta = f"{self.delta:.3g}" if isinstance(self.delta, float) else "per block"
        return (
            f"BlockTarget(blocks={self.blocks}, delta={delta}, channels={self.channels!r}, "
            f"exposure={self.exposure!r}{', latent' if self._spec.latent else ''})"
        )


def _rebuild(data: dict[str, Any]) -> BlockTarget:
    return BlockTarget(storage.from_dict(data))


def _block_means(batches: Iterable[Tensor], blocks: Blocks) -> Iterator[Tensor]:
    """(C, m) for each image."""
    for x in batches:
        x = x.detach().cpu().double()
        if isinstance(blocks, RegionBlocks) and blocks.vanished(x.shape[2], x.shape[3]):
            x = interpolate(x, blocks.size, mode="nearest-exact")
        yield from blocks.at(x.shape[2], x.shape[3], x.device).means(x)


def _per_block(values: Any, blocks: Blocks, name: str, default: float | None = None) -> Tensor:
    """(m,) from an array or, for regions, from a dict by label."""
    if isinstance(values, Mapping):
        names = blocks.names if isinstance(blocks, RegionBlocks) else ()
        values = {k.lower() if isinstance(k, str) else k: v for k, v in values.items()}
        if values.keys() - set(names) or (default is None and set(names) - values.keys()):
            raise ValueError(
                f"{name}: got the labels {list(values)}, but the label map has {list(names)}."
            )
        values = [values.get(label, default) for label in names]
    array, m = numbers(values, name), math.prod(blocks.shape)
    if array.shape not in (blocks.shape, (m,)):
        raise ValueError(
            f"{name}: expected one value for each block, in shape {blocks.shape}; "
            f"got shape {tuple(array.shape)}."
        )
    return array.flatten()


def _delta(delta: Any, blocks: Blocks, w_ref: Tensor) -> Tensor:
    m = w_ref.shape[-1]
    if delta is None:
        return torch.full((m,), DEFAULT_TOLERANCE / m, dtype=torch.float64)
    if not isinstance(delta, Mapping) and numbers(delta, "delta").ndim == 0:
        delta = numbers(delta, "delta").expand(m)
    values = check_delta(_per_block(delta, blocks, "delta", DEFAULT_TOLERANCE / m))
    if values.min() >= w_ref.max():
        warn(
            f"delta={values.min():g} is too wide to bind: it exceeds every block's share (the "
            f"largest is {w_ref.max():.3g}). It is an absolute share; the default here is "
            f"{DEFAULT_TOLERANCE / m:.3g}."
        )
    return values
