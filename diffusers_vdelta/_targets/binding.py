"""One target, or one for each image, bound to a batch."""

from typing import Any

from torch import Tensor

from .grouped import GroupedConstraint
from .stored import StoredTarget
from .target import Constraint, Target, Targets


def as_list(target: Any) -> list[Target]:
    targets = list(target) if isinstance(target, list | tuple) else [target]
    if not targets or not all(isinstance(one, Target) for one in targets):
        raise TypeError(
            "target must be a BlockTarget, HistogramTarget or ClipTarget, or a list with one for "
            f"each image; got {target!r:.60}. Make one with BlockTarget.from_image."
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
            "for each image (num_images_per_prompt included), or a single one outside a list. "
            "To hold two targets in one image, write histogram & blocks."
        )


def bind(
    target: Targets, x: Tensor, frames: int = 1, returned_frames: int | None = None
) -> Constraint:
    """For batches like `x`, which holds clips of `frames` images each.

    `returned_frames` is the length of the clips that those stand for, if it is known.
    """
    check_count(target, len(x) // frames)
    groups: dict[Any, dict[int, Target]] = {}
    for i, one in enumerate(as_list(target)):
        if isinstance(one, StoredTarget):
            one = one._for_length(returned_frames)
        groups.setdefault((type(one), getattr(one, "_group", None)), {})[i] = one
    bounds = []
    for (kind, _), members in groups.items():
        if len(groups) == 1:
            return kind._bind([*members.values()], x, frames)
        own = [i * frames + frame for i in members for frame in range(frames)]
        bounds.append((own, kind._bind([*members.values()], x[: len(own)], frames)))
    return GroupedConstraint(bounds, x)
