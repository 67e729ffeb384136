"""Where the latents lie in a sample, and how to unpack them to (N, C, H, W).

The order of a sample's values is written as in einops: "b hw cpq" is Flux's. b counts images,
f frames and c channels. h and w count patches, of p × q latents each. `Axes` is such a pattern with
its sizes. A `Layout` is what a run uses: it unpacks a sample, and packs a change of it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .parts import Grid

_ORDER = "bfchpwq"
_PATCHES = (1, 2, 4)


@dataclass
class Axes:
    """Where each latent is in a sample of this `shape`."""

    pattern: str
    sizes: dict[str, int]  # of each letter
    shape: torch.Size
    extra: tuple[int, int] = (0, 0)  # tokens before and after the picture's, on the second axis
    index: Tensor | None = None  # see `gathering`

    @property
    def dims(self) -> tuple[int, int, int, int, int]:
        """(B, F, C, H, W)."""
        n = self.sizes
        return n["b"], n["f"], n["c"], n["h"] * n["p"], n["w"] * n["q"]

    @property
    def _letters(self) -> list[str]:
        """In the sample's order. Those that the pattern lacks have size 1, and come last."""
        return [letter for letter in dict.fromkeys(self.pattern + _ORDER) if letter in _ORDER]

    @classmethod
    def gathering(cls, index: Tensor, shape: torch.Size) -> "Axes":
        """Any order at all: `index` (B, F, C, H, W) is each latent's place in the flat sample."""
        sizes = dict(zip("bfchw", index.shape, strict=True), p=1, q=1)
        return cls("", sizes, shape, index=index)

    def spread(self, sample: Tensor) -> Tensor:
        """The latents of `sample`, with the axes b f c h p w q. Unlike `view`, it need not copy."""
        if self.index is not None:
            sample = sample.flatten()[self.index]
        elif any(self.extra):
            sample = sample[:, self.extra[0] : sample.shape[1] - self.extra[1]]
        letters = self._letters
        split = sample.reshape([self.sizes[letter] for letter in letters])
        return split.permute([letters.index(letter) for letter in _ORDER])

    def view(self, sample: Tensor) -> Tensor:
        """The latents of `sample` as (B, F, C, H, W)."""
        return self.spread(sample).reshape(self.dims)

    def merge(self, z: Tensor) -> Tensor:
        """The inverse of `view`, with zeros for what that leaves out."""
        if self.index is not None:
            flat = z.new_zeros(self.shape.numel())
            return flat.index_put((self.index,), z.reshape(self.dims)).view(self.shape)
        z = z.reshape([self.sizes[letter] for letter in _ORDER])
        z = z.permute([_ORDER.index(letter) for letter in self._letters])
        z = z.reshape(self.shape[0], -1, *self.shape[2:])
        return pad(z, (0, 0) * (z.ndim - 2) + self.extra) if any(self.extra) else z


@dataclass
class Scaling:
    """How the scheduler's latents z become the VAE's: raw = scale · z + shift.

    Both are (F or 1, C or 1, p, q) on the CPU, and repeat across the picture.
    """

    scale: Tensor
    shift: Tensor

    def __post_init__(self) -> None:
        self.scale, self.shift = torch.broadcast_tensors(self.scale, self.shift.to(self.scale))

    @property
    def is_uniform(self) -> bool:
        """Whether it depends on the channel alone."""
        return self.scale.numel() == self.scale.shape[1]

    def covers(self, frames: int) -> bool:
        return len(self.scale) == 1 or len(self.scale) >= frames

    def by_channel(self) -> "Scaling":
        return Scaling(self.scale[:1].mean((2, 3), True), self.shift[:1].mean((2, 3), True))

    def tiled(self, frames: int, height: int, width: int) -> tuple[Tensor, Tensor]:
        """Both as (F or 1, C or 1, H, W)."""
        rows = torch.arange(height) % self.scale.shape[2]
        columns = torch.arange(width) % self.scale.shape[3]
        scale, shift = (one[:frames, :, rows][..., columns] for one in (self.scale, self.shift))
        return scale, shift


@dataclass
class PinnedFrames:
    """Frames that a video pipeline pins to an input image. They are shown, and never changed."""

    where: Tensor  # (F,) on the CPU, over the frames that are decoded
    values: Tensor  # (B, F, C, h, w), as the scheduler scales them; true where pinned
    outside: int = 0  # how many frames at the start are not in the sample


# Layouts


@dataclass
class Layout:
    """(B, C, H, W). In every layout N = images · frames, with each image's frames together."""

    images: int
    frames: int = 1

    def unpack(self, x: Tensor) -> Tensor:
        return x

    def pack(self, change: Tensor) -> Tensor:
        """The change of the sample that changes `unpack(sample)` by `change`."""
        return change

    def unpack_change(self, change: Tensor) -> Tensor:
        """`unpack` without its constant part, such as pinned frames."""
        return self.unpack(change) - self.unpack(torch.zeros_like(change))

    def lengths(self, x: Tensor) -> Tensor:
        """(N, 1, 1, 1): for each frame of an unpacked `x`, the length of its whole clip."""
        lengths = torch.linalg.vector_norm(x.reshape(self.images, -1), dim=1, keepdim=True)
        return lengths.expand(-1, self.frames).reshape(-1, 1, 1, 1)


