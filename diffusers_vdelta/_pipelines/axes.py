"""The order of the values in a sample, written as in einops: "b hw cpq" is Flux's.

b counts images, f frames and c channels. h and w count patches, of p × q latents each.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .sizes import Grid

_ORDER = "bfchpwq"
PATCHES = (1, 2, 4)


class Arrangement(ABC):
    """Where each latent is in a sample."""

    dims: tuple[int, ...]  # (B, F, C, H, W)
    pattern: str  # empty for an order that no pattern describes

    @abstractmethod
    def spread(self, sample: Tensor) -> Tensor:
        """The latents of `sample`, with the axes b f c h p w q."""

    @abstractmethod
    def merge(self, z: Tensor) -> Tensor:
        """The inverse of `view`, with zeros for what that leaves out."""

    def view(self, sample: Tensor) -> Tensor:
        return self.spread(sample).reshape(self.dims)


@dataclass
class Axes(Arrangement):
    """An order that a pattern describes, with the size of each of its letters."""

    pattern: str
    sizes: dict[str, int]
    shape: torch.Size
    extra: tuple[int, int] = (0, 0)  # tokens before and after the picture's, on the second axis

    def __post_init__(self) -> None:
        n = self.sizes
        self.dims = (n["b"], n["f"], n["c"], n["h"] * n["p"], n["w"] * n["q"])
        used = [letter for letter in self.pattern if letter in _ORDER]
        self._letters = used + [letter for letter in _ORDER if letter not in used]

    def spread(self, sample: Tensor) -> Tensor:
        if any(self.extra):
            sample = sample[:, self.extra[0] : sample.shape[1] - self.extra[1]]
        split = sample.reshape([self.sizes[letter] for letter in self._letters])
        return split.permute([self._letters.index(letter) for letter in _ORDER])

    def merge(self, z: Tensor) -> Tensor:
        z = z.reshape([self.sizes[letter] for letter in _ORDER])
        z = z.permute([_ORDER.index(letter) for letter in self._letters])
        z = z.reshape(self.shape[0], -1, *self.shape[2:])
        return pad(z, (0, 0) * (z.ndim - 2) + self.extra) if any(self.extra) else z


class Gathered(Arrangement):
    """Any order at all: `index` (B, F, C, H, W) gives each latent's place in the flat sample."""

    def __init__(self, index: Tensor, shape: torch.Size):
        self.index, self.shape, self.dims, self.pattern = index, shape, tuple(index.shape), ""

    def spread(self, sample: Tensor) -> Tensor:
        return sample.flatten()[self.index][:, :, :, :, None, :, None]

    def merge(self, z: Tensor) -> Tensor:
        flat = z.new_zeros(self.shape.numel())
        return flat.index_put((self.index,), z.reshape(self.dims)).view(self.shape)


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
    for patch in PATCHES[::-1] if "p" in pattern else (1,):
        fixed = {"c": channels, "p": patch, "q": patch}
        sizes = [{}, *({"h": h // patch, "w": w // patch} for h, w in dict.fromkeys(grids))]
        for size, count in itertools.product(sizes, [{}, {"f": frames or 1}]):
            if axes := solve(pattern, shape, fixed | size | count):
                yield axes


def every_order(shape: torch.Size, channels: int, height: int, width: int) -> Iterator[Axes]:
    """Each way to hold latents of this size in a sample of `shape`, with the images outermost."""
    planes, rest = divmod(shape.numel(), channels * height * width)
    images = shape[0] if planes % shape[0] == 0 else 1
    for patch in PATCHES:
        if rest or height % patch or width % patch:
            continue
        sizes = {"b": images, "f": planes // images, "c": channels, "p": patch, "q": patch}
        sizes |= {"h": height // patch, "w": width // patch}
        letters = [letter for letter in _ORDER[1:] if sizes[letter] > 1]
        for order in itertools.permutations(letters):
            if pattern := _grouped(["b", *order], sizes, shape):
                yield Axes(pattern, sizes, shape)


def _grouped(letters: list[str], sizes: dict[str, int], shape: torch.Size) -> str | None:
    groups: list[str] = []
    for length in shape:
        group = "" if groups else letters.pop(0)
        while letters and math.prod(sizes[letter] for letter in group) < length:
            group += letters.pop(0)
        if math.prod(sizes[letter] for letter in group) != length:
            return None
        groups.append(group or "1")
    return " ".join(groups)
