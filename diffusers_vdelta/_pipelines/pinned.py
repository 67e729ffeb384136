"""Frames that a video pipeline pins to an input image. They are shown, and never changed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .axes import Arrangement, Axes
from .caller import CallInfo
from .sizes import Sizes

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
