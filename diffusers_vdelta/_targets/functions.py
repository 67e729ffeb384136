"""The public functions on masses and images."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._device import on_host, upload
from .._io.files import PathLike
from .._io.formats import warn_of_shell_order
from .._io.images import Batch, as_tensor, read_latents, working
from .._maths.metrics import Metrics, concatenated
from .._maths.softplus import from_mass, to_mass
from .._maths.solver import shares, solve
from .._warnings import gathered, numbered
from .binding import bind, bind_tracks, first, for_each, is_latent
from .checks import Delta, Numbers, absolute_delta, check_delta, numbers
from .clip.joins import find_joins
from .driver import BoundTarget
from .files.paths import enforce_to_files, enforce_videos, measure_videos, names_a_video
from .forced import warn_if_forced
from .passes import has_clip, measure_images, stretches
from .target import Targets

Array = TypeVar("Array", Tensor, np.ndarray)
T = TypeVar("T")


def _readable(x: Tensor) -> bool:
    return not (x.is_meta or torch.compiler.is_compiling())


def _beside(x: Tensor, like: Tensor) -> Tensor:
    """`upload`, from any device: float64 must not be asked of one that lacks it."""
    return upload(x.cpu() if on_host(like) else x, like)


def optimal_masses(w: Numbers, w_ref: Numbers, delta: Delta) -> Any:
    """The w* that minimises KL(w ‖ w*) subject to |w* - w_ref| ≤ δ and Σ w* = 1.

    `w` and `w_ref` are (..., m) and are normalised; `delta` is a number, a percentage of each
    reference share such as "10%", or broadcasts to them.
    Returns a tensor if `w` is one, otherwise an array.
    """
    given = as_tensor(w)
    masses = working(given) if given.is_floating_point() or not on_host(given) else given.double()
    reference = w_ref if isinstance(w_ref, Tensor) else numbers(w_ref, "w_ref")
    reference = _beside(reference, masses)
    if isinstance(delta, Tensor):
        tolerance = check_delta(_beside(delta, masses))
    else:
        tolerance = absolute_delta(delta, shares(reference))
    try:
        torch.broadcast_shapes(masses.shape, reference.shape, tolerance.shape)
        fits = masses.shape[-1] == reference.shape[-1] > 0
    except (RuntimeError, IndexError):
        fits = False
    if not fits:
        raise ValueError(
            f"w {tuple(masses.shape)}, w_ref {tuple(reference.shape)} and delta "
            f"{tuple(tolerance.shape)} do not fit: the last axis runs over the blocks. "
            "Flatten a grid first."
        )
    if _readable(masses):
        for name, value in (("w", masses), ("w_ref", reference)):
            if not (value.isfinite() & (value >= 0)).all():
                raise ValueError(f"{name} must be finite and non-negative.")
        if not (reference.sum(-1) > 0).all():
            raise ValueError("w_ref is all zero. At least one block needs some mass.")
    masses, reference = shares(masses), shares(reference)
    w_star = solve(masses, (reference - tolerance).clamp_min(0), reference + tolerance)
    w_star = w_star.to(given.dtype) if given.is_floating_point() else w_star
    return w_star if isinstance(w, Tensor) else w_star.numpy()


def project(p: Array, target: Targets) -> Array:
    """The paper's Π_δ on non-negative `p` of shape (H, W) or (B, C, H, W).

    Keeps the type, the total and the shape within each block. Values may pass 1, and the borders
    of blocks may show: for finished pictures, use `enforce`.
    """
    given = as_tensor(p)
    if given.ndim not in (2, 4) or not given.is_floating_point():
        raise ValueError(
            f"project takes floats of shape (H, W) or (B, C, H, W), got {given.dtype} of shape "
            f"{tuple(given.shape)}. For pictures, use enforce."
        )
    x = working(given if given.ndim == 4 else given[None, None])
    if _readable(x) and not x.amin().item() >= 0:
        raise ValueError(
            "project takes non-negative values, and got negative ones or NaN. Map a sample in "
            "[-1, 1] with (x / 2 + 0.5).clamp(min=0)."
        )
    frames = len(x) if first(target).is_clip and not isinstance(target, list | tuple) else 1
    clips = [one.tracks(frames, frames) for one in for_each(target, len(x) // frames)]
    y = bind_tracks(clips, x).project(x).to(given.dtype).view(given.shape)
    return y if isinstance(p, Tensor) else y.numpy()


def _each_batch(
    act: Callable[[Batch, BoundTarget], T], latents: object, target: Targets
) -> list[T]:
    """`act` on each item of a list by itself, since their sizes may differ, with its targets."""
    items = latents if isinstance(latents, list | tuple) else [latents]
    if not items:
        raise ValueError("The list of images is empty.")
    batches = [read_latents(item) for item in items]
    targets = for_each(target, sum(len(batch.x) for batch in batches))
    start, results = 0, []
    for batch in batches:
        stop = start + len(batch.x)
        with numbered(range(start, stop)):
            results.append(act(batch, bind(targets[start:stop], batch.x)))
        start = stop
    return results


@gathered()
def measure(images: Any, target: Targets) -> Metrics:
    """V, V_δ, E_block and the largest deviation of each image, as tensors of shape (B,).

    `images` is a path, a PIL image, an array, a tensor or a list of those; latents, if the
    target is a latent one. For a `ClipTarget` they are the frames of one clip, and each frame
    gets the values of the window around it. A list of clips gives all their frames in turn.
    The path of a video stands for its frames. Fully transparent pixels do not count.
    """
    if has_clip(target):
        warn_of_shell_order(images)
    if names_a_video(images):
        return measure_videos(images, target)
    if is_latent(target):
        return concatenated(_each_batch(lambda z, own: own.measure(to_mass(z.x)), images, target))
    return measure_images(images, target, bounded=False)


@torch.no_grad()
@gathered()
def enforce(
    images: Any,
    target: Targets,
    *,
    out: PathLike | Sequence[PathLike] | None = None,
    lossless: bool = False,
    fps: float | Fraction | None = None,
) -> Any:
    """Bring finished images into the band, smoothly and within range; the same type comes back.

    It takes what `measure` does. Float images are in the band both as they are and rounded to 8
    bits. Alpha is kept. A `VDeltaWarning` says why if the band cannot be reached, or if a picture
    had to be changed a great deal. A video's path gives a list of PIL images.

    Args:
        out: save the result to this picture or video, and return its path. The file keeps the
            source's metadata, depth, timestamps and sound, and is read back: if it cannot be
            brought into the band, a ValueError says why and nothing is saved. Several inputs take
            a list of files, or one video to be joined in.
        lossless: with `out`, store every value of a video or a WebP exactly.
        fps: with `out`, the rate of a video that is made from pictures. The default is 16.
    """
    if has_clip(target):
        warn_of_shell_order(images)
    if out is not None:
        return enforce_to_files(images, target, out, lossless, fps)
    if lossless or fps is not None:
        raise ValueError("lossless and fps describe a file. Name one with out=.")
    if names_a_video(images):
        return enforce_videos(images, target, enforce)
    if is_latent(target):
        results = _each_batch(
            lambda z, own: z.restore(finish_latents(z.x, own, z.dtype)), images, target
        )
        return type(images)(results) if isinstance(images, list | tuple) else results[0]
    found, result = stretches(images, target, has_clip(target))
    effects: list[Tensor] = []
    for one in found:
        joins = find_joins(one.frames, max(track.window for track in one.clips[0]))
        for part, y in one.finish(joins.levelled(one.frames) if joins else one.frames):
            effects += one.effects(part, y)
            one.put(part, y)
    warn_if_forced(torch.stack(effects, 1))
    return result()


def finish_latents(z: Tensor, bound: BoundTarget, dtype: torch.dtype) -> Tensor:
    mass = to_mass(z)
    finished = bound.finish(mass, lambda p: to_mass(from_mass(p).to(dtype).to(p.dtype)))
    return torch.where(finished == mass, z, from_mass(finished))
