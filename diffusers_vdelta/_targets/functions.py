"""The public functions on masses and images."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, cast, overload

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from .. import _projection as solver
from .._device import on_host, upload
from .._files.formats import warn_of_shell_order
from .._files.images import (
    Batch,
    ImageLike,
    Inputs,
    Picture,
    as_items,
    as_tensor,
    listed,
    names_a_folder,
    names_a_video,
    read_latents,
    working,
)
from .._files.writing import PathLike
from .._projection import Metrics, concatenated, to_mass
from .._warnings import gathered, name_images, warn
from .binding import bind_tracks, first, for_each, is_latent
from .checks import Delta, Numbers, absolute_delta, check_delta, numbers
from .clip.correction import correct_in_memory
from .frames import Clip
from .passes import Stretch, has_clip, stretches
from .report import watching_force
from .saving import enforce_to_files, enforce_videos, read_files
from .target import Target, Targets, Track

if TYPE_CHECKING:
    from typing_extensions import Unpack

Array = TypeVar("Array", Tensor, np.ndarray)
T = TypeVar("T")
Images = ImageLike | Sequence[ImageLike | Sequence[ImageLike]]
Pictures = TypeVar("Pictures", bound=Picture | Sequence[Picture] | Sequence[Sequence[Picture]])
Rate = float | Fraction | None


def _readable(x: Tensor) -> bool:
    return not (x.is_meta or torch.compiler.is_compiling())


def _beside(x: Tensor, like: Tensor) -> Tensor:
    """`upload`, from any device: float64 must not be asked of one that lacks it."""
    return upload(x.cpu() if on_host(like) else x, like)


def _tracks(targets: Sequence[Target], frames: int) -> list[list[Track]]:
    return [one.tracks(frames, frames) for one in targets]


@overload
def optimal_masses(w: Tensor, w_ref: Numbers, delta: Delta) -> Tensor: ...
@overload
def optimal_masses(
    w: Sequence[Numbers] | np.ndarray, w_ref: Numbers, delta: Delta
) -> np.ndarray: ...
def optimal_masses(w: Numbers, w_ref: Numbers, delta: Delta) -> Tensor | np.ndarray:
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
        tolerance = absolute_delta(delta, solver.shares(reference))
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
    masses, reference = solver.shares(masses), solver.shares(reference)
    w_star = solver.solve(masses, (reference - tolerance).clamp_min(0), reference + tolerance)
    w_star = w_star.to(given.dtype) if given.is_floating_point() else w_star
    return w_star if isinstance(w, Tensor) else w_star.numpy()


def project(p: Array, target: Targets) -> Array:
    """The paper's Π_δ on non-negative `p` of shape (H, W) or (B, C, H, W).

    Keeps the type, the total and the shape within each block. Values may pass 1, and the borders
    of blocks may show: for finished pictures, use `enforce`. Joined targets are projected onto in
    turn, until all of them hold or a `VDeltaWarning` says that they do not.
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
    bound = bind_tracks(_tracks(for_each(target, len(x) // frames), frames), x)
    y = bound.project(x)
    joined = [image for group in bound.groups if len(group.bands) > 1 for image in group.images]
    if joined and _readable(x):
        in_band = bound.measure(y).in_band.tolist()
        if images := sorted(image for image in joined if not in_band[image]):
            warn(
                f"Projecting in turn onto joined targets leaves {name_images(images)} outside one "
                "of them: they ask for different light, or one has no exact projection. Use a "
                "larger delta or, for finished pictures, enforce."
            )
    y = y.to(given.dtype).view(given.shape)
    return y if isinstance(p, Tensor) else y.numpy()


def _latents(latents: Inputs, target: Targets) -> Iterator[tuple[Batch, Stretch]]:
    """Each item of a list by itself, since their sizes may differ, with a stretch of its masses."""
    batches = [read_latents(item) for item in as_items(latents)]
    clips, start = _tracks(for_each(target, sum(len(z.x) for z in batches)), 1), 0
    for z in batches:
        masses = Clip.of(z.x).then(lambda x, _: to_mass(x))
        yield z, Stretch(masses, clips[start : start + len(z.x)], first=start)
        start += len(z.x)


def _read(given: Images, target: Targets, read: Callable[[Stretch], T]) -> list[T]:
    """What is `read` of each stretch of anything that `measure` takes."""
    images, is_clip = cast(Inputs, given), has_clip(target)
    if is_clip:
        warn_of_shell_order(images)
    if names_a_folder(images) or names_a_video(images):
        return read_files(listed(images, is_clip), target, read)
    if is_latent(target):
        return [read(stretch) for _, stretch in _latents(images, target)]
    return [*map(read, stretches(images, target, is_clip, bounded=False)[0])]


@gathered()
def measure(images: Images, target: Targets) -> Metrics:
    """V, V_δ, E_block and the largest deviation of each image, as tensors of shape (B,).

    `images` is a path, a PIL image, an array, a tensor or a list of those; latents, if the
    target is a latent one. For a `ClipTarget` they are the frames of one clip, and each frame
    gets the values of the window around it. A list of clips gives all their frames in turn.
    The path of a video stands for its frames, and that of a folder for its pictures and videos,
    sorted by name (for a clip, by number). Fully transparent pixels do not count.
    """
    return concatenated(_read(images, target, Stretch.measure))


@gathered()
def shares(images: Images, target: Targets) -> Tensor:
    """The shares w behind `measure`, which takes the same arguments: a row for each image.

    A row is laid out as `target.w_ref.flatten()` is. Joined targets follow one another: other
    kinds, histograms, and then blocks, each in the order of `parts`. A row is NaN for an image that
    has no target, or no visible pixel.
    """
    found = _read(
        images, target, lambda one: one.rows(lambda own, seen: own._measured_shares(seen))
    )
    rows = [row for stretch in found for row in stretch]
    width = max(map(len, rows))
    for image, row in enumerate(rows):
        if len(row) not in (0, width):
            raise ValueError(
                f"Image {image} has {len(row)} shares and another has {width}, so they make no "
                "table: their targets differ, or only one is grey. Ask for each kind by itself."
            )
    return torch.stack([row if len(row) else row.new_full((width,), torch.nan) for row in rows])


class _Options(TypedDict, total=False):
    lossless: bool
    fps: Rate
    exact: bool


# What `enforce` returns. A path gives a picture or a list, depending on what the file holds.
@overload
def enforce(  # type: ignore[overload-overlap]  # a string is a sequence of strings too
    images: Images, target: Targets, *, out: PathLike, **more: "Unpack[_Options]"
) -> Path: ...
@overload
def enforce(
    images: Images, target: Targets, *, out: Sequence[PathLike], **more: "Unpack[_Options]"
) -> list[Path]: ...
@overload
def enforce(
    images: Image, target: Targets, *, out: None = ..., **more: "Unpack[_Options]"
) -> Image: ...
@overload
def enforce(
    images: Pictures, target: Targets, *, out: None = ..., **more: "Unpack[_Options]"
) -> Pictures: ...
@overload
def enforce(
    images: Images, target: Targets, *, out: None = ..., **more: "Unpack[_Options]"
) -> Any: ...
@torch.no_grad()
@gathered()
def enforce(
    images: Any,  # which the overloads narrow
    target: Targets,
    *,
    out: PathLike | Sequence[PathLike] | None = None,
    lossless: bool = False,
    fps: Rate = None,
    exact: bool = False,
) -> Any:
    """Bring finished images into the band, smoothly and within range; the same type comes back.

    It takes what `measure` does. Float images are in the band both as they are and rounded to 8
    bits. Alpha is kept. A `VDeltaWarning` says why if the band cannot be reached, or if a picture
    had to be changed a great deal. The path of a video or a folder gives a list of PIL images.

    For a histogram, it removes the drift, and goes on into the band only if that does no harm.
    Otherwise a warning says how far off the result is. In a clip, frames that are black, white or
    fading are left so, and named.

    Args:
        out: save the result to this picture or video, and return its path. The file keeps the
            source's metadata, depth, timestamps and sound, and is read back: if it misses a band
            that it must reach, a ValueError says why and `out` is not written, and a warning says
            if its exposure is off. Several inputs take a list of files, or one video to be joined
            in.
        lossless: with `out`, store every value of a video or a WebP exactly.
        fps: with `out`, the rate of a video that is made from pictures. The default is 16.
        exact: reach every band, in every frame, even if that harms the picture.
    """
    if has_clip(target):
        warn_of_shell_order(images)
    if names_a_folder(images):
        images = listed(images, has_clip(target))
    if out is not None:
        return enforce_to_files(images, target, out, lossless, fps, exact)
    if lossless or fps is not None:
        raise ValueError("lossless and fps describe a file. Name one with out=.")
    if names_a_video(images):
        return enforce_videos(images, target, lambda clips, own: enforce(clips, own, exact=exact))
    if is_latent(target):
        results = [
            z.restore(bind_tracks(one.clips, z.x, start=one.first).finish_latents(z.x, z.dtype))
            for z, one in _latents(images, target)
        ]
        return type(images)(results) if isinstance(images, list | tuple) else results[0]
    found, result = stretches(images, target, has_clip(target))
    with watching_force() as effects:
        for one in found:
            effects += correct_in_memory(replace(one, frames=replace(one.frames, is_exact=exact)))
    return result()