class Doubled(Layout):
    """(2B, C, H, W): DiT steps both halves of its guidance batch, and keeps the first."""

    def unpack(self, x: Tensor) -> Tensor:
        return x[: self.images]

    def pack(self, change: Tensor) -> Tensor:
        return torch.cat([change, change])


class Rearranged(Layout):
    """Any order of axes. Only the frames that the pipeline decodes are unpacked.

    A codec scales each channel alike everywhere. Where the pipeline's scaling also differs by frame
    or within a patch, `unpack` makes up the difference, so it is affine while `pack` is linear.
    """

    def __init__(
        self,
        axes: Axes,
        dropped: tuple[int, int] = (0, 0),
        pinned: PinnedFrames | None = None,
        scaling: Scaling | None = None,
        device: torch.device | None = None,
    ):
        images, frames, _, height, width = axes.dims
        self._outside = pinned.outside if pinned else 0
        super().__init__(images, frames - sum(dropped) + self._outside)
        self._axes, self._dropped, self._pinned = axes, dropped, pinned
        self._where = pinned.where.view(-1, 1, 1, 1).to(device) if pinned else None
        self._rest: tuple[Tensor, Tensor] | None = None
        if scaling and not scaling.is_uniform and scaling.covers(self.frames):
            (scale, shift), plain = scaling.tiled(self.frames, height, width), scaling.by_channel()
            gain, offset = scale / plain.scale, (shift - plain.shift) / plain.scale
            self._rest = gain.to(device), offset.to(device)

    def unpack(self, x: Tensor) -> Tensor:
        z = self._axes.view(x)
        z = z[:, self._dropped[0] : z.shape[1] - self._dropped[1]]
        if self._pinned and self._where is not None:
            z = self._pinned.values.to(z).where(self._where, _pad_frames(z, self._outside, 0))
        if self._rest:
            z = z * self._rest[0] + self._rest[1]
        return z.flatten(0, 1)

    def pack(self, change: Tensor) -> Tensor:
        z = change.unflatten(0, (self.images, self.frames))
        if self._rest:
            z = z / self._rest[0]
        if self._where is not None:
            z = z.masked_fill(self._where, 0)[:, self._outside :]
        return self._axes.merge(_pad_frames(z, *self._dropped))


def _pad_frames(z: Tensor, before: int, after: int) -> Tensor:
    return pad(z, (0, 0, 0, 0, 0, 0, before, after)) if before or after else z


# Fitting a pattern to a shape


def solve(pattern: str, shape: torch.Size, known: dict[str, int]) -> Axes | None:
    """The sizes at which `pattern` describes `shape`, if each group has one unknown at most."""
    groups = pattern.split()
    sizes = {"1": 1} | {letter: 1 for letter in _ORDER if letter not in pattern} | known
    if len(groups) != len(shape) or any(n != 1 and k not in pattern for k, n in known.items()):
        return None
    for group, length in zip(groups, shape, strict=True):
        unknown = [letter for letter in group if letter not in sizes]
        product = math.prod(sizes.get(letter, 1) for letter in group)
        if len(unknown) > 1 or not product or length % product:
            return None
        if unknown:
            sizes[unknown[0]] = length // product
        elif length != product:
            return None
    return Axes(pattern, sizes, shape)


def solutions(
    pattern: str, shape: torch.Size, channels: int, grids: list[Grid], frames: int | None
) -> Iterator[Axes]:
    """Every way in which `pattern` fits `shape`. `grids` and `frames` fill in unknown sizes."""
    if len(pattern.split()) != len(shape):
        return
    for patch in _PATCHES[::-1] if "p" in pattern else (1,):
        fixed = {"c": channels, "p": patch, "q": patch}
        sizes = [{}, *({"h": h // patch, "w": w // patch} for h, w in dict.fromkeys(grids))]
        for size, count in itertools.product(sizes, [{}, {"f": frames or 1}]):
            if axes := solve(pattern, shape, fixed | size | count):
                yield axes


def every_order(shape: torch.Size, channels: int, height: int, width: int) -> Iterator[Axes]:
    """Each way to hold latents of this size in a sample of `shape`, with the images outermost."""
    planes, rest = divmod(shape.numel(), channels * height * width)
    images = shape[0] if planes % shape[0] == 0 else 1
    for patch in _PATCHES:
        if rest or height % patch or width % patch:
            continue
        sizes = {"b": images, "f": planes // images, "c": channels, "p": patch, "q": patch}
        sizes |= {"h": height // patch, "w": width // patch}
        letters = [letter for letter in _ORDER[1:] if sizes[letter] > 1]
        for order in itertools.permutations(letters):
            if pattern := _grouped(["b", *order], sizes, shape):
                yield Axes(pattern, sizes, shape)


def _grouped(letters: list[str], sizes: dict[str, int], shape: torch.Size) -> str | None:
    """The pattern that has `letters` in this order, in a group for each axis of `shape`."""
    groups: list[str] = []
    for length in shape:
        group = "" if groups else letters.pop(0)
        while letters and math.prod(sizes[letter] for letter in group) < length:
            group += letters.pop(0)
        if math.prod(sizes[letter] for letter in group) != length:
            return None
        groups.append(group or "1")
    return " ".join(groups)
