"""Unpacking a pipeline's sample to (N, C, H, W), and packing a change of that."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .caller import CallInfo, Grid, Sizes
from .parts import Autoencoder, find_scheduler

# The order of the values in a sample, written as in einops: "b hw cpq" is Flux's.
#
# b counts images, f frames and c channels. h and w count patches, of p × q latents each.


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


# How the scheduler's latents become the VAE's: raw = scale · z + shift.


@dataclass
class Scaling:
    """Both are (F or 1, C or 1, p, q) on the CPU, and repeat across the picture."""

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
        return Scaling(*(one[:1].mean((2, 3), keepdim=True) for one in (self.scale, self.shift)))

    def tiled(self, frames: int, height: int, width: int) -> tuple[Tensor, Tensor]:
        """Both as (F or 1, C or 1, H, W)."""
        rows = torch.arange(height) % self.scale.shape[2]
        columns = torch.arange(width) % self.scale.shape[3]
        scale, shift = (one[:frames, :, rows][..., columns] for one in (self.scale, self.shift))
        return scale, shift


def _statistic(vae: Autoencoder, name: str, channels: int) -> Tensor | None:
    """From the config or a buffer, for each channel and perhaps each frame."""
    value = vae.config[name] if name in vae.config else getattr(vae, name, None)
    if value is None or (value := torch.as_tensor(value).float()).numel() % channels:
        return None
    return value.cpu().reshape(channels, -1).T[..., None, None]


def _batch_norm(bn: torch.nn.BatchNorm2d, eps: float, channels: int, pattern: str) -> Scaling:
    """FLUX.2's kind, with statistics for each value of a patch, in the order of a token."""
    assert bn.running_mean is not None and bn.running_var is not None
    mean, variance = torch.stack([bn.running_mean, bn.running_var]).float().cpu()
    std = (variance + eps).sqrt()
    side = math.isqrt(len(std) // channels)

    def tile(values: Tensor) -> Tensor:
        if "pqc" in pattern:
            return values.view(1, side, side, channels).permute(0, 3, 1, 2)
        return values.view(1, channels, side, side)

    return Scaling(tile(std), tile(mean))


def guess_scaling(vae: Autoencoder, channels: int, caller: CallInfo, pattern: str = "") -> Scaling:
    """From those of the VAE's statistics that the pipeline's family uses."""
    uses, config = caller.conventions.uses, vae.config
    if uses("batch_norm") and isinstance(bn := getattr(vae, "bn", None), torch.nn.BatchNorm2d):
        return _batch_norm(bn, config.get("batch_norm_eps", 1e-4), channels, pattern)
    scale = 1.0
    if uses("scaling_factor") and "scaling_factor" in config:
        scale = 1 / (config["scaling_factor"] or 1)
    elif uses("scaling_factor"):  # Paella's VQ model multiplies
        scale = config.get("scale_factor") or 1
    if uses("sigma_data"):
        scale /= getattr(find_scheduler(caller.pipe), "config", {}).get("sigma_data") or 1
    if uses("latents_mean"):
        mean, std = (_statistic(vae, f"latents_{name}", channels) for name in ("mean", "std"))
        if mean is not None and std is not None:
            return Scaling(std * scale, mean)
    shift = config.get("shift_factor") if uses("shift_factor") else None
    return Scaling(torch.full((1, 1, 1, 1), float(scale)), torch.tensor(float(shift or 0)))


# Frames that a video pipeline pins to an input image. They are shown, and never changed.


_CLEAN = 0.15  # Cosmos gives its pinned frames a tenth of the first timestep; others give them 0


@dataclass
class PinnedFrames:
    where: Tensor  # (F,) on the CPU, over the frames that are decoded
    values: Tensor  # (B, F, C, h, w), as the scheduler scales them; true where pinned
    outside: int = 0  # how many frames at the start are not in the sample


@dataclass
class VideoPart:
    """A sample that is only some of the latent frames of a longer video."""

    start: int | None = None  # its first one, if that is known
    frames: int = 0  # of the whole video
    length: int | None = None  # the frames that those decode to


def _timesteps(caller: CallInfo) -> Tensor | None:
    """The timestep of each token, if they differ: that of a given token is lower."""
    t = caller.denoised.get("timestep")
    if not isinstance(t, Tensor) or t.ndim < 2 or t.is_meta or t[0].numel() < 2:
        return None
    return t[0].detach().flatten().float().cpu()


def held_tokens(caller: CallInfo, count: int) -> Tensor | None:
    t = _timesteps(caller)
    return t < t.max() if t is not None and len(t) == count else None


def _before_the_sample(sample: Tensor, axes: Arrangement, sizes: Sizes) -> Tensor | None:
    """Pipelines step `latents[:, :, 1:]`, which is a view: the first frame is just before it."""
    if not isinstance(axes, Axes) or "f" not in (groups := axes.pattern.split()):
        return None
    axis, shape = groups.index("f"), list(sample.shape)
    count, rest = divmod(int(sample.storage_offset()), sample.stride(axis) or 1)
    if rest or not count or count + shape[axis] != sizes.frames:
        return None
    shape[axis] = count
    before = sample.detach().as_strided(shape, sample.stride(), 0)
    return Axes(axes.pattern, axes.sizes | {"f": count}, before.shape).view(before)


def find_part(sample: Tensor, axes: Arrangement, sizes: Sizes) -> VideoPart:
    """A sample that is a view of the whole video's noise (B, C, F, h, w) shows where it lies."""
    groups, plane = axes.pattern.split(), axes.dims[3] * axes.dims[4]
    if "c" in groups and sizes.frames and sample.stride(groups.index("c")) == sizes.frames * plane:
        return VideoPart(int(sample.storage_offset()) // plane, sizes.frames, sizes.length)
    return VideoPart()


def find_pinned(
    sample: Tensor, axes: Arrangement, kept: slice, caller: CallInfo, sizes: Sizes
) -> PinnedFrames | None:
    before = None if caller.conventions.in_chunks else _before_the_sample(sample, axes, sizes)
    if before is not None:
        values = torch.cat([before, axes.view(sample.detach())], 1).float()
        return PinnedFrames(
            torch.arange(values.shape[1]) < before.shape[1], values, before.shape[1]
        )
    t, frames = _timesteps(caller), axes.dims[1]
    if t is None or frames < 2:
        return None
    first, last = getattr(axes, "extra", (0, 0))
    t = t[first : len(t) - last]
    if not len(t) or len(t) % frames:
        return None
    where = (t.view(frames, -1).amax(1) < _CLEAN * t.max())[kept]
    if not where.any():
        return None
    given = caller.denoised.get("hidden_states")  # the sample itself may hold only noise there
    if isinstance(given, Tensor) and given[: len(sample)].shape == sample.shape:
        sample = given[: len(sample)].to(sample.device)
    return PinnedFrames(where, axes.view(sample.detach())[:, kept].float().clone())


def over_frames(flags: Tensor, count: int) -> Tensor:
    """A value for each latent frame, as one for each of the `count` frames that they decode to."""
    steps = torch.arange(count) * (len(flags) - 1)
    return flags[-(-steps // max(count - 1, 1))]


# Unpacking a pipeline's sample to (N, C, H, W), and packing a change of that.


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
        axes: Arrangement,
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
