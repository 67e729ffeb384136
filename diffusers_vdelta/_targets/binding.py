"""One target, or one for each image, bound to a batch."""

from typing import Any

from torch import Tensor

from .target import Bound, Target, Targets


def as_list(target: Any) -> list[Target]:
    targets = list(target) if isinstance(target, list | tuple) else [target]
    if not targets or not all(isinstance(one, Target) for one in targets):
        raise TypeError(
            "target must be a BlockTarget, or a list with one for each image; got "
            f"{target!r:.60}. Make one with BlockTarget.from_image."
        )
    if len({one._latent for one in targets}) > 1:
        raise ValueError("The list mixes latent and pixel targets. Use one kind in a batch.")
    return targets


def is_latent(target: Any) -> bool:
    return as_list(target)[0]._latent


def latent_channels(target: Any) -> int | None:
    """The number of channels of a latent target; None for a target on pixels."""
    first = target[0] if isinstance(target, list | tuple) else target
    return len(first.w_ref) if getattr(first, "_latent", False) else None


def check_count(target: Targets, images: int) -> None:
    if not isinstance(target, Target) and len(as_list(target)) != images:
        raise ValueError(
            f"There are {len(target)} targets for a batch of {images} images. Pass one target "
            "for each image (num_images_per_prompt included), or a single one outside a list."
        )


def bind(target: Targets, x: Tensor, frames: int = 1, returned_frames: int | None = None) -> Bound:
    """For batches like `x`, which holds clips of `frames` images each.

    `returned_frames` is the length of the clips that those stand for, if it is known.
    """
    check_count(target, len(x) // frames)
    targets = as_list(target)
    return targets[0]._bind(targets, x, frames)
